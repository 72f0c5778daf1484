"""Projected gradient steps (equations 1 and 4), on one gradient estimator or another."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, Self

import torch
from torch import Tensor

from lightning_bandits.core.losses import LossName
from lightning_bandits.core.method import Method
from lightning_bandits.core.oracle import Oracle
from lightning_bandits.core.rng import Rng
from lightning_bandits.core.rows import blend
from lightning_bandits.core.rules import Count
from lightning_bandits.core.settings import require_positive
from lightning_bandits.core.threats import L2, Threat
from lightning_bandits.methods.paper import rivals
from lightning_bandits.methods.paper.estimators import (
    CoordinateEstimator,
    Estimator,
    LeastSquaresEstimator,
    NESEstimator,
    TrueGradient,
)


class State(NamedTuple):
    image: Tensor
    loss: Tensor
    gradient: Tensor


class Descent(Method[State]):
    """Estimate the gradient, take the threat's steepest step, project."""

    step_size: float | None
    small_probes: ClassVar[bool] = True

    @property
    @abstractmethod
    def estimator(self) -> Estimator: ...

    def resolve(self, threat: Threat, targeted: bool) -> Self:
        require_positive(step_size=self.step_size)
        method = self.with_defaults(**self.defaults(threat))
        _ = method.estimator  # checks its settings
        return method

    def defaults(self, threat: Threat) -> dict[str, float]:
        return {"step_size": 0.3 if isinstance(threat, L2) else 0.01}

    def least_budget(self, count: Count) -> int:
        return 2 + (count == "all")  # a difference, and the check of the step

    def init(self, oracle: Oracle, threat: Threat, rng: Rng) -> State:
        gradient = torch.zeros_like(oracle.clean, dtype=torch.float32)
        return State(oracle.clean, oracle.loss(oracle.clean_scores), gradient)

    def step(self, state: State, oracle: Oracle, threat: Threat, rng: Rng) -> State:
        gradient, loss, answered = self.estimator(state.image, oracle, rng)
        step = threat.epsilon if self.step_size is None else self.step_size
        moved = state.image.add(threat.steepest(gradient), alpha=step)
        image = threat.project(moved, oracle.clean)
        if not self.white_box:  # where the next gradient's own query shows a success
            oracle.check(image, answered)
        loss = torch.where(answered, loss, state.loss)
        return State(image, loss, blend(answered, gradient, state.gradient))

    def estimate(self, state: State) -> Tensor:
        return state.gradient


@dataclass(frozen=True)
class NES(Descent):
    """Natural evolution strategies, the paper's baseline. Unset values are the paper's.

    Args:
        pairs: Antithetic pairs of probes for each step: 50 for Linf, 5 for L2.
        step_size: The image's step: 0.01 for Linf, 0.3 for L2.
        probe: The length of a finite difference.
        loss: What the attack raises.
    """

    pairs: int | None = None
    step_size: float | None = None
    probe: float = 0.1
    loss: LossName = "cross_entropy"

    def defaults(self, threat: Threat) -> dict[str, float]:
        return super().defaults(threat) | {"pairs": 5 if isinstance(threat, L2) else 50}

    @property
    def estimator(self) -> Estimator:
        assert self.pairs is not None
        return NESEstimator(self.pairs, self.probe)


@dataclass(frozen=True)
class LeastSquares(NES):
    """NES's probes, with the minimum-norm least-squares estimate."""

    @property
    def estimator(self) -> Estimator:
        assert self.pairs is not None
        return LeastSquaresEstimator(self.pairs, self.probe)

    def footprint(self, shape: Sequence[int]) -> int:
        values = math.prod(shape)
        direction = 3 * values + 4 * min(values, 2**13)  # a part of each is in float64
        return super().footprint(shape) + (self.pairs or 0) * direction


@dataclass(frozen=True)
class FiniteDifferences(Descent):
    """One probe for each coordinate: for small inputs, or large tiles.

    Args:
        tile: The side of the squares of pixels that are probed together.
        step_size: The image's step: 0.01 for Linf, 0.3 for L2.
        probe: The change of a probed pixel.
        loss: What the attack raises.
    """

    tile: int = 1
    step_size: float | None = None
    probe: float = 0.01
    loss: LossName = "cross_entropy"

    @property
    def estimator(self) -> Estimator:
        return CoordinateEstimator(self.tile, self.probe)


@dataclass(frozen=True)
class PGD(Descent):
    """White-box projected gradient descent, the bound that black-box methods are read against.

    Args:
        step_size: The image's step; a quarter of epsilon if unset, or all of it with each_rival.
        loss: What the attack raises.
        each_rival: Aim at each other class in turn, for 40 shrinking steps. This is the stronger
            reference; with K classes, give it a budget of 40 (K − 1) or more. With a target,
            every turn aims at that.
    """

    step_size: float | None = None
    loss: LossName = "cross_entropy"
    each_rival: bool = False

    white_box: ClassVar[bool] = True
    small_probes: ClassVar[bool] = False

    def defaults(self, threat: Threat) -> dict[str, float]:
        share = 1 if self.each_rival else 1 / 4
        return {"step_size": share * threat.epsilon} if threat.epsilon else {}

    def init(self, oracle: Oracle, threat: Threat, rng: Rng) -> Any:
        state = super().init(oracle, threat, rng)
        steps = torch.zeros_like(oracle.goal.labels)
        return rivals.State(*state, steps) if self.each_rival else state

    def step(self, state: Any, oracle: Oracle, threat: Threat, rng: Rng) -> Any:
        if self.each_rival:
            return rivals.step_at_rival(state, oracle, threat, rng, self.step_size or 0)
        return super().step(state, oracle, threat, rng)

    @property
    def estimator(self) -> Estimator:
        return TrueGradient()

    def least_budget(self, count: Count) -> int:
        return 2  # a gradient, and a query at the step


@dataclass(frozen=True)
class FGSM(PGD):
    """White-box fast gradient sign method: a single step.

    Args:
        step_size: The step; epsilon if unset.
        loss: What the attack raises.
    """

    each_rival: bool = field(default=False, init=False, repr=False)

    def defaults(self, threat: Threat) -> dict[str, float]:
        return {"step_size": threat.epsilon} if threat.epsilon else {}

    def least_budget(self, count: Count) -> int:
        return 1 + (count == "all")

    def step(self, state: State, oracle: Oracle, threat: Threat, rng: Rng) -> State:
        state = super().step(state, oracle, threat, rng)
        oracle.check(state.image)
        oracle.give_up()
        return state
