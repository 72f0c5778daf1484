"""What each process of each attempt at a run has done, in a small file that it alone writes."""

from dataclasses import asdict, dataclass
from typing import Literal

from lightning_bandits.errors import InputError
from lightning_bandits.runs.folder import Folder, read_json, write_json


@dataclass
class Tally:
    state: Literal["running", "done", "failed"] = "running"
    status: int = 0  # the exit status, if failed
    message: str = ""
    images: int = 0
    attacked: int = 0
    fooled: int = 0
    queries: int = 0  # those of unfinished images too
    audit_passes: int = 0
    retries: int = 0
    seconds: float = 0.0

    def save(self, folder: Folder, attempt: int, rank: int) -> None:
        write_json(folder.attempts / f"{attempt}-{rank}.json", asdict(self), durable=False)


def read_tallies(folder: Folder, attempt: int | None = None) -> dict[tuple[int, int], Tally]:
    """By attempt and rank. A tally that a power cut left empty is passed over."""
    tallies = {}
    for path in folder.attempts.glob(f"{'*' if attempt is None else attempt}-*.json"):
        try:
            number, rank = map(int, path.stem.split("-"))
            tallies[number, rank] = Tally(**read_json(path))
        except (InputError, TypeError, ValueError):
            continue
    return tallies


def next_attempt(folder: Folder) -> int:
    return 1 + max((attempt for attempt, _ in read_tallies(folder)), default=0)
