"""How a surrogate's logits relate to the victim's, from both on the same clean images."""

from typing import NamedTuple

import torch
from torch import Tensor

from lightning_bandits.core.answers.feedback import is_known

RIDGE = 0.3  # over the mean of the Gram matrix's diagonal
SAME_CLASSES = 0.9  # the share of a surrogate's classes that the victim's answer beats, on average
TWIN = 0.99  # the correlation from which two models' logits count as one model's
LEAST_EVIDENCE = 8  # differences of logits, for that verdict


class Head(NamedTuple):
    """A linear map from a surrogate's F logits to the victim's K, as two factors over n images."""

    images: Tensor  # [n, F]
    classes: Tensor  # [n, K]

    @classmethod
    def fit(cls, logits: Tensor, scores: Tensor) -> "Head":
        """Ridge regression of the victim's `scores` [n, K] on the surrogate's `logits` [n, F]."""
        inputs, outputs = _centred(logits.double()), _centred(_without_gaps(scores))
        gram = inputs @ inputs.T
        gram.diagonal().add_(RIDGE * gram.diagonal().mean() + 1e-12)
        return cls(inputs.float(), torch.linalg.solve(gram, outputs).float())

    def pull_back(self, weights: Tensor) -> Tensor:
        """Weights on the victim's logits [N, K], as weights on the surrogate's [N, F]."""
        images, classes = (factor.to(weights.device, torch.float64) for factor in self)
        return (weights.double() @ classes.T @ images).float()


def have_same_classes(logits: Tensor, scores: Tensor) -> bool:
    """Whether the surrogate ranks the victim's answers high. Labels alone tell that too."""
    if logits.shape != scores.shape:
        return False
    beaten = (logits < logits.gather(1, scores.argmax(1, keepdim=True))).sum(1)
    return bool(beaten.double().mean() >= SAME_CLASSES * (logits.shape[1] - 1))


def are_twins(logits: Tensor, scores: Tensor) -> bool:
    """Whether the victim's shown scores are the surrogate's, up to an offset and a factor."""
    known = is_known(scores)
    if logits.shape != scores.shape or (known.sum(1) - 1).sum() < LEAST_EVIDENCE:
        return False
    ours, theirs = (
        ((values - (values * known).sum(1, True) / known.sum(1, True).clamp(min=1)) * known).ravel()
        for values in (logits.double(), scores)
    )
    return bool(ours @ theirs > TWIN * ours.norm() * theirs.norm())


def _centred(values: Tensor) -> Tensor:
    """Over the classes, and over the images if there are several."""
    values = values - values.mean(1, keepdim=True)
    return values - values.mean(0) if len(values) > 1 else values


def _without_gaps(scores: Tensor) -> Tensor:
    """A hidden score's stand-in may lie far below the rest, and would swamp the fit."""
    least = scores.masked_fill(~is_known(scores), torch.inf).amin(1, keepdim=True)
    return scores.maximum(least.minimum(scores.amax(1, keepdim=True)) - 1)
