"""LinearFit: the paper's least squares, on every logit and in the order of a prior."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from lightning_bandits.core.branching import step_rows
from lightning_bandits.core.contract import ContractError
from lightning_bandits.core.ledger import Counts
from lightning_bandits.core.losses import LossName
from lightning_bandits.core.method import Method
from lightning_bandits.core.oracle import Answer, Oracle
from lightning_bandits.core.rng import Rng
from lightning_bandits.core.rows import Sparse, choose, mixed, picked, spread, unit
from lightning_bandits.core.rules import Count
from lightning_bandits.core.settings import require_count, require_positive
from lightning_bandits.core.threats import L2, Linf, Threat
from lightning_bandits.errors import InputError
from lightning_bandits.methods.evasion import check_move
from lightning_bandits.methods.linear_fit.belief import KEPT, Belief
from lightning_bandits.methods.linear_fit.blocks import (
    LARGEST,
    block_probes,
    block_span,
    block_steps,
    soft_corner,
)
from lightning_bandits.methods.linear_fit.flips import flips
from lightning_bandits.methods.linear_fit.regression import (
    furthest,
    leads_of,
    most_confident,
    refit,
    rises_of,
    rival_weights,
)
from lightning_bandits.methods.sizes import free_pixels, pixel_reach
from lightning_bandits.priors.basis import Basis, Fit
from lightning_bandits.priors.waves import Waves

PACE = 0.3  # the share of the way to the best move that the base goes in a round
SWEEP = 0.25  # Linf: the least queries before the flips begin, over the number of pixel values
PEAK = 4  # a probe's largest change of a pixel, over its usual one
LARGE = 0.1  # the probe size from which probes come in pairs
NOISE = 0.1  # pairs: the variance of a slope's error, over that of the slope
TRUST = 0.8  # pairs: the share of a fitted gain that is not noise
RETREAT, RETURN = 0.6, 1.1  # the factors of the base's reach, after a rejection and without one
RETREATS = 3  # the most in a round


class State(NamedTuple):
    image: Tensor  # the best base so far
    loss: Tensor
    fit: Fit
    memory: Any  # the basis's
    queries: Counts  # on the host, where they decide the kind of each round
    mix: Tensor  # [N, R]: the sum of the fitted gradients that the attack follows
    slope: Tensor  # [N, R]: the one that is the loss's gradient at the last base
    move: Tensor  # the image that the fit expects most of
    centre: Tensor  # the running mean of the moves
    doubt: Tensor  # the uncertainty of each pixel value's slope, as in `flips`
    reach: Tensor  # [N]: the share of its way that the base goes; less where that is rejected
    ties: Tensor  # [N]: the share of the recent pairs whose two losses were equal
    belief: Sparse  # a `Belief`, in the rows that have probed blocks

    def turned_round(self, clean: Tensor) -> "State":
        """For rows that have been measuring the top margin's gradient with the wrong sign."""
        gradients = self.fit.gradients
        turned = gradients - 2 * mixed(gradients, self.slope).unsqueeze(1)
        return self._replace(fit=self.fit._replace(gradients=turned), centre=clean)


