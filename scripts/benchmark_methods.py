"""The benchmarks' own methods, for `--model.method`."""

from dataclasses import dataclass
from typing import Self

from lightning_bandits import GFCS, Threat


@dataclass(frozen=True)
class SignedGFCS(GFCS):
    """GFCS under Linf, for which its steps follow the gradient's signs.

    Args:
        step_size: The change of each pixel in a step.
    """

    def resolve(self, threat: Threat, targeted: bool) -> Self:
        return self.with_defaults(loss="cross_entropy" if targeted else "margin")
