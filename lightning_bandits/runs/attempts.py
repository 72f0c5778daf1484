"""What each process of each attempt at a run has done, in a small file that it alone writes."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass
from typing import Literal

from lightning_bandits.errors import InputError
from lightning_bandits.runs.folder import Folder, read_json, write_json
from lightning_bandits.runs.records import ATTACKED
from lightning_bandits.runs.shapes import TALLY


@dataclass
class Tally:
    state: Literal["running", "done", "failed"] = "running"
    status: int = 0  # the exit status, if failed
    message: str = ""
    images: int = 0
    attacked: int = 0
    fooled: int = 0
    queries: int = 0  # those of unfinished images too
    clean_passes: int = 0  # likewise
    audit_passes: int = 0
    retries: int = 0
    seconds: float = 0.0
    in_flight: int = 0
    turned_random: bool = False  # it stopped since the victim proved to be

    @classmethod
    def total(cls, tallies: Iterable["Tally"]) -> "Tally":
        total = cls()
        for tally in tallies:
            for name in ("images", "attacked", "fooled", "queries", "in_flight"):
                setattr(total, name, getattr(total, name) + getattr(tally, name))
        return total

    @property
    def share_fooled(self) -> float | None:
        """Of the attacks begun. Easy images end first, so a share of those ended would be high."""
        begun = self.attacked + self.in_flight
        return self.fooled / begun if begun else None

    def count(self, status: str, in_flight: int = 0) -> None:
        """One more finished image."""
        self.images += 1
        self.attacked += status in ATTACKED
        self.fooled += status == "fooled"
        self.in_flight = in_flight

    def note_effort(self, audit_passes: int, retries: int, seconds: float) -> None:
        self.audit_passes, self.retries, self.seconds = audit_passes, retries, seconds

    def save(self, folder: Folder, attempt: int, rank: int) -> None:
        write_json(folder.attempts / f"{attempt}-{rank}.json", asdict(self), durable=False)


def read_tallies(folder: Folder, attempt: int | None = None) -> dict[tuple[int, int], Tally]:
    """By attempt and rank. A tally that a power cut left empty is passed over."""
    tallies = {}
    for path in folder.attempts.glob(f"{'*' if attempt is None else attempt}-*.json"):
        try:
            number, rank = map(int, path.stem.split("-"))
            tallies[number, rank] = Tally(**read_json(path, TALLY))
        except (InputError, TypeError, ValueError):
            continue
    return tallies


def next_attempt(folder: Folder) -> int:
    return 1 + max((attempt for attempt, _ in read_tallies(folder)), default=0)
