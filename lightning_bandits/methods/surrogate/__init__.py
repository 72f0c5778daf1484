"""Surrogate, our attack with other networks as the prior."""

from lightning_bandits.methods.surrogate.method import Surrogate

__all__ = ["Surrogate"]
