"""Labels, and lists of class names, in the usual shapes of JSON."""

import re
from pathlib import Path
from typing import Any

from lightning_bandits.errors import InputError
from lightning_bandits.parsing import parse_json


def is_json(text: str) -> bool:
    return bool(re.match(r'\s*(\{|\[\s*[\[{"\d])', text))


def label_table(text: str, path: Path) -> list[list[str]]:
    """The cells that a CSV file of the same labels would have."""
    value = _parse(text, path)
    if isinstance(value, dict):  # such as {"labels": [...], "version": 2}
        inner = [part for part in value.values() if isinstance(part, list | dict)]
        value = inner[0] if len(inner) == 1 else value
    if isinstance(value, dict):
        value = [[name, label] for name, label in value.items()]
    if all(isinstance(row, dict) for row in value):
        keys = list(dict.fromkeys(key for row in value for key in row if _is_cell(row[key])))
        rows = [keys, *([row.get(key) for key in keys] for row in value)]
    elif all(isinstance(row, list) and len(row) == 2 for row in value):
        rows = [["filename", "label"], *value]
    else:
        rows = [[label] for label in value]
    if not all(row and all(map(_is_cell, row)) for row in rows):
        raise InputError(
            f'{path} is JSON, but no table of labels such as {{"cat.jpg": 3}} or [{{"filename": '
            '"cat.jpg", "label": 3}]. If it names the classes, give it as --data.class_names.'
        )
    return [["" if cell is None else str(cell) for cell in row] for row in rows]


def class_list(text: str, path: Path) -> list[str]:
    """From a list, from index to name, or from name to index. A name may be [synset, words]."""
    value = _parse(text, path)
    if isinstance(value, dict):
        value = next(
            (
                value[k]
                for k in ("id2label", "classes", "names")
                if k in value and not _is_cell(value[k])
            ),
            value,
        )
    if isinstance(value, dict):
        inverse = all(type(index) is int for index in value.values())
        by_index = {str(index): name for name, index in value.items()} if inverse else value
        value = [by_index.get(str(index)) for index in range(len(value))]
    value = value if isinstance(value, list) else [None]
    names = [", ".join(map(str, name)) if isinstance(name, list) else name for name in value]
    if not all(isinstance(name, str | int) for name in names):
        raise InputError(
            f'{path} (--data.class_names) must be a list such as ["cat", "dog"], or hold a name '
            "for each index from 0."
        )
    return list(map(str, names))


def _parse(text: str, path: Path) -> Any:
    try:
        return parse_json(text)
    except ValueError as error:
        try:
            return parse_json(f"[{','.join(filter(str.strip, text.split(chr(10))))}]")  # JSON Lines
        except ValueError:
            raise InputError(f"{path} is not valid JSON: {error}. Correct it there.") from None


def _is_cell(value: Any) -> bool:
    return not isinstance(value, list | dict)
