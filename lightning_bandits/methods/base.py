"""A released import path of `core.method`."""

from lightning_bandits.core.method import Method

__all__ = ["Method"]
