"""Parses a label file into rows, whatever its delimiter, header and title."""

import csv
import re
import unicodedata
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from lightning_bandits.data.labels.base import as_number, find_synset
from lightning_bandits.data.sources.base import IMAGE_SUFFIXES, is_image
from lightning_bandits.errors import InputError
from lightning_bandits.text import read_text

# Headings in lower case, without spaces or punctuation, the most telling first.
_NAME_HEADINGS = ("filename", "filepath", "imagepath", "imagename", "imagefile", "imageid", "path", "file", "image", "img", "fname", "id", "name")  # fmt: skip
_LABEL_HEADINGS = ("truelabel", "label", "labels", "predictionstring", "groundtruth", "labelid", "classid", "classindex", "classidx", "synset", "wnid", "class", "category", "classname")  # fmt: skip
_TARGET_HEADINGS = ("targetclass", "targetlabel", "targetedlabel", "target")

_MAX_PREAMBLE = 20
_FILE_NAME_FIRST = re.compile(rf"(.*?\.(?:{'|'.join(IMAGE_SUFFIXES)}))(?:\s+(.*))?", re.IGNORECASE)
_ADD_HEADER = "Give the file a header row with the columns filename, label and, if any, target."


class Row(NamedTuple):
    """A list of labels has no names, and a list of paths has no labels."""

    line: int
    name: str | None
    label: str | None
    target: str | None = None


class _Line(NamedTuple):
    number: int
    cells: list[str]

    def cell(self, column: int | None) -> str | None:
        if column is None:
            return None
        return self.cells[column] if column < len(self.cells) else ""


class _Columns(NamedTuple):
    name: int | None
    label: int | None
    target: int | None = None


def read_rows(path: Path) -> list[Row]:
    """The data rows of a label file: at least one."""
    lines = _split(path)
    columns, body = _by_header(lines, path) or _by_content(lines, path)
    rows = [Row(line.number, *map(line.cell, columns)) for line in body]
    if columns.name is None:
        rows = _checked_list(rows, path)
    if not rows:
        raise InputError(f"{path} (--data.labels) has no rows of labels.")
    return _with_thousands_read(rows)


def _split(path: Path) -> list[_Line]:
    texts = [
        (number, text)
        for number, text in enumerate(read_text(path).split("\n"), 1)
        if text.strip().strip(',;|"\t ') and not re.fullmatch(r'"?sep=."?\s*', text)
    ]
    if texts and texts[0][1].lstrip().startswith(("{", "<?xml")):
        raise InputError(
            f"{path} is JSON or XML, and --data.labels takes text or CSV. {_ADD_HEADER}"
        )
    head = [text for _, text in texts[:200]]
    counts = {mark: sum(mark in text for text in head) for mark in "\t;|,"}
    # Commas come last: they also occur inside the cells of files that use another delimiter.
    delimiter = next((mark for mark, count in counts.items() if count > 0.6 * len(head)), None)
    if delimiter is None:
        delimiter = next((mark for mark, count in counts.items() if count > len(head) / 2), None)
    lines = []
    for number, text in texts:
        try:
            cells = _cells(text, delimiter)
        except csv.Error as error:
            raise InputError(f"{path}, line {number}, can't be read: {error}.") from error
        is_comment = cells and cells[0].startswith("#") and not is_image(cells[0])
        if cells and (not is_comment or _headings(cells).label is not None):
            lines.append(_Line(number, cells))
    return lines


