"""Where each thing lies in a run folder, and writes that a kill can't leave half done."""

import hashlib
import json
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from lightning_bandits.errors import InputError
from lightning_bandits.text import read_text

FORMAT_VERSION = 1
PARTIAL = ".partial"
ENTRIES = (
    "config.yaml", "results.jsonl", "summary.json", "adversarial", "clean", "curves", "attempts",
    "tensorboard",
)  # fmt: skip

_UNSAFE = re.compile(r'[%\\:*?"<>|\x00-\x1f\ud800-\udfff]|^\.+$')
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
    def lock(self) -> Path:
        return self.path / ".lock"

    @property
    def attempts(self) -> Path:
        return self.path / "attempts"

    @property
    def tensorboard(self) -> Path:
        return self.path / "tensorboard"

    def results(self, rank: int = 0) -> Path:
        return self.path / (f"results.rank{rank}.jsonl" if rank else "results.jsonl")

    def other_ranks_results(self) -> list[Path]:
        return sorted(self.path.glob("results.rank*.jsonl"))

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
        return self.path.joinpath(kind, *folders, name + suffix)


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


def write_settings(folder: Folder, manifest: dict[str, Any], config: dict[str, Any]) -> None:
    write_json(folder.manifest, manifest)
    write_whole(folder.config, yaml.safe_dump(config, sort_keys=False).encode())


def read_json(path: Path) -> dict[str, Any]:
    try:
        value = json.loads(read_text(path))
    except json.JSONDecodeError as error:
        raise InputError(f"{path} is damaged: {error}. Restore it from a copy.") from None
    if not isinstance(value, dict):
        raise InputError(f"{path} is damaged: it holds no JSON object. Restore it from a copy.")
    return value
