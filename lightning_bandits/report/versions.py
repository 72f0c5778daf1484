"""Evaluations of several versions of a model, each compared with the first."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from lightning_bandits.evaluation.figures import Figures
from lightning_bandits.evaluation.findings import Findings
from lightning_bandits.evaluation.verdict import change_in_words, replay_in_words
from lightning_bandits.evaluation.versions import Change
from lightning_bandits.report.escaping import one_line
from lightning_bandits.report.evaluation_plots import plots
from lightning_bandits.report.evaluation_tables import KINDS, share, short_names
from lightning_bandits.report.files import in_each_format, write_files
from lightning_bandits.report.rendering import render
from lightning_bandits.report.tables import Row, Share, Table
from lightning_bandits.runs.records import class_name
from lightning_bandits.wording import with_flags

CLASSES, IMAGES = 20, 200  # the most rows on a page
_ATTACKS = KINDS | {"replay": "replay", "smallest_epsilon": "smallest-ε search"}


class Changes(NamedTuple):
    """From the baseline to one version."""

    name: str
    outcome: str  # worse, better or unclear
    headline: str
    details: str
    cautions: list[str]
    classes: Table
    images: Table


class Versions(NamedTuple):
    evaluations: list[Findings]
    table: Table
    changes: list[Changes]

    @classmethod
    def compare(cls, evaluations: Sequence[Findings]) -> "Versions":
        """Refuses other images or threats, by the names that the user gave."""
        first, *others = evaluations
        found = [Change.between(first, each) for each in others]
        names = short_names(evaluations)
        short = [replace(each, name=name) for each, name in zip(evaluations, names, strict=True)]
        found = [
            c._replace(baseline=short[0], new=new) for c, new in zip(found, short[1:], strict=True)
        ]
        return cls(short, _table(short, found), list(map(changes_of, found)))

    @property
    def cautions(self) -> list[str]:
        return [
            f"Caution for {each.name} ({caution['code']}): {caution['text']}"
            for each in self.evaluations
            for caution in each.figures["cautions"]
        ]

    def in_words(self) -> str:
        lines = [line for c in self.changes for line in (c.headline, c.details, *c.cautions)]
        lines = [self.table.caption, *lines, *self.cautions]
        return "\n".join([self.table.terminal(stacked=True), "", *map(one_line, lines)])

    def write(self, page: Path) -> list[Path]:
        drawn = plots(self.evaluations)
        classes, images = (
            tables[0]._replace(rows=[row for table in tables for row in table.rows])
            for tables in ([c.classes for c in self.changes], [c.images for c in self.changes])
        )
        named = classes._replace(headings={"version": "version", **classes.headings})
        texts = in_each_format(self.table, named) | {"images.csv": images.csv()}
        return write_files(page, render("versions", drawn, versions=self), drawn, texts)


def changes_of(change: Change) -> Changes:
    old, new, found = change.baseline.name, change.new.name, change.difference()
    outcome = "unclear"
    if found and (found.high < 0 or found.low > 0):
        outcome = "worse" if found.high < 0 else "better"
    headline = {
        "worse": f"{new} is less robust than {old}, by more than chance explains.",
        "better": f"{new} is more robust than {old}, by more than chance explains.",
        "unclear": f"No difference beyond chance shows between {new} and {old}.",
    }[outcome]
    cautions = [
        with_flags(
            f"The attack on {name} was weaker, which flatters it: it had {' and '.join(ways)}."
        )
        for name, ways in ((new, change.weaker), (old, change.stronger))
        if ways
    ]
    details = change_in_words(change.figures()) if found else "Errors leave no image to compare."
    if replay := change.new.figures["replay"]:
        details += f" {replay_in_words(replay)}"
    return Changes(new, outcome, headline, details, cautions, _classes(change), _images(change))


def _table(evaluations: Sequence[Findings], changes: Sequence[Change]) -> Table:
    rows = [_row(each.name, each.figures) for each in evaluations]
    for row, change in zip(rows[1:], changes, strict=True):
        fresh = change.without_replay
        row |= {"difference": _difference(change), "lost": len(change.lost)}
        row |= {"gained": len(change.gained), "without_replay": fresh and _difference(fresh)}
    headings = {
        "version": "version", "clean_accuracy": "clean", "robust_accuracy": "robust",
        "difference": "change (points)", "lost": "lost", "gained": "gained",
        "black_box": "black-box", "white_box": "white-box", "replayed": "fooled by replay",
        "without_replay": "change without replay",
        "median_smallest_epsilon": "median smallest ε",
    }  # fmt: skip
    used = {key for row in rows for key, cell in row.items() if cell not in (None, Share(None))}
    used -= set() if used & {"white_box", "replayed", "median_smallest_epsilon"} else {"black_box"}
    first = evaluations[0]
    caption = (
        f"Accuracy on {first.figures['images']:,} images under {first.subject.threat_in_words}, "
        f"with 95% intervals. A change is paired by image, against {first.name}. An image is lost "
        "if it was robust there and isn't now, and gained if the reverse."
    ) + " A change leaves out the baseline's extra attacks that the other version lacks." * any(
        change.left_out for change in changes
    )
    return Table("table", caption, {k: v for k, v in headings.items() if k in used}, rows)


def _row(name: str, figures: Figures) -> dict[str, object]:
    median = (figures["smallest_epsilon"] or {}).get("median")
    return {
        "version": name,
        **{key: figures[key] for key in ("victim", "threat", "epsilon", "images", "budget")},
        "clean_accuracy": share(figures, "clean_accuracy"),
        "robust_accuracy": share(figures),
        **{key: share(figures[key]) for key in ("black_box", "white_box")},
        "replayed": figures["replay"] and figures["replay"]["successes"],
        "median_smallest_epsilon": median and Share(median, form="{:.3g}"),
        "cautions": " ".join(caution["code"] for caution in figures["cautions"]),
    }


def _difference(change: Change) -> Share:
    found = change.difference()
    return Share(found.value, found[1:], "points") if found else Share(None)


def _classes(change: Change) -> Table:
    rows = [{"version": change.new.name} | row for row in change.by_class()]
    headings = {"name": "class", "images": "images", "lost": "lost", "gained": "gained"}
    caption = "The classes in which an image changed, from the greatest loss on."
    return Table("classes", caption, headings, rows, CLASSES)


def _images(change: Change) -> Table:
    headings = {key: key for key in ("id", "class", "change")}
    headings |= {"before": change.baseline.name, "after": change.new.name}
    caption = "The images that changed, with the lost ones first."
    return Table("images", caption, headings, list(_changed(change)), IMAGES)


def _changed(change: Change) -> Iterator[Row]:
    names = change.new.subject.class_names or change.baseline.subject.class_names
    for kind, ids in (("lost", change.lost), ("gained", change.gained)):
        for id_ in ids:
            label = change.new.by_id[id_].record["label"]
            yield {
                "version": change.new.name,
                "id": id_,
                "label": label,
                "class": class_name(names, label),
                "change": kind,
                "before": "robust" if change.before[id_] else _fate(change.baseline, id_),
                "after": "robust" if change.after[id_] else _fate(change.new, id_),
            }


def _fate(evaluation: Findings, id_: str) -> str:
    record, result = evaluation.by_id[id_]
    return f"fooled ({_ATTACKS[result.kind]})" if record["status"] == "fooled" else record["status"]
