"""LabelFit: the gradient fit, where each answer only says which side of the boundary it is on."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from lightning_bandits.core.branching import step_rows
from lightning_bandits.core.method import Method
from lightning_bandits.core.oracle import Oracle
from lightning_bandits.core.rng import Rng
from lightning_bandits.core.rows import Sparse, blend, choose, spread
from lightning_bandits.core.threats import L2, LEVELS, Linf, Threat
from lightning_bandits.methods.evasion import check_move
from lightning_bandits.methods.label_fit.belief import Aims, Belief
from lightning_bandits.methods.label_fit.ray import HALVINGS, SOFT, Ray, shaped
from lightning_bandits.methods.label_fit.start import Start, try_rays
from lightning_bandits.methods.sizes import draw_grain, free_pixels, pixel_reach
from lightning_bandits.priors.wave_prior import MOST, from_waves, single_waves

ROUNDS = (16, 16, 32, 32, 32, 64)  # the probes in each; the last size is kept
LENIENT = 6  # the rounds that fit the nearer edge of a rejected region, which is easier to find
AT_ONCE = 16  # probes in memory
PROBE = 0.08  # a probe's length, over the distance to the boundary
LARGEST = 6 / LEVELS  # the usual change of a pixel, up to which noise enlarges the probes
GROWTH, DECAY = 1.8, 0.85  # their factors, after a round that meets noise and after a quiet one
SOFTER = 3.0  # Linf: what is added to `SOFT` at first, when most signs are in doubt
FADE = 0.002  # the share of their weight that old answers lose with each probe, at first
WIDEST = 0.5  # the most by which a search for the boundary expects its guess to be off
CAUTIOUS = 0.6  # with a target: the share of the way to the normal that the ray turns
NEAR = 1.25  # the radius under which a round's move is worth a query


class State(NamedTuple):
    image: Tensor  # the move: as far along the normal as the threat allows
    loss: Tensor
    queries: Tensor  # [N]
    start: Start  # later, its `change` is that of the last ray on which the boundary was found
    change: Tensor  # of the ray; at radius 1, it is on the edge of the threat
    radius: Tensor  # [N]: at which the ray fools, or infinity until one has
    distance: Tensor  # [N]: the same for the move, by the fit's estimate
    guess: Tensor  # [N]: the radius to try next
    width: Tensor  # [N]: how far off the guesses have been, as a share
    noise: Tensor  # [N]: the factor by which the victim's noise has enlarged the probes
    grain: Tensor  # added to every ray, so that rounding to 8 bits is as good as continuous
    rounds: Tensor  # [N]
    belief: Sparse  # a `Belief`, from the first round on


@dataclass(frozen=True)
class LabelFit(Method[State]):
    """Our attack on robust models from labels alone: fits the boundary's normal, bit by bit."""

    needs_scores: ClassVar[bool] = False

    def resolve(self, threat: Threat, targeted: bool) -> Self:
        self.require_threat(threat, Linf, L2)
        return self

    def footprint(self, shape: Sequence[int]) -> int:
        waves = math.prod(min((side + 1) // 2, MOST) for side in shape[1:])
        posterior = 10 * waves * (4 * shape[0]) ** 2  # ten copies, while it is updated
        return 2 * super().footprint(shape) + posterior

    def init(self, oracle: Oracle, threat: Threat, rng: Rng) -> State:
        clean, loss = oracle.clean, oracle.loss(oracle.clean_scores)
        start = Start.new(oracle)
        count, ones = start.queries, torch.ones_like(start.radius)
        return State(
            clean,
            loss,
            queries=count,
            start=start,
            change=start.change,
            radius=start.radius,
            distance=start.radius,
            guess=start.guess,
            width=ones * 0.3,
            noise=ones,
            grain=draw_grain(threat, clean, oracle.level, rng),
            rounds=count,
            belief=Sparse(np.zeros(len(clean), bool)),
        )

    def step(self, state: State, oracle: Oracle, threat: Threat, rng: Rng) -> State:
        rounds = state.rounds.where(state.start.is_over(oracle), -1).numpy(force=True)
        sizes = np.array(ROUNDS)[rounds.clip(0, len(ROUNDS) - 1)] * (rounds >= 0)
        for size in sorted(set(sizes.tolist())):
            turn = partial(_round, size) if size else _begin
            state = step_rows(sizes == size, turn, state, oracle, threat, rng)
        return state


def _begin(state: State, oracle: Oracle, threat: Threat, rng: Rng) -> State:
    start = try_rays(state.start, oracle, threat, rng)
    ray = start.radius
    return state._replace(
        start=start, queries=start.queries, change=start.change, radius=ray, distance=ray, guess=ray
    )


def _round(size: int, state: State, oracle: Oracle, threat: Threat, rng: Rng) -> State:
    """Finds the boundary along the ray, measures its normal there, and turns the ray that way."""
    state = step_rows(~state.belief.held, _with_first_belief, state, oracle, threat, rng)
    clean, reach = oracle.clean, pixel_reach(threat, oracle.clean)
    belief, aims = state.belief.values.aimed(size, rng)
    usual = (PROBE * reach * state.radius).clamp(min=oracle.level or min(0.5 / LEVELS, reach / 2))
    noise = state.noise.minimum((LARGEST / usual).clamp(min=1))
    pixels = noise * usual
    room = spread((2 * pixels).clamp(max=min(reach / 2, 0.25)), clean) * free_pixels(threat, clean)
    lenient = (state.rounds < LENIENT) & (oracle.goal.targets is None)
    ray = Ray(clean + state.grain, state.change, room, lenient)
    width = state.width
    if oracle.may_reject:  # its far edge may be a long way on
        width = width.masked_fill((state.rounds == LENIENT) & (oracle.rejections() > 0), WIDEST)
    radius, crossed = ray.boundary(state.guess, width, oracle)
    radius, pace = radius.clamp(max=max(2 / (reach or 1), 2)), 1.0
    if oracle.goal.targets is not None:  # a ray that has turned too far may miss its region
        ray = ray._replace(change=blend(crossed, ray.change, state.start.change))
        radius, pace = radius.where(crossed, state.radius), CAUTIOUS

    above, heard, noisy = _measure(ray, radius, pixels, belief, aims, oracle, threat)
    kept = 1 - FADE * aims.waves.shape[1] / (1 + state.rounds / 10)
    belief = belief.told(aims, above, heard, kept, clean)
    normal = from_waves(belief.mean, clean).to(clean.dtype)
    move = threat.project(clean + threat.epsilon * threat.steepest(normal), clean)
    furthest, along = ((normal * way).flatten(1).sum(1) for way in (move - clean, ray.change))
    distance = radius * (along / furthest).nan_to_num(1).clamp(0.1, 1).float()
    move = choose(radius < 1, threat.project(clean + ray.change, clean), move)
    check_move(oracle, move, normal, (distance < NEAR) | ~heard[:, -1])
    return state._replace(
        image=move,
        queries=state.queries + HALVINGS + 3 + aims.waves.shape[1],
        start=state.start._replace(change=ray.change),
        change=ray.change.lerp(shaped(normal, threat, SOFT + SOFTER / (1 + state.rounds)), pace),
        radius=radius,
        distance=distance,
        guess=radius * (radius / state.radius).clamp(max=1) ** 0.3,
        width=state.width.lerp(1.3 * (radius / state.guess).log().abs(), 0.5).clamp(0.01, WIDEST),
        noise=(noise * torch.where(noisy, GROWTH, DECAY)).clamp(min=1),
        rounds=state.rounds + 1,
        belief=Sparse(state.belief.held, belief),
    )


def _measure(
    ray: Ray,
    radius: Tensor,
    pixels: Tensor,
    belief: Belief,
    aims: Aims,
    oracle: Oracle,
    threat: Threat,
) -> tuple[Tensor, Tensor, Tensor]:
    """As `Belief.told` takes them, the probes' answers; and the rows [N] in which noise showed.

    Each probe steps along a wave, by about `pixels` [N], and back along the ray by as much as the
    belief expects it to gain. Either label is then equally likely, so it tells a whole bit.
    """
    clean, edge = oracle.clean, ray.at(radius[:, None])[:, 0]
    moving = ray.change * ((edge > ray.room) & (edge < 1 - ray.room))
    slope = (from_waves(belief.mean, clean) * moving).flatten(1).sum(1, keepdim=True).float()
    length = pixels[:, None] * math.sqrt(clean[0].numel())

    def back_by(slopes: Tensor) -> Tensor:
        shift = length * slopes / slope.clamp(min=1e-30)
        return radius[:, None] - shift.clamp(-radius[:, None] / 2, radius[:, None] / 2)

    # Steps along the ray that should matter as much as a probe does must change the label.
    typical = aims.variances.mean(1, keepdim=True).sqrt()
    tests, _ = ray.ask(back_by(torch.cat([typical, -typical], 1)), oracle)
    answers, scale = [], spread(length[:, 0], clean) * free_pixels(threat, clean)
    for waves, cells, slopes in zip(*(part.split(AT_ONCE, 1) for part in aims[:3]), strict=True):
        steps = single_waves(waves, cells, clean) * scale.unsqueeze(1)
        answers.append(ray.ask(back_by(slopes), oracle, steps))
    fooled, heard = (torch.cat(parts, 1) for parts in zip(*answers, strict=True))
    above = (2.0 * fooled - 1) * heard
    # The victim's curvature moves all probes to one side.
    above -= above.sum(1, keepdim=True) / (heard.sum(1, keepdim=True) + 8)
    return above, heard, tests[:, 0] | ~tests[:, 1]


def _with_first_belief(state: State, oracle: Oracle, threat: Threat, rng: Rng) -> State:
    belief = Sparse(np.ones(len(oracle.clean), bool), Belief.along(state.change))
    return state._replace(belief=belief)
