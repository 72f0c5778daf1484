"""What an attack wants of the scores. Every loss is float64, and an attack raises it."""

from typing import Literal, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

LossName = Literal["cross_entropy", "margin"]
LOSSES = ("cross_entropy", "margin")

# Kernels round differently at other batch sizes. A win by less than this share of the two scores
# might not hold when someone checks it, so it isn't a success yet.
CLEAR_WIN = 1e-5


class Goal(NamedTuple):
    """Leave `labels` [N], or reach `targets` [N] if there are any. Logits are [N, K]."""

    labels: Tensor
    targets: Tensor | None = None

    def split(self, logits: Tensor) -> tuple[Tensor, Tensor]:
        """The logit of the label (or target), and the logits with that one at -inf."""
        index = (self.labels if self.targets is None else self.targets)[:, None]
        logits = logits.double()
        return logits.gather(1, index)[:, 0], logits.scatter(1, index, -torch.inf)

    def margin(self, logits: Tensor) -> Tensor:
        """Above 0 where the goal is met."""
        own, others = self.split(logits)
        lead = others.amax(1) - own
        return lead if self.targets is None else -lead

    def cross_entropy(self, logits: Tensor) -> Tensor:
        """Of the label; or of the target, negated. This form keeps its slope at large margins."""
        own, others = self.split(logits)
        entropy = softplus(others.logsumexp(1) - own, threshold=40)
        return entropy if self.targets is None else -entropy

    def loss(self, name: LossName, logits: Tensor) -> Tensor:
        return self.margin(logits) if name == "margin" else self.cross_entropy(logits)

    def met(self, logits: Tensor) -> Tensor:
        """Bool [N]. Never true of scores with a NaN."""
        own, others = self.split(logits)
        return self.margin(logits) > CLEAR_WIN * (own.abs() + others.amax(1).abs())
