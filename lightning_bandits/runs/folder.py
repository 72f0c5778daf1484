"""Where each thing lies in a run folder, and writes that a kill can't leave half done."""

import hashlib
import json
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lightning_bandits.errors import InputError
from lightning_bandits.parsing import parse_json
from lightning_bandits.runs.schema import Schema
from lightning_bandits.text import read_text

FORMAT_VERSION = 3
PARTIAL = ".lb-partial"  # ends the name of a file while it is being written
MAX_JSON_BYTES = 16 * 2**20
ENTRIES = (
    "config.yaml", "results.jsonl", "summary.json", "adversarial", "clean", "curves", "attempts",
    "tensorboard", "fingerprint.json", "heads.safetensors",
)  # fmt: skip

_UNSAFE = re.compile(r'[%\\:*?"<>|\x00-\x1f\ud800-\udfff]|^\.+$')
_OUR_SUFFIX = re.compile(r"\.(?=(json|png|safetensors|partial|lb-partial)$)", re.I)
_RANKS_RESULTS = re.compile(r"results\.rank[0-9]+\.jsonl")
_LONGEST_NAME = 200  # bytes; file systems allow 255, and suffixes follow


@dataclass(frozen=True)
class Folder:
    path: Path

    @property
    def manifest(self) -> Path:
        return self.path / "run.json"

    @property
    def config(self) -> Path:
        return self.path / "config.yaml"

    @property
    def summary(self) -> Path:
        """Written last: a run is complete if it exists."""
        return self.path / "summary.json"

    @property
    def fingerprint(self) -> Path:
        return self.path / "fingerprint.json"

    @property
    def heads(self) -> Path:
        return self.path / "heads.safetensors"

    @property
    def attempts(self) -> Path:
        return self.path / "attempts"

    @property
    def tensorboard(self) -> Path:
        return self.path / "tensorboard"

    @property
    def results(self) -> Path:
        return self.path / "results.jsonl"

    def results_of(self, rank: int) -> Path:
        """Where a rank writes. A complete run's results stay as they are while it is extended."""
        apart = rank or self.summary.exists()
        return self.path / f"results.rank{rank}.jsonl" if apart else self.results

    def ranks_results(self) -> list[Path]:
        found = self.path.glob("results.rank*.jsonl")
        return sorted(path for path in found if _RANKS_RESULTS.fullmatch(path.name))

    def taken(self) -> list[str]:
        """The names here that a run would write to, its manifest aside."""
        names = [name for name in ENTRIES if os.path.lexists(self.path / name)]
        return names + [path.name for path in self.ranks_results()]

    def partial_files(self) -> list[Path]:
        """Those that a kill left."""
        paths = [*self.path.glob(f"*{PARTIAL}")]
        for name in ("adversarial", "clean", "curves", "attempts"):
            paths += (self.path / name).rglob(f"*{PARTIAL}")
        return paths

    def files_of(self, id_: str) -> list[Path]:
        return [self.curve(id_), self.example(id_), self.picture(id_), self.clean_picture(id_)]

    def example(self, id_: str) -> Path:
        return self._file("adversarial", id_, ".safetensors")

    def picture(self, id_: str) -> Path:
        return self._file("adversarial", id_, ".png")

    def clean_picture(self, id_: str) -> Path:
        return self._file("clean", id_, ".png")

    def curve(self, id_: str) -> Path:
        return self._file("curves", id_, ".json")

    def _file(self, kind: str, id_: str, suffix: str) -> Path:
        """An id is the user's text, so it is escaped: no id leads out of the folder."""
        *folders, name = (_escape(part) for part in id_.split("/"))
        # No folder is named like a file: the ids a and a.json/b would clash. Format 1 allowed it.
        apart = [_OUR_SUFFIX.sub("%2E", part) for part in folders]
        path = self.path.joinpath(kind, *folders, name + suffix)
        if apart == folders or path.is_file():
            return path
        return self.path.joinpath(kind, *apart, name + suffix)


def _escape(part: str) -> str:
    safe = _UNSAFE.sub(lambda match: "".join(f"%{ord(c):02X}" for c in match[0]), part) or "%"
    if len(safe.encode()) > _LONGEST_NAME:
        return f"{safe[:40]}%{hashlib.sha256(safe.encode()).hexdigest()[:24]}"
    return safe


def write_whole(path: Path, content: bytes, durable: bool = True) -> None:
    """Afterwards `path` holds either all of `content` or what it held before."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(path.name + PARTIAL)
    try:
        partial.unlink(missing_ok=True)  # it may be a link to someone's file
        with partial.open("wb") as file:
            file.write(content)
            if durable:
                file.flush()
                os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        error.filename = error.filename or str(path)
        raise
    finally:
        partial.unlink(missing_ok=True)


def json_bytes(value: Any, indent: int | None = None) -> bytes:
    return f"{json.dumps(value, indent=indent, allow_nan=False)}\n".encode()


def write_json(path: Path, value: Any, indent: int | None = None, durable: bool = True) -> None:
    write_whole(path, json_bytes(value, indent), durable)


def require_plain_file(path: Path, most_bytes: int) -> None:
    """A pipe or a device could be read for ever."""
    if not path.is_file():
        raise InputError(f"{path} is missing, or is not a plain file. Restore it from a copy.")
    if path.stat().st_size > most_bytes:
        raise InputError(f"{path} is over {most_bytes // 2**20:,} MB, the limit for such a file.")


def read_json(path: Path, schema: type[Schema], most_bytes: int = MAX_JSON_BYTES) -> dict[str, Any]:
    require_plain_file(path, most_bytes)
    text = read_text(path)
    try:
        value = parse_json(text)
    except ValueError as error:
        raise damaged(path, error) from None
    return checked(path, value, schema)


def checked(path: Path, value: Any, schema: type[Schema]) -> dict[str, Any]:
    if fault := schema.fault_in(value):
        raise damaged(path, fault)
    return value


def damaged(path: Path, cause: object) -> InputError:
    return InputError(f"{path} is damaged: {' '.join(str(cause).split())}. Restore it from a copy.")
