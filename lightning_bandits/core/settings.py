"""Checks on numeric and named settings, with one wording for their errors."""

import math
from collections.abc import Collection
from numbers import Integral, Real

from lightning_bandits.errors import InputError


def require_positive(**settings: float | None) -> None:
    """None passes: it stands for a default that is chosen later."""
    for name, value in settings.items():
        if value is not None and not (isinstance(value, Real) and 0 < value < math.inf):
            raise InputError(f"{name} must be a number above 0, not {value!r}.")


def require_count(**settings: int | None) -> None:
    for name, value in settings.items():
        if value is not None and not (isinstance(value, Integral) and value >= 1):
            raise InputError(f"{name} must be a whole number of 1 or more, not {value!r}.")


def require_choice(name: str, value: object, choices: Collection[str]) -> None:
    if value not in tuple(choices):
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}.")
