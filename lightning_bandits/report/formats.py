"""The report's table for a terminal, a spreadsheet, Markdown and LaTeX. Names stay text in each."""

import csv as csv_module
import io
import math
import re

from tabulate import tabulate

from lightning_bandits.report.comparison import Accuracy, Comparison, Robustness, Row
from lightning_bandits.runs.intervals import Interval

FIGURES = Row._fields[1:]
_FORMS = dict(zip(FIGURES, (".1%", ",.1f", ",.1f", ",.1f", ",.1f", ".2f"), strict=True))
_LATEX = {
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}",
    "<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}",
    "[": "{[}", "]": "{]}", "*": "{*}",  # after a row's \\ they would be its options
    **{mark: f"\\{mark}" for mark in "&%$#_{}"},
}  # fmt: skip


def show(figure: Interval | Accuracy | None, form: str) -> str:
    return "-" if figure is None else figure.format(form)


def headers(comparison: Comparison) -> list[str]:
    reference = comparison.reference.run.method
    return [
        "run", "method", "attacked", "failure rate", "mean queries",
        f"on {reference}'s successes", "median queries", "cost", f"{reference}'s cost over this",
    ]  # fmt: skip


def cells(row: Row) -> list[str]:
    figures = (show(getattr(row, name), _FORMS[name]) for name in FIGURES)
    return [row.entry.name, row.entry.method, str(len(row.entry.costs)), *figures]


def notes(comparison: Comparison) -> list[str]:
    return [
        *comparison.cautions,
        "Brackets hold 95% intervals. Means and medians are over successes; cost charges a "
        f"failure the budget. The reference is {comparison.reference.name}.",
        *map(_robustness, comparison.robustness),
    ]


def _robustness(found: Robustness) -> str:
    return (
        f"Robust accuracy {show(found.robust, '.1%')}, clean {show(found.clean, '.1%')}, on "
        f"{found.images:,} images of {found.runs}."
    ) + (f" Errors leave {found.errors:,} of them open." * bool(found.errors))


def _one_line(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]", " ", text)


def _table(comparison: Comparison) -> list[list[str]]:
    rows = [headers(comparison), *map(cells, comparison.rows)]
    return [[_one_line(cell) for cell in row] for row in rows]


def terminal(comparison: Comparison) -> str:
    """An interval goes under its figure, to keep the table narrow."""
    top, *rows = _table(comparison)
    rows = [[*row[:3], *(cell.replace(" [", "\n[") for cell in row[3:])] for row in rows]
    table = tabulate(rows, top, disable_numparse=True, maxheadercolwidths=14)
    return "\n".join([table, "", *map(_one_line, notes(comparison))])


def markdown(comparison: Comparison) -> str:
    def escape(text: str) -> str:
        return re.sub(r"[\\`*_\[\]<>|&~$#!]", r"\\\g<0>", _one_line(text))

    top, *rows = _table(comparison)
    rows = [[*map(escape, row[:3]), *row[3:]] for row in rows]
    table = tabulate(rows, list(map(escape, top)), "github", disable_numparse=True)
    return "\n\n".join([table, *map(escape, notes(comparison))]) + "\n"


def latex(comparison: Comparison) -> str:
    def escape(text: str) -> str:
        return "".join(_LATEX.get(letter, letter) for letter in _one_line(text))

    top, *rows = ([escape(cell) for cell in row] for row in _table(comparison))
    table = tabulate(rows, top, "latex_raw", disable_numparse=True)
    return "\n\n".join([table, *map(escape, notes(comparison))]) + "\n"


def csv(comparison: Comparison) -> str:
    """Numbers in full, each interval in columns of its own, and every run's conditions."""

    def text(value: str) -> str:  # a spreadsheet would take these for formulas
        return "'" * value.lstrip().startswith(tuple("=+-@")) + _one_line(value)

    buffer = io.StringIO()
    writer = csv_module.writer(buffer)
    columns = [name + part for name in FIGURES for part in ("", "_low", "_high")]
    conditions = ["run", "method", "victim", "threat", "count", "reference", "cautions", "budget"]
    writer.writerow([*conditions, "attacked", *columns])
    for entry, *figures in comparison.rows:
        words = [
            entry.name,
            entry.method,
            entry.run.victim,
            entry.run.threat,
            entry.model["count"],
        ]
        words += [comparison.reference.name, " ".join(comparison.cautions)]
        numbers = [n for figure in figures for n in figure or [math.nan] * 3]
        known = ["" if math.isnan(number) else number for number in numbers]
        writer.writerow([*map(text, words), entry.model["budget"], len(entry.costs), *known])
    return buffer.getvalue()
