"""The report's table for a terminal, a spreadsheet, Markdown and LaTeX. Names stay text in each."""

import csv as csv_module
import io
import math
import re
import textwrap
from collections import Counter
from collections.abc import Iterable

from tabulate import tabulate

from lightning_bandits.report.comparison import (
    Accuracy,
    Comparison,
    Figure,
    Robustness,
    Row,
)

FIGURES = Row._fields[1:]
_FORMS = dict(zip(FIGURES, (".1%", ",.1f", ",.1f", ",.1f", ",.1f", ".2f", ".1%"), strict=True))
_PRINTED = {  # the columns of a paper's table, with their headings' lines
    "robust_accuracy": "Robust|accuracy (%)", "failure_rate": "Failure|rate (%)",
    "median": "Median|queries", "cost": "Cost", "cost_ratio": "Query|saving",
}  # fmt: skip
_LATEX = {
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}",
    "<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}",
    "[": "{[}", "]": "{]}", "*": "{*}",  # after a row's \\ they would be its options
    "±": r"$\pm$", '"': "''",
    **{mark: f"\\{mark}" for mark in "&%$#_{}"},
}  # fmt: skip


def show(figure: Figure | Accuracy, form: str) -> str:
    return "-" if figure is None else figure.format(form)


def headers(comparison: Comparison) -> list[str]:
    reference = comparison.reference.run.method
    return [
        "run", "method", "attacked", "failure rate", "mean queries",
        f"mean on {reference}'s successes", "median queries", "cost",
        f"query saving against {reference}", "robust accuracy",
    ]  # fmt: skip


def cells(row: Row) -> list[str]:
    figures = (show(getattr(row, name), _FORMS[name]) for name in FIGURES)
    return [row.name, row.entry.method, f"{row.attacked:.6g}", *figures]


def key(comparison: Comparison) -> str:
    seeds = {len(row.seeds) > 1 for row in comparison.rows}
    return (
        "Brackets hold 95% intervals. " * (False in seeds)
        + "A figure with ± is the mean and standard deviation over seeds. " * (True in seeds)
        + "Means and medians are over successes. Cost is the mean number of queries, with a "
        f"failure charged the budget. The saving is the cost of {comparison.reference.name} "
        "over the row's, on the same images."
    )


def notes(comparison: Comparison) -> list[str]:
    return [*comparison.cautions, key(comparison), *map(_robustness, comparison.robustness)]


def _robustness(found: Robustness) -> str:
    return (
        f"Robust accuracy {show(found.robust, '.1%')}, clean {show(found.clean, '.1%')}, on "
        f"{found.images:,} images of {found.runs}, taking the worst case for each."
    ) + (f" Errors leave {found.errors:,} of them open." * bool(found.errors))


def one_line(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]", " ", text)


def _table(comparison: Comparison) -> list[list[str]]:
    rows = [headers(comparison), *map(cells, comparison.rows)]
    return [[one_line(cell) for cell in row] for row in rows]


def terminal(comparison: Comparison) -> str:
    """An interval goes under its figure, to keep the table narrow."""
    top, *rows = _table(comparison)
    rows = [[*row[:3], *(re.sub(r" (?=[\[±])", "\n", cell) for cell in row[3:])] for row in rows]
    table = tabulate(rows, top, disable_numparse=True, maxheadercolwidths=14)
    return "\n".join([table, "", *map(one_line, notes(comparison))])


def markdown(comparison: Comparison) -> str:
    def escape(text: str) -> str:
        return re.sub(r"[\\`*_\[\]<>|&~$#!]", r"\\\g<0>", one_line(text))

    top, *rows = _table(comparison)
    rows = [[*map(escape, row[:3]), *row[3:]] for row in rows]
    table = tabulate(rows, list(map(escape, top)), "github", disable_numparse=True)
    return "\n\n".join([table, *map(escape, notes(comparison))]) + "\n"