@dataclass(frozen=True)
class LinearFit(Method[State]):
    """Our attack for robust models: fits each logit's gradient, and moves as far as it may.

    Args:
        basis: The directions to probe: Waves, SurrogateBasis, or a Basis of your own.
        rivals: The most classes, besides the label or target, whose gradients are fitted.
        probe: A probe's length, over that of the largest change that the threat allows. From 0.1
            on, each direction is probed both ways, which cancels the victim's curvature.
        flips: Under Linf, finish by flipping single pixel values.
        loss: The margin, or cross-entropy if targeted.
        blocks: Under Linf, on images of up to 64 × 64 pixels, go on from the basis to probes of
            single 4 × 4 blocks, which keep up with a deep model's changing gradient. Unset: it
            does, unless you change `basis` or set a `probe` of 0.1 or more.
    """

    basis: Basis = field(default_factory=Waves)
    rivals: int = 9
    probe: float = 0.02
    flips: bool = True
    loss: LossName | None = None
    blocks: bool | None = None

    revision: ClassVar[int] = 3

    def __post_init__(self) -> None:
        require_count(rivals=self.rivals)
        require_positive(probe=self.probe)
        if not isinstance(self.basis, Basis):
            raise InputError(f"basis must be a Basis such as Waves(), not {self.basis!r}.")

    def resolve(self, threat: Threat, targeted: bool) -> Self:
        self.require_threat(threat, Linf, L2)
        return self.with_defaults(loss="cross_entropy" if targeted else "margin")

    def least_budget(self, count: Count) -> int:
        return 2 + (count == "all")  # the base and a probe, or a pair; and the check of the move

    def footprint(self, shape: Sequence[int]) -> int:
        values = math.prod(shape)
        posterior = 10 * KEPT if values <= LARGEST else 0  # ten copies, while it is updated
        return super().footprint(shape) + (24 + 6 * self.rivals + posterior) * values

    def init(self, oracle: Oracle, threat: Threat, rng: Rng) -> State:
        clean, (_, others) = oracle.clean, oracle.goal.split(oracle.clean_scores)
        rivals = others.topk(min(self.rivals, others.shape[1] - 1)).indices
        classes = torch.cat([oracle.goal.aims.unsqueeze(1), rivals], 1)
        mix, none = torch.zeros_like(rivals, dtype=torch.float32), torch.zeros_like(rivals[:, 0])
        fit = Fit(clean, classes, mix.new_zeros(*mix.shape, *clean.shape[1:]), none, none.float())
        loss, doubt = oracle.loss(oracle.clean_scores), torch.ones_like(clean, dtype=torch.float32)
        memory, belief = self.basis.init(clean), Sparse(np.zeros(len(clean), bool))
        reach = torch.ones_like(none, dtype=clean.dtype)
        later = clean, clean, doubt, reach, 0 * reach, belief
        return State(clean, loss, fit, memory, np.zeros(len(clean), np.int64), mix, mix, *later)

    def step(self, state: State, oracle: Oracle, threat: Threat, rng: Rng) -> State:
        usual = self.basis == Waves() and self.probe < LARGE
        span = block_span(oracle) if (usual if self.blocks is None else self.blocks) else range(0)
        along_basis = self._probe_pairs if self.probe >= LARGE else self._probe_basis
        if not (isinstance(threat, Linf) and (span or self.flips)):
            return along_basis(state, oracle, threat, rng)
        queries = state.queries
        local = (queries >= span.start) & (queries < span.stop)
        late = self.flips & (queries >= span.stop) & (queries > SWEEP * oracle.clean[0].numel())
        if (over := np.flatnonzero(state.belief.held & (queries >= span.stop) & bool(span))).size:
            # A belief is most of a row's state, which is copied whenever rows part ways.
            nothing = Sparse(np.zeros(len(over), bool))
            state = state._replace(belief=state.belief.with_rows(over, nothing))
        state = step_rows(local, self._probe_blocks, state, oracle, threat, rng)
        state = step_rows(late, self._flip_pixels, state, oracle, threat, rng)
        return step_rows(~(local | late), along_basis, state, oracle, threat, rng)

    def estimate(self, state: State) -> Tensor:
        return mixed(state.fit.gradients, state.slope)

    def measure(self, probes: Tensor, base: Answer, fit: Fit, oracle: Oracle) -> Answer:
        """The answers to a round's `probes` [N, k, C, H, W], which lie around the `base`."""
        return oracle.probe(probes, 1)

    def check(self, move: Tensor, promising: Tensor, oracle: Oracle) -> None:
        """Asks whether a round's move succeeds, in the rows where that is worth a query."""
        oracle.check(move, promising)

    def _probe_blocks(self, state: State, oracle: Oracle, threat: Threat, rng: Rng) -> State:
        """A round of probes in the blocks that should teach most, near the last move."""
        assert isinstance(threat, Linf)
        state = step_rows(~state.belief.held, _with_new_belief, state, oracle, threat, rng)
        clean, belief = oracle.clean, state.belief.values
        centre, worth = soft_corner(belief, state.mix, clean, threat)
        state, base = _base_near(threat.project(centre, clean), state, oracle)

        fit, (belief, blocks) = state.fit._replace(base=base.images), belief.aimed(worth, rng)
        near = block_probes(belief.directions, blocks, base.images, clean, threat)
        probes = self.measure(near, base, fit, oracle)

        rises, usable, known = rises_of(fit, base, probes)
        steps = block_steps(probes.images, base.images, blocks) * usable
        belief = belief.told(blocks, steps, rises.float(), known)
        state = state._replace(centre=centre, belief=Sparse(state.belief.held, belief))
        fit = fit._replace(gradients=belief.gradients())
        state, margin = _advance(state, fit, base, probes, oracle, threat)
        self.check(state.move, _is_promising(margin, state, probes), oracle)
        return state

    def _probe_basis(self, state: State, oracle: Oracle, threat: Threat, rng: Rng) -> State:
        """A round of small probes, near the recent moves."""
        clean, reach = oracle.clean, pixel_reach(threat, oracle.clean)
        size = max(self.probe * reach, oracle.level / 2)
        # The base stays clear of the bounds, which would clip the probes.
        room = min(PEAK * size, reach / 2)
        inside = clean.lerp(state.centre, 1 - room / (reach or 1)).clamp(room, 1 - room)
        state, base = _base_near(threat.project(inside, clean), state, oracle)

        fit = state.fit._replace(base=base.images)
        state, steps = self._steps(state, fit, size, threat, rng)
        probes = self.measure(steps.add_(base.images.unsqueeze(1)).clamp_(0, 1), base, fit, oracle)

        state, margin = _advance(state, refit(fit, base, probes), base, probes, oracle, threat)
        self.check(state.move, _is_promising(margin, state, probes), oracle)
        return state._replace(centre=state.centre.lerp(state.move, PACE))

    def _probe_pairs(self, state: State, oracle: Oracle, threat: Threat, rng: Rng) -> State:
        """A round of large probes, both ways. Their mean stands for the answer at the base."""
        clean = oracle.clean
        fit = state.fit._replace(base=clean.lerp(state.centre, spread(state.reach, clean)))
        size = max(self.probe * pixel_reach(threat, clean), oracle.level)
        state, steps = self._steps(state, fit, size, threat, rng)
        pairs = torch.stack([steps, -steps], 2).flatten(1, 2).add_(fit.base.unsqueeze(1))
        probes = oracle.probe(pairs.clamp_(0, 1), 2, may_stray=True)
        ends, starts = (Answer(*(field[:, way::2] for field in probes)) for way in (0, 1))

        heard = probes.answered.any(1)
        never = torch.zeros_like(heard)
        scores = mixed(probes.scores, probes.answered / probes.answered.sum(1, keepdim=True))
        base = Answer(fit.base, scores, state.loss, fooled=never, answered=heard, rejected=never)
        base = oracle.rescored(base, choose(heard, scores, oracle.clean_scores))
        fit = refit(fit, starts, ends, NOISE)
        state, margin = _advance(state, fit, base, probes, oracle, threat, TRUST)
        gradient = mixed(fit.gradients, state.mix)
        check_move(oracle, state.move, gradient, _is_promising(margin, state, probes))
        mostly_rejected = 2 * probes.rejected.sum(1) > probes.rejected.shape[1]
        reach = (state.reach * torch.where(mostly_rejected, RETREAT, RETURN)).clamp(max=1)
        ties = state.ties.lerp(((ends.loss == starts.loss) & ends.answered).to(reach).mean(1), 0.5)
        return state._replace(centre=state.centre.lerp(state.move, PACE), reach=reach, ties=ties)

    def _steps(
        self, state: State, fit: Fit, size: float, threat: Threat, rng: Rng
    ) -> tuple[State, Tensor]:
        """Along the basis's next directions, [N, k, C, H, W]. A pixel changes by about `size`."""
        directions, memory = self.basis.directions(fit, state.memory, rng)
        _check_directions(directions, fit.base, self.basis)
        steps = unit((directions * free_pixels(threat, fit.base)).flatten(0, 1))
        steps = steps.view(directions.shape).to(fit.base.dtype) * (
            size * math.sqrt(fit.base[0].numel())
        )
        return state._replace(memory=memory), steps

    def _flip_pixels(self, state: State, oracle: Oracle, threat: Threat, rng: Rng) -> State:
        """A round of flips at the move itself. The next move keeps those that gained."""
        assert isinstance(threat, Linf)
        state, base = _base_near(state.move, state, oracle)
        fit = state.fit._replace(base=base.images)
        slope = mixed(fit.gradients, state.mix)
        flipped, doubt = flips(fit, slope, state.doubt, oracle.clean, threat)
        probes = oracle.probe(flipped, 1)

        fit = refit(fit, base, probes)
        state, _ = _advance(state._replace(doubt=doubt), fit, base, probes, oracle, threat)
        move = torch.where(mixed(state.fit.gradients, state.mix) == 0, base.images, state.move)
        oracle.check(move, ~probes.answered[:, -1] | (state.reach < 1))
        return state._replace(move=move)


