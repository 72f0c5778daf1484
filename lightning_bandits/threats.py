"""A released import path of `core.threats`."""

from lightning_bandits.core.threats import (
    L2,
    LEVELS,
    SLACK,
    Linf,
    MaskedLinf,
    Pixels,
    Threat,
    to_levels,
)

__all__ = ["L2", "LEVELS", "SLACK", "Linf", "MaskedLinf", "Pixels", "Threat", "to_levels"]