def _cells(text: str, delimiter: str | None) -> list[str]:
    if delimiter and delimiter in text:
        cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = [text]
    cells = [_unquoted(cell) for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    if len(cells) != 1 or (delimiter and text.lstrip().startswith("#")):
        return cells
    # Spaces separate, except inside a file's name.
    if match := _FILE_NAME_FIRST.fullmatch(cells[0]):
        rest = (match[2] or "").split()
        words = rest if any(map(_is_class, rest[:1])) else [" ".join(rest)] if rest else []
        return [match[1], *words]
    return [_unquoted(cell) for cell in re.findall(r'"[^"]*"|\S+', cells[0])]


def _unquoted(cell: str) -> str:
    cell = cell.replace("\u200b", "").strip()
    quoted = re.fullmatch(r"""=?"([^"]*)"|'([^']*)'|'(\d+)""", cell)
    return quoted[quoted.lastindex or 0].strip() if quoted else cell


def _is_class(cell: str) -> bool:
    return as_number(cell) is not None or find_synset(cell) == cell.lower()


def _headings(cells: list[str]) -> _Columns:
    plain = [re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", cell)).lower() for cell in cells]
    name, label, target = (
        next((plain.index(heading) for heading in known if heading in plain), None)
        for known in (_NAME_HEADINGS, _LABEL_HEADINGS, _TARGET_HEADINGS)
    )
    if label is None and target is not None and plain[target] == "target":
        return _Columns(name, target)  # PyTorch's word for the true label
    return _Columns(name, label, target)


def _by_header(lines: list[_Line], path: Path) -> tuple[_Columns, list[_Line]] | None:
    found = None
    for index, line in enumerate(lines[:_MAX_PREAMBLE]):
        columns = _headings(line.cells)
        if columns.name is not None and columns.label is not None:
            found = index, columns  # a title may hold the same words, so the last one counts
    if found is None:
        return None
    index, columns = found
    header = lines[index].cells
    body = [line for line in lines[index + 1 :] if line.cells != header]  # joined files repeat it
    if any(
        is_image(cell)
        for line in lines[:index]
        for cell in line.cells[:1]
        if line.cells[1:] and _is_class(line.cells[1])
    ):
        body = [line for line in lines if line.cells != header]  # sorted along with its rows
    widths = Counter(len(line.cells) for line in body)
    if widths and (width := widths.most_common(1)[0][0]) != len(header):
        if max(c for c in columns if c is not None) >= width and columns.target is None:
            return None  # a title such as "Image labels for the cats", not a header
        if width == len(header) + 1 and all(as_number(x.cells[0]) is not None for x in body):
            body = [_Line(line.number, line.cells[1:]) for line in body]  # R's row names
    return columns, body


def _by_content(lines: list[_Line], path: Path) -> tuple[_Columns, list[_Line]]:
    """Without known headings, the shape that most lines share tells the columns."""
    if not lines:
        return _Columns(0, 1), []
    shapes = [_shape(line.cells) for line in lines]
    counts = Counter(shapes)
    # On a tie, as with one title and one row, the later lines are the data.
    shape = max(reversed(counts), key=lambda s: (s != "text", counts[s]))
    start = shapes.index(shape)
    if counts[shape] * 2 < len(lines) - _MAX_PREAMBLE or shape == "text":
        shape, start = "text", 0
    body = lines[start:]
    if shape == "class":
        return _Columns(None, 0), body
    if shape == "file":
        return _Columns(0, None), [line for line in body if is_image(line.cells[0])]
    if shape == "class, file":
        return _Columns(1, 0), body
    width = Counter(len(line.cells) for line in body).most_common(1)[0][0]
    if width == 1:
        return _Columns(0, None), body
    # Kaggle's boxes follow the synset. Other extra columns could be anything.
    if width > 2 and not find_synset(body[0].cell(1) or ""):
        raise InputError(
            f"{path}, line {body[0].number}, has {width} columns, and no heading says which holds "
            f"the label. {_ADD_HEADER}"
        )
    return _Columns(0, 1), body


def _shape(cells: list[str]) -> str:
    if len(cells) == 1:
        return "class" if _is_class(cells[0]) else "file" if is_image(cells[0]) else "text"
    if is_image(cells[0]) or _is_class((cells[1].split() or [""])[0]):
        return "name, class" if len(cells) == 2 else "name, class, more"
    return "class, file" if is_image(cells[1]) else "text"


def _checked_list(rows: list[Row], path: Path) -> list[Row]:
    """A stray line would shift every label after it, so only a note at the end may be one."""
    while not _is_class(rows[-1].label or ""):
        rows.pop()
    for row in rows:
        if not _is_class(row.label or ""):
            raise InputError(
                f"{path}, line {row.line}: {row.label!r} is no class number or synset. Each line "
                "of this list labels the file of its number, so correct or remove that line."
            )
    return rows


def _with_thousands_read(rows: list[Row]) -> list[Row]:
    """1,000 and 1.000 are a thousand among plain whole numbers, and one among 65.000 and such."""
    cells = {cell for row in rows for cell in (row.label, row.target) if cell}
    grouped = {cell for cell in cells if re.fullmatch(r"[1-9]\d?[.,'’\s]\d{3}", cell)}
    if not grouped or not any(cell.isdigit() for cell in cells):
        return rows
    plain: dict[str | None, str] = {cell: re.sub(r"\D", "", cell) for cell in grouped}
    return [
        row._replace(
            label=plain.get(row.label, row.label), target=plain.get(row.target, row.target)
        )
        for row in rows
    ]
