"""Reads the flags that choose and set the defences."""

import inspect
import json
from typing import Any

from lightning_bandits.cli.classes import DEFENCES, find_class
from lightning_bandits.cli.configs import parse_yaml
from lightning_bandits.cli.plain import nearest
from lightning_bandits.errors import InputError
from lightning_bandits.runs.describe import class_path

_HOW = f"Write --{DEFENCES} '[TopK, Rounding]', and then a setting as --{DEFENCES}.k 3."


class DefenceList:
    """`--model.defences` replaces the list, `+` extends it, and `.NAME` changes a setting."""

    def __init__(self) -> None:
        self.chosen: list[tuple[type, dict[str, Any]]] = []

    @staticmethod
    def takes(flag: str) -> bool:
        return flag.removesuffix("+") == DEFENCES or (
            flag.startswith(f"{DEFENCES}.") and flag != f"{DEFENCES}.help"
        )

    def add(self, flag: str, text: str) -> None:
        value = parse_yaml(text, f"--{flag}")
        if flag.startswith(f"{DEFENCES}."):
            _set(self.chosen, flag.removeprefix(f"{DEFENCES}."), value)
            return
        if isinstance(value, str):
            value = [name.strip() for name in value.split(",")]
        entries = value if isinstance(value, list) else [] if value is None else [value]
        self.chosen = [*self.chosen * flag.endswith("+"), *map(_read_entry, entries)]

    def as_json(self) -> str:
        specs = [{"class_path": class_path(kind), "init_args": args} for kind, args in self.chosen]
        return json.dumps(specs, default=str)


def _read_entry(entry: Any) -> tuple[type, dict[str, Any]]:
    """A name, or a mapping with `class_path` and the settings, bare or under `init_args`."""
    settings = dict(entry) if isinstance(entry, dict) else {"class_path": entry}
    name, inner = settings.pop("class_path", None), settings.pop("init_args", None) or {}
    if not (isinstance(name, str) and isinstance(inner, dict)) or "(" in name:
        raise InputError(f"--{DEFENCES} holds {entry!r}, which names no defence. {_HOW}")
    chosen: tuple[type, dict[str, Any]] = find_class(DEFENCES, name), {}
    for setting, value in (settings | inner).items():
        _set([chosen], str(setting), value)
    return chosen


def _set(chosen: list[tuple[type, dict[str, Any]]], setting: str, value: Any) -> None:
    """For the last defence that has such a setting."""
    owners = {name: args for kind, args in chosen for name in inspect.signature(kind).parameters}
    if setting not in owners:
        names = " or ".join(kind.__name__ for kind, _ in chosen) or "any defence chosen so far"
        hint = f"Did you mean {nearest(setting, owners)}?" if owners else _HOW
        raise InputError(f"--{DEFENCES}: {setting} is not a setting of {names}. {hint}")
    owners[setting][setting] = value
