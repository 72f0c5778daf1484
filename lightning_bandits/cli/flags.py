"""Reads `--config` files and flags in order, before jsonargparse does.

jsonargparse would keep a class's settings when another class is chosen, so that Square would
inherit Bandits' loss, and L2 an epsilon of 0.05. It also can't tell the nearest right name.
"""

import inspect
import json
import logging
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from lightning_bandits.cli.classes import CHOICES, DEFENCES, find_class
from lightning_bandits.cli.configs import (
    find_config,
    is_shipped,
    parse_yaml,
    read_config,
    require_yaml_limits,
)
from lightning_bandits.cli.defences import DefenceList
from lightning_bandits.cli.plain import nearest
from lightning_bandits.errors import InputError
from lightning_bandits.runs.describe import class_path

log = logging.getLogger(__name__)

Setting = tuple[str, str | None, str]  # its name, its value, and where it was written

_OPEN = ("trainer.callbacks", "trainer.logger")  # their classes' settings are not known here
_SWITCHES = ("-h", "--help", "--print_config")  # they take no value


def as_flags(
    argv: Sequence[str],
    known: Collection[str],
    defaults: dict[str, str],
    ignored: Sequence[str],
    refused: Mapping[str, str],
) -> list[str]:
    """`argv` with each config spelled out as flags, every name checked, and stale settings gone.

    Args:
        argv: The command line.
        known: The parser's settings, by dotted name.
        defaults: The class that each class choice begins with.
        ignored: Settings that a config may hold for another command.
        refused: Settings that can't be honoured, each with what to use instead.
    """
    classes = {choice: find_class(choice, name) for choice, name in defaults.items()}
    flags: list[tuple[str, str | None]] = []
    defences = DefenceList()
    for name, value, origin in _minding_resets(spelled_out(argv)):
        choice = ".".join(name.split(".")[:2])
        if choice in ignored and origin != "--":
            continue
        if (instead := refused.get(choice.removesuffix("+"))) is not None:
            raise InputError(f"{origin}{choice} doesn't apply to an attack. {instead}")
        if DEFENCES in known and value is not None and defences.takes(name):
            defences.add(name, value)
            continue
        if name in classes and value is not None:
            kind = find_class(name, value)
            if kind is not classes[name]:
                _warn_if_method_is_left_behind(name, flags)
                flags = [flag for flag in flags if not flag[0].startswith(f"{name}.")]
                classes[name] = kind
            continue
        names = {*known, *_settings_of(classes)}
        stem = ".".join(name.split(".")[:3]).removesuffix("+")
        if stem not in names and not (name.startswith(_OPEN) or name == "help"):
            owner = f" of {classes[choice].__name__}" if choice in classes else ""
            raise InputError(
                f"{origin}{name} is not a setting{owner}. Did you mean --{nearest(name, names)}?"
            )
        require_yaml_limits(value or "", f"{origin}{name}")
        flags.append((name, value))
    if defences.chosen:
        flags.append((DEFENCES, defences.as_json()))
    # Without `discard`, the default class's settings would carry over too.
    flags[:0] = [(f"{c}:discard", class_path(kind)) for c, kind in classes.items()]
    return [f"--{name}" if value is None else f"--{name}={value}" for name, value in flags]


def _minding_resets(settings: Iterable[Setting]) -> Iterator[Setting]:
    """Says so when a shipped config replaces a value that the user gave before it."""
    own: dict[str, str | None] = {}
    for name, value, origin in settings:
        name, config = (
            name.replace(".init_args.", "."),
            origin.removeprefix("In ").removesuffix(", "),
        )
        if config.startswith("--") or not is_shipped(config):
            own[name] = value
        elif (earlier := own.pop(name, value)) != value:
            log.warning(
                "--config %s comes later, so it sets --%s to %s in place of your %s. To keep "
                "yours, put that config first.", config, name, value, earlier,
            )  # fmt: skip
        yield name, value, origin


def spelled_out(argv: Sequence[str]) -> Iterator[Setting]:
    """Each name and value in order, and where it was written."""
    words = list(argv)
    while words:
        word = words.pop(0)
        if not word.startswith("--") and word != "-h":
            raise InputError(f"{word!r} follows no flag. Write --name value, and quote any spaces.")
        name, equals, given = ("--help" if word == "-h" else word)[2:].partition("=")
        value = given if equals else None
        if value is None and word not in _SWITCHES and words and not words[0].startswith("--"):
            value = words.pop(0)
        if name == "config" and value is not None:
            yield from _settings_in(value)
        elif name in CHOICES and value is not None and value.lstrip().startswith("{"):
            yield from _flatten(parse_yaml(value, f"--{name}"), name, f"In --{name}, ")
        else:
            yield name, value, "--"


def _settings_in(config: str, outer: tuple[Path, ...] = ()) -> Iterator[Setting]:
    """A config's own `config:` key names another, which is read in its place."""
    path = find_config(config)
    if path.resolve() in outer:
        raise InputError(f"The config {config} includes itself. Take out its `config:` line.")
    for name, value, origin in _flatten(read_config(path), "", f"In {config}, "):
        if name != "config":
            yield name, value, origin
        elif value and value != "null":
            yield from _settings_in(value, (*outer, path.resolve()))


def _flatten(value: Any, name: str, origin: str) -> Iterator[Setting]:
    depth = len(name.replace(".init_args", "").split("."))
    is_section = depth == 1 or name.removesuffix(".init_args") in CHOICES
    if isinstance(value, dict) and is_section:
        if "class_path" in value:
            yield name, str(value["class_path"]), origin
        for key, inner in value.items():
            if key != "class_path":
                yield from _flatten(inner, f"{name}.{key}".lstrip("."), origin)
    elif value is not None or not (
        name in ("model", "data", "trainer") or "init_args" in name[-9:]
    ):
        try:
            yield name, value if isinstance(value, str) else json.dumps(value, default=str), origin
        except TypeError:
            raise InputError(
                f"{origin}{name} has a key that isn't text. Put it in quotes."
            ) from None


def _settings_of(classes: dict[str, type]) -> Iterator[str]:
    for choice, kind in classes.items():
        yield from (f"{choice}.{name}" for name in inspect.signature(kind).parameters)


def _warn_if_method_is_left_behind(choice: str, flags: list[tuple[str, str | None]]) -> None:
    names = [name for name, _ in flags]
    if choice == "model.threat" and {"model.threat.epsilon", "model.method.step_size"} <= set(
        names
    ):
        log.warning(
            "The threat has changed, but the method keeps the step sizes that were set before. "
            "Each threat has its own configs: linf_td and l2_td, say."
        )
