"""The benchmarks' own models and methods, for `Factory` and `--model.method`."""

from dataclasses import dataclass
from typing import Self

import timm
from torch import nn

from lightning_bandits import GFCS, Threat


def untrained_resnet18() -> nn.Module:
    """A useless surrogate. `Factory` seeds its weights."""
    return timm.create_model("resnet18")


@dataclass(frozen=True)
class SignedGFCS(GFCS):
    """GFCS under Linf, for which its steps follow the gradient's signs.

    Args:
        step_size: The change of each pixel in a step.
    """

    def resolve(self, threat: Threat, targeted: bool) -> Self:
        return self.with_defaults(loss="cross_entropy" if targeted else "margin")
