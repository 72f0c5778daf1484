"""A released import path of `core.rng`."""

from lightning_bandits.core.rng import Rng, derive_seed

__all__ = ["Rng", "derive_seed"]