def latex(comparison: Comparison) -> str:
    """A floating table that needs no package, and fits the text width of `article`."""

    def escape(text: str) -> str:
        return "".join(map(_latex_letter, one_line(text)))

    def stacked(lines: Iterable[str], side: str = "r") -> str:
        body = r" \\ ".join(map(escape, lines))
        return rf"\begin{{tabular}}[t]{{@{{}}{side}@{{}}}}{body}\end{{tabular}}"

    methods, rows = Counter(row.entry.method for row in comparison.rows), []
    for row in comparison.rows:
        name = row.entry.method + f", {row.entry.name}" * (methods[row.entry.method] > 1)
        figures = (show(getattr(row, name), _FORMS[name]).replace("%", "") for name in _PRINTED)
        parts = (stacked(re.split(r" (?=\[)|(?<=\d{3}\.\d,) ", figure)) for figure in figures)
        rows.append([stacked(textwrap.wrap(name, 14), "l"), *parts])
    top = [stacked(["Attack"], "l"), *(stacked(words.split("|")) for words in _PRINTED.values())]
    body = [" & ".join(row) + r" \\" for row in [top, *rows]]
    lines = [
        r"\begin{table}", r"\centering", rf"\caption{{{escape(_caption(comparison))}}}",
        r"\medskip\scriptsize\setlength{\tabcolsep}{3pt}", r"\begin{tabular}{lrrrrr}", r"\hline",
        body[0], r"\hline", *body[1:], r"\hline", r"\end{tabular}",
        *(rf"\par\medskip {escape(caution)}" for caution in comparison.cautions), r"\end{table}",
    ]  # fmt: skip
    return "\n".join(lines) + "\n"


def _latex_letter(letter: str) -> str:
    """pdfLaTeX stops at a letter beyond Latin-1."""
    known = letter.isascii() or (letter.isalpha() and "À" <= letter <= "ÿ" and letter not in "ÐÞðþ")
    return _LATEX.get(letter, letter if known else "?")


def _caption(comparison: Comparison) -> str:
    def listed(words: Iterable[str]) -> str:
        return " or ".join(dict.fromkeys(words))

    entries = comparison.entries
    budgets, sizes = ([f"{n:,}" for n in numbers] for numbers in (
        [entry.model["budget"] for entry in entries], [len(entry.run.records) for entry in entries]
    ))  # fmt: skip
    seeds = listed(str(len(row.seeds)) for row in comparison.rows)
    return (
        f"Attacks on {listed(e.run.victim for e in entries)} under "
        f"{listed(e.run.threat for e in entries)}: {listed(sizes)} images, {seeds} seed(s), and a "
        f"budget of {listed(budgets)}, counting {listed(e.counting for e in entries)}. "
    ) + key(comparison)


def csv(comparison: Comparison) -> str:
    """Numbers in full, each interval in columns of its own, and every run's conditions."""

    def text(value: str) -> str:  # a spreadsheet would take these for formulas
        return "'" * value.lstrip().startswith(tuple("=+-@")) + one_line(value)

    buffer = io.StringIO()
    writer = csv_module.writer(buffer)
    columns = [name + part for name in FIGURES for part in ("", "_low", "_high")]
    conditions = ["run", "method", "victim", "threat", "count", "reference", "cautions", "budget"]
    writer.writerow([*conditions, "attacked", *columns, "seeds", *(f"{n}_sd" for n in FIGURES)])
    for row in comparison.rows:
        entry, figures = row.entry, row[1:]
        words = [
            row.name,
            entry.method,
            entry.run.victim,
            entry.run.threat,
            entry.model["count"],
        ]
        words += [comparison.reference.name, " ".join(comparison.cautions)]
        parts = [figure._asdict() if figure else {} for figure in figures]
        numbers = [part.get(key, math.nan) for part in parts for key in ("value", "low", "high")]
        numbers += [len(row.seeds), *(part.get("deviation", math.nan) for part in parts)]
        known = ["" if math.isnan(number) else number for number in numbers]
        writer.writerow([*map(text, words), entry.model["budget"], f"{row.attacked:.6g}", *known])
    return buffer.getvalue()
