"""What each process of each attempt at a run has done, in a small file that it alone writes."""

from collections.abc import Iterable
from typing import Any, Literal

from lightning_bandits.errors import InputError
from lightning_bandits.runs.folder import Folder, read_json, write_json
from lightning_bandits.runs.schema import Number, Schema, Whole
from lightning_bandits.runs.totals import Totals


class Tally(Schema):
    state: Literal["running", "done", "failed"] = "running"
    status: Whole = 0  # the exit status, if failed
    message: str = ""
    images: Whole = 0
    attacked: Whole = 0
    fooled: Whole = 0
    queries: Whole = 0  # those of unfinished images too
    clean_passes: Whole = 0  # likewise
    audit_passes: Whole = 0
    retries: Whole = 0
    seconds: Number = 0.0
    in_flight: Whole = 0
    turned_random: bool = False  # it stopped since the victim proved to be

    @classmethod
    def of(cls, totals: Totals, **more: Any) -> "Tally":
        return cls(images=totals.images, attacked=totals.attacked, fooled=totals["fooled"], **more)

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

    def save(self, folder: Folder, attempt: int, rank: int) -> None:
        write_json(folder.attempts / f"{attempt}-{rank}.json", self.model_dump(), durable=False)


def read_tallies(
    folder: Folder, attempt: int | str = "*", of_rank: int | str = "*"
) -> dict[tuple[int, int], Tally]:
    """By attempt and rank. A tally that a power cut left empty is passed over."""
    tallies = {}
    for path in folder.attempts.glob(f"{attempt}-{of_rank}.json"):
        try:
            number, rank = map(int, path.stem.split("-"))
            tallies[number, rank] = Tally(**read_json(path, Tally))
        except (InputError, ValueError):
            continue
    return tallies


def next_attempt(folder: Folder) -> int:
    return 1 + max((attempt for attempt, _ in read_tallies(folder)), default=0)
