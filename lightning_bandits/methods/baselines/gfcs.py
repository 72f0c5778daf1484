"""GFCS, "gradient first, coimage second" (Lord et al., arXiv 2203.08725), a baseline."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from lightning_bandits.core.losses import LossName
from lightning_bandits.core.method import Method
from lightning_bandits.core.oracle import Oracle
from lightning_bandits.core.rng import Rng
from lightning_bandits.core.rows import choose
from lightning_bandits.core.settings import require_positive
from lightning_bandits.core.threats import L2, Threat
from lightning_bandits.surrogates.ensemble import DEFAULT_SURROGATES, Guided, Surrogates


class State(NamedTuple):
    image: Tensor
    loss: Tensor
    scores: Tensor  # the victim's, at `image`
    failed: Tensor  # bool [N, surrogates]: its gradient was tried at `image`


@dataclass(frozen=True)
class GFCS(Guided, Method[State]):
    """Steps along a surrogate's gradient, or a random mix of its logits' where that fails.

    Args:
        surrogates: White-box models, by timm name, or `public`.
        step_size: The L2 length of a step.
        loss: The margin, or cross-entropy if targeted.
    """

    surrogates: Surrogates = DEFAULT_SURROGATES
    step_size: float = 2.0
    loss: LossName | None = None

    def __post_init__(self) -> None:
        require_positive(step_size=self.step_size)

    def resolve(self, threat: Threat, targeted: bool) -> Self:
        self.require_threat(threat, L2)
        return self.with_defaults(loss="cross_entropy" if targeted else "margin")

    def init(self, oracle: Oracle, threat: Threat, rng: Rng) -> State:
        clean, scores = oracle.clean, oracle.clean_scores
        failed = torch.zeros(len(clean), len(self.ensemble), dtype=torch.bool, device=clean.device)
        return State(clean, oracle.loss(scores), scores, failed)

    def step(self, state: State, oracle: Oracle, threat: Threat, rng: Rng) -> State:
        image, loss, scores, failed = state
        exhausted = failed.all(1)
        lots = rng.uniform(len(self.ensemble))
        surrogate = lots.masked_fill(failed & ~exhausted[:, None], -1).argmax(1)
        mix = rng.uniform(scores.shape[1]) * 2 - 1
        direction = torch.zeros_like(image, dtype=torch.float32)
        for index in range(len(self.ensemble)):
            if len(rows := (surrogate == index).nonzero()[:, 0]):
                weights = choose(exhausted, mix, oracle.loss_slope(scores).float())
                direction[rows] = self.ensemble.gradient(index, image[rows], weights[rows])
        move = self.step_size * threat.steepest(direction)

        moved = torch.zeros_like(exhausted)
        for sign in (1, -1):
            answer = oracle.query(threat.project(state.image + sign * move, oracle.clean), ~moved)
            image, loss, better = answer.keep_better(image, loss)
            scores, moved = choose(better, answer.scores, scores), moved | better
        failed = failed.scatter(1, surrogate[:, None], True) & ~moved[:, None]
        return State(image, loss, scores, failed)