def _with_new_belief(state: State, oracle: Oracle, threat: Threat, rng: Rng) -> State:
    belief = Belief.around(state.fit.gradients)
    return state._replace(belief=Sparse(np.ones(len(oracle.clean), bool), belief))


def _advance(
    state: State,
    fit: Fit,
    base: Answer,
    probes: Answer,
    oracle: Oracle,
    threat: Threat,
    trust: float = 1,
) -> tuple[State, Tensor]:
    """The state with the new fit and its best move, and the margin that it expects there, [N]."""
    slope = rival_weights(oracle.loss_slope(base.scores), fit.classes).float()
    leads = leads_of(base.scores.unsqueeze(1), fit.classes)[:, 0]
    if oracle.goal.targets is None:  # any one rival will do
        moves = furthest(fit.gradients, oracle.clean, threat)
        gains = (fit.gradients * (moves - fit.base.unsqueeze(1))).flatten(2).sum(2)
        expected = leads + trust * gains
        margin, best = expected.max(1, keepdim=True)
        mix = torch.zeros_like(slope).scatter_(1, best, 1.0)
        move = picked(moves, best)
        if oracle.may_reject:
            sure = most_confident(fit, leads, moves, oracle.clean, threat)
            wary = oracle.rejections() > 0
            move, mix = (choose(wary, *both) for both in zip(sure, (move, mix), strict=True))
    else:  # all must fall behind, so the mix leans to those that have led of late
        mix = state.mix.lerp(slope, PACE)
        move = furthest(mixed(fit.gradients, mix).unsqueeze(1), oracle.clean, threat)[:, 0]
        expected = leads + (fit.gradients * (move - fit.base).unsqueeze(1)).flatten(2).sum(2)
        margin = -expected.amax(1, keepdim=True)
    image, loss, _ = base.keep_better(state.image, state.loss)
    queries = state.queries + 1 + probes.answered.shape[1]
    known = state._replace(image=image, loss=loss, fit=fit, queries=queries)
    return known._replace(mix=mix, slope=slope, move=move), margin[:, 0]


