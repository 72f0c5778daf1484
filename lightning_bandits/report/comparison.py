"""The figures of a report. Comparisons are paired by image."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lightning_bandits.errors import InputError
from lightning_bandits.runs.intervals import Interval, Values, interval, proportion, ratio_of_means
from lightning_bandits.runs.load import Run, load_run
from lightning_bandits.runs.records import ATTACKED, Record, class_name, cost, counted


@dataclass(frozen=True)
class Entry:
    """One run of a report."""

    name: str
    run: Run

    @property
    def model(self) -> dict[str, Any]:
        return self.run.config["model"]

    @property
    def victim_identity(self) -> str:
        """Its weights and its preprocessing, wherever its files lie."""
        known, settings = self.run.manifest["victim"], self.model["victim"]["init_args"]
        places = ("path", "checkpoint", "name") if known["fingerprint"] else ()
        return repr((known["fingerprint"], {k: v for k, v in settings.items() if k not in places}))

    @cached_property
    def by_id(self) -> dict[str, Record]:
        return {record["id"]: record for record in self.run.records}

    @cached_property
    def needed(self) -> dict[str, int]:
        """The queries of each success."""
        fooled = (record for record in self.run.records if record["status"] == "fooled")
        return {record["id"]: counted(record, self.model["count"]) for record in fooled}

    @cached_property
    def costs(self) -> dict[str, int]:
        """For each attacked image; a failure costs the budget."""
        attacked = (record for record in self.run.records if record["status"] in ATTACKED)
        return {r["id"]: cost(r, self.model["budget"], self.model["count"]) for r in attacked}

    def class_name(self, index: int | None) -> str:
        return class_name(self.run.manifest["victim"]["class_names"], index)


class Row(NamedTuple):
    entry: Entry
    failure_rate: Interval | None
    mean: Interval | None
    on_reference: Interval | None  # the mean over the images that the reference fooled too
    median: Interval | None
    cost: Interval | None
    cost_ratio: Interval | None  # the reference's over this run's


class Robustness(NamedTuple):
    runs: str
    images: int
    clean: Interval | None
    robust: Interval | None


class Comparison(NamedTuple):
    entries: list[Entry]
    reference: Entry
    rows: list[Row]
    robustness: list[Robustness]
    cautions: list[str]


def compare(paths: Sequence[Path], reference: Path | None = None) -> Comparison:
    named = [*paths, reference] if reference else paths
    folders = list(dict.fromkeys(path.resolve() for path in named))
    repeated = Counter(folder.name for folder in folders)
    entries = [Entry(f.name if repeated[f.name] == 1 else str(f), load_run(f)) for f in folders]
    for entry in entries:
        if entry.run.summary is None:
            raise InputError(
                f"{entry.run.path} is not complete, and easy images end first, so its figures "
                "would flatter it. Resume it with the predict command that started it."
            )
    if reference:
        base = entries[folders.index(reference.resolve())]
    else:
        base = next((entry for entry in entries if entry.run.method == "NES"), entries[0])
    rows = [_row(entry, base) for entry in entries]
    return Comparison(entries, base, rows, list(_robustness(entries)), list(_cautions(entries)))


def _values(by_id: dict[str, int], ids: Sequence[str]) -> Values:
    return np.array([by_id[id_] for id_ in ids], dtype=np.float64)


def _row(entry: Entry, reference: Entry) -> Row:
    needed, costs = (_values(values, list(values)) for values in (entry.needed, entry.costs))
    both_fooled = [id_ for id_ in entry.needed if id_ in reference.needed]
    both = [id_ for id_ in entry.costs if id_ in reference.costs]
    return Row(
        entry,
        proportion(len(costs) - len(needed), len(costs)),
        interval(np.mean, needed),
        interval(np.mean, _values(entry.needed, both_fooled)),
        interval(np.median, needed),
        interval(np.mean, costs),
        interval(ratio_of_means, _values(reference.costs, both), _values(entry.costs, both)),
    )


def _robustness(entries: list[Entry]) -> Iterator[Robustness]:
    """The worst case for each image. Runs on different victims are never joined."""
    victims: dict[str, list[Entry]] = {}
    for entry in entries:
        victims.setdefault(entry.victim_identity, []).append(entry)
    for group in victims.values():
        yield _worst_case(group)
        black_box = [entry for entry in group if not entry.run.manifest["white_box"]]
        if 0 < len(black_box) < len(group):
            yield _worst_case(black_box)


def _worst_case(group: list[Entry]) -> Robustness:
    shared = set.intersection(*(set(entry.by_id) for entry in group))
    verdicts = [{entry.by_id[id_]["status"] for entry in group} - {"error"} for id_ in shared]
    verdicts = [statuses for statuses in verdicts if statuses]
    clean = sum("misclassified" not in statuses for statuses in verdicts)
    robust = verdicts.count({"survived"})
    threats = " or ".join(dict.fromkeys(entry.run.threat for entry in group))
    methods = ", ".join(dict.fromkeys(entry.run.method for entry in group))
    runs, images = f"{group[0].run.victim} under {threats}: {methods}", len(verdicts)
    return Robustness(runs, images, proportion(clean, images), proportion(robust, images))


def _images(entry: Entry) -> object:
    return [(r["id"], r["label"], r.get("clean_digest")) for r in entry.run.records]


# For each way in which runs may differ: what is compared, and what is shown.
ASPECTS: dict[str, tuple[Callable[[Entry], object], Callable[[Entry], object]]] = {
    "victim": (lambda e: e.victim_identity, lambda e: e.run.victim),
    "threat": (lambda e: e.model["threat"], lambda e: e.run.threat),
    "budget": (lambda e: e.model["budget"],) * 2,
    "counting": (lambda e: e.model["count"],) * 2,
    "pixels": (lambda e: e.model["pixels"],) * 2,
    "target": (lambda e: e.model["target"],) * 2,
    "images": (_images, lambda e: f"{len(e.run.records):,} images"),
}


def _cautions(entries: list[Entry]) -> Iterator[str]:
    for aspect, (compared, shown) in ASPECTS.items():
        if any(compared(entry) != compared(entries[0]) for entry in entries):
            values = "; ".join(f"{entry.name}: {shown(entry)}" for entry in entries)
            paired = " Comparisons use the ids that both runs have." * (aspect == "images")
            yield f"These runs differ in {aspect} ({values}).{paired}"
    for entry in entries:
        if errors := sum(record["status"] == "error" for record in entry.run.records):
            yield f"In {entry.name}, {errors:,} image(s) ended in an error, and are in no figure."
