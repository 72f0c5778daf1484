"""The surrogate prior, in the form that the paper's bandit takes."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from lightning_bandits.core.oracle import Oracle
from lightning_bandits.priors.base import Prior
from lightning_bandits.priors.surrogates.ensemble import DEFAULT_SURROGATES, Ensemble, Surrogates


@dataclass(frozen=True)
class SurrogateGradient(Prior):
    """Other models for the same classes have like gradients, so the bandit explores along theirs.

    Args:
        surrogates: White-box models for the same classes, by timm name.
    """

    surrogates: Surrogates = DEFAULT_SURROGATES

    @cached_property
    def ensemble(self) -> Ensemble:
        return Ensemble(self.surrogates)

    def guess(self, images: Tensor, oracle: Oracle) -> Tensor:
        weights = oracle.loss_slope(oracle.clean_scores)
        slopes = [self.ensemble.gradient(i, images, weights) for i in range(len(self.ensemble))]
        return torch.stack(slopes, 1)
