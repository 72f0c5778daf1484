"""`results.jsonl`: one line for each image."""

import hashlib
import json
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import Any

from torch import Tensor

from lightning_bandits.core.outcomes import Outcome
from lightning_bandits.errors import InputError
from lightning_bandits.runs.folder import Folder, json_bytes, write_whole
from lightning_bandits.runs.pictures import as_uint8

Record = dict[str, Any]

_MAYBE_INT = (int, type(None))
FIELDS: dict[str, tuple[type, ...]] = {
    "id": (str,),
    "label": _MAYBE_INT,
    "clean_prediction": _MAYBE_INT,
    "status": (str,),
    "queries": (int,),
    "probe_queries": (int,),
    "final_prediction": _MAYBE_INT,
    "distance": (float, int, type(None)),
    "survives_png": (bool, type(None)),
    "target": _MAYBE_INT,
    "error": (str, type(None)),
}
STATUSES = ("fooled", "survived", "misclassified", "error")
ATTACKED = ("fooled", "survived")


class DamagedResults(InputError):
    """A line of the results is not a record."""


def digest(clean: Tensor) -> str:
    """Tells whether a clean image is the one that was attacked."""
    return hashlib.sha256(as_uint8(clean).tobytes()).hexdigest()[:16]


def record_of(outcome: Outcome) -> Record:
    record = {field: getattr(outcome, field) for field in FIELDS}
    return record | {"clean_digest": None if outcome.clean is None else digest(outcome.clean)}


def counted(record: Record, count: str) -> int:
    """An image's queries, as the run counts them."""
    return record["queries" if count == "all" else "probe_queries"]


def cost(record: Record, budget: int, count: str) -> int:
    """What an attacked image costs: its queries if it was fooled, and else the whole budget."""
    return counted(record, count) if record["status"] == "fooled" else budget


def class_name(names: Sequence[str] | None, index: int | None) -> str:
    return names[index] if names and index is not None and index < len(names) else f"class {index}"


def append(path: Path, records: Iterable[Record]) -> None:
    """Once this returns, these images are finished."""
    with path.open("ab") as file:
        file.write(_lines(records))


def read_file(path: Path, drop_torn: bool = True) -> list[Record]:
    """The file's records as they stand, less a last line that a kill or a full disk cut short."""
    lines = path.read_bytes().rstrip().splitlines() if path.exists() else []
    records = []
    for number, line in enumerate(lines, 1):
        if not line.strip():
            continue
        try:
            record = json.loads(line)
        except ValueError:
            if drop_torn and number == len(lines):
                break
            record = None
        if fault := _fault(record):
            raise DamagedResults(
                f"Line {number} of {path} is damaged: {fault}. Restore the file, or delete the "
                "line and resume the run to attack that image again."
            )
        records.append(record)
    return records


def read_all(folder: Folder) -> list[Record]:
    """Every rank's records, once each, in id order."""
    paths = [folder.results(), *folder.other_ranks_results()]
    by_id = {record["id"]: record for path in paths for record in read_file(path)}
    return [by_id[id_] for id_ in sorted(by_id)]


def merge(folder: Folder, without: Collection[str] = ()) -> list[Record]:
    """Gathers every rank's records in `results.jsonl`. No rank may be writing."""
    records = [record for record in read_all(folder) if record["id"] not in without]
    content = _lines(records)
    if not folder.results().exists() or folder.results().read_bytes() != content:
        write_whole(folder.results(), content)
    for path in folder.other_ranks_results():
        path.unlink()
    return records


def _lines(records: Iterable[Record]) -> bytes:
    return b"".join(map(json_bytes, records))


def _fault(record: object) -> str | None:
    if not isinstance(record, dict):
        return "it is not a JSON object"
    for field, kinds in FIELDS.items():
        if field not in record or type(record[field]) not in kinds:
            return f"{field} is missing or of the wrong type for {record.get('id')}"
    if record["status"] not in STATUSES:
        return f"{record['id']} has the unknown status {record['status']!r}"
    return None
