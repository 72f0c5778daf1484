"""The parser of the commands that take no classes."""

import argparse
import difflib
from collections.abc import Sequence
from typing import Any, NoReturn

from lightning_bandits.errors import InputError


class PlainParser(argparse.ArgumentParser):
    """Fails with an `InputError`, and names the nearest flag to a mistyped one."""

    def parse_args(self, args: Sequence[str] | None = None, namespace: Any = None) -> Any:  # type: ignore[override]
        flags = [flag for action in self._actions for flag in action.option_strings]
        for word in args or ():
            if word.startswith("--") and (name := word.partition("=")[0]) not in (*flags, "--"):
                (nearest,) = difflib.get_close_matches(name, flags, n=1, cutoff=0)
                self.error(f"{name} is not a flag. Did you mean {nearest}?")
        return self.parse_intermixed_args(args, namespace)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}\nSee {self.prog} --help.")