def _is_promising(margin: Tensor, state: State, probes: Answer) -> Tensor:
    """The move should succeed, or lies where the fit can't see, or the budget is at its end."""
    return (margin > 0) | (state.reach < 1) | ~probes.answered[:, -1]


def _base_near(image: Tensor, state: State, oracle: Oracle) -> tuple[State, Answer]:
    """The answer at `image`, or nearer the clean one where that is rejected."""
    clean, reach = oracle.clean, state.reach
    base = oracle.query(clean.lerp(image, spread(reach, clean)) if oracle.may_reject else image)
    if not oracle.may_reject:
        return state, base
    reach = reach.where(base.rejected, (RETURN * reach).clamp(max=1))
    for _ in range(RETREATS):
        hidden = base.rejected
        reach = reach.where(~hidden, RETREAT * reach)
        again = oracle.query(clean.lerp(image, spread(reach, clean)), hidden)
        base = Answer(*(choose(hidden, *both) for both in zip(again, base, strict=True)))
    return state._replace(reach=reach), base


def _check_directions(directions: Any, clean: Tensor, basis: Basis) -> None:
    shape = directions.shape if isinstance(directions, Tensor) else torch.Size()
    if shape[:1] + shape[2:] != clean.shape or not shape[1]:
        wanted = ", ".join(map(str, [len(clean), "k", *clean.shape[1:]]))
        raise ContractError(
            f"its basis {type(basis).__name__} returned directions of shape {list(shape)}. "
            f"Return a tensor [{wanted}], and the memory."
        )
