"""LinearFit: the paper's least squares, on every logit and in the order of a prior."""

import math
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from lightning_bandits.core.branching import step_rows
from lightning_bandits.core.contract import ContractError
from lightning_bandits.core.losses import LossName
from lightning_bandits.core.method import Method
from lightning_bandits.core.oracle import Answer, Oracle
from lightning_bandits.core.rng import Rng
from lightning_bandits.core.rows import Sparse, mixed, spread, unit
from lightning_bandits.core.rules import Count
from lightning_bandits.core.settings import require_count, require_positive
from lightning_bandits.core.threats import L2, Linf, Threat
from lightning_bandits.errors import InputError
from lightning_bandits.methods.linear_fit.belief import Belief
from lightning_bandits.methods.linear_fit.blocks import (
    block_probes,
    block_span,
    own_blocks,
    soft_corner,
)
from lightning_bandits.methods.linear_fit.flips import flips
from lightning_bandits.priors.basis import Basis, Fit
from lightning_bandits.priors.waves import Waves

PACE = 0.3  # the share of the way to the best move that the base goes in a round
SWEEP = 0.25  # Linf: the least queries before the flips begin, over the number of pixel values
PEAK = 4  # a probe's largest change of a pixel, over its usual one
RIDGE = 1e-3
LARGE = 0.1  # the probe size from which the two corrections below apply
SHARED = 2  # large probes: the variance of the error that a round's answers share, over the rest
TRUST = 0.5  # large probes: the share of a fitted gain that is not noise


class State(NamedTuple):
    image: Tensor  # the best base so far
    loss: Tensor
    fit: Fit
    memory: Any  # the basis's
    queries: Tensor  # [N]
    mix: Tensor  # [N, R]: the sum of the fitted gradients that the attack follows
    slope: Tensor  # [N, R]: the one that is the loss's gradient at the last base
    move: Tensor  # the image that the fit expects most of
    centre: Tensor  # the running mean of the moves
    doubt: Tensor  # the uncertainty of each pixel value's slope, as in `flips`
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
        probe: A probe's length, over that of the largest change that the threat allows.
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

    revision: ClassVar[int] = 2

    def __post_init__(self) -> None:
        require_count(rivals=self.rivals)
        require_positive(probe=self.probe)
        if not isinstance(self.basis, Basis):
            raise InputError(f"basis must be a Basis such as Waves(), not {self.basis!r}.")

    def resolve(self, threat: Threat, targeted: bool) -> Self:
        self.require_threat(threat, Linf, L2)
        return self.with_defaults(loss="cross_entropy" if targeted else "margin")

    def least_budget(self, count: Count) -> int:
        return 2 + (count == "all")  # the base, a probe, and the check of the move

    def init(self, oracle: Oracle, threat: Threat, rng: Rng) -> State:
        clean, (_, others) = oracle.clean, oracle.goal.split(oracle.clean_scores)
        rivals = others.topk(min(self.rivals, others.shape[1] - 1)).indices
        classes = torch.cat([oracle.goal.aims.unsqueeze(1), rivals], 1)
        mix, none = torch.zeros_like(rivals, dtype=torch.float32), torch.zeros_like(rivals[:, 0])
        fit = Fit(clean, classes, mix.new_zeros(*mix.shape, *clean.shape[1:]), none, none.float())
        loss, doubt = oracle.loss(oracle.clean_scores), torch.ones_like(clean, dtype=torch.float32)
        memory, belief = self.basis.init(clean), Sparse(np.zeros(len(clean), bool))
        return State(clean, loss, fit, memory, none, mix, mix, clean, clean, doubt, belief)

    def step(self, state: State, oracle: Oracle, threat: Threat, rng: Rng) -> State:
        usual = self.basis == Waves() and self.probe < LARGE
        span = block_span(oracle) if (usual if self.blocks is None else self.blocks) else range(0)
        if not (isinstance(threat, Linf) and (span or self.flips)):
            return self._probe_basis(state, oracle, threat, rng)
        queries = state.queries.numpy(force=True)
        local = (queries >= span.start) & (queries < span.stop)
        late = self.flips & (queries >= span.stop) & (queries > SWEEP * oracle.clean[0].numel())
        state = step_rows(local, self._probe_blocks, state, oracle, threat, rng)
        state = step_rows(late, self._flip_pixels, state, oracle, threat, rng)
        return step_rows(~(local | late), self._probe_basis, state, oracle, threat, rng)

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
        base = oracle.query(threat.project(centre, clean))

        fit, (belief, blocks) = state.fit._replace(base=base.images), belief.aimed(worth, rng)
        near = block_probes(belief.directions, blocks, base.images, clean, threat)
        probes = self.measure(near, base, fit, oracle)

        steps, missed = _unexplained(fit, base, probes)
        belief = belief.told(blocks, own_blocks(steps.view(near.shape), blocks), missed.float())
        state = state._replace(centre=centre, belief=Sparse(state.belief.held, belief))
        fit = fit._replace(gradients=belief.gradients())
        state, hopeful = _advance(state, fit, base, probes, oracle, threat)
        self.check(state.move, hopeful | ~probes.answered[:, -1], oracle)
        return state

    def _probe_basis(self, state: State, oracle: Oracle, threat: Threat, rng: Rng) -> State:
        """A round of small probes, near the recent moves."""
        clean, root = oracle.clean, math.sqrt(oracle.clean[0].numel())
        reach = threat.epsilon / root if isinstance(threat, L2) else threat.epsilon  # of a pixel
        size = max(self.probe * reach, oracle.level / 2)
        # The base stays clear of the bounds, which would clip the probes.
        room = min(PEAK * size, reach / 2)
        inside = clean.lerp(state.centre, 1 - room / (reach or 1)).clamp(room, 1 - room)
        base = oracle.query(threat.project(inside, clean))

        fit = state.fit._replace(base=base.images)
        directions, memory = self.basis.directions(fit, state.memory, rng)
        _check_directions(directions, clean, self.basis)
        free = threat.steepest(torch.ones_like(clean)).sign().unsqueeze(1)
        steps = unit((directions * free).flatten(0, 1)).view(directions.shape)
        near = base.images.unsqueeze(1).add(steps, alpha=size * root).clamp_(0, 1)
        probes = self.measure(near, base, fit, oracle)

        state, large = state._replace(memory=memory), self.probe >= LARGE
        fit = _refit(fit, base, probes, large)
        state, hopeful = _advance(state, fit, base, probes, oracle, threat, large)
        self.check(state.move, hopeful | ~probes.answered[:, -1], oracle)
        return state._replace(centre=state.centre.lerp(state.move, PACE))

    def _flip_pixels(self, state: State, oracle: Oracle, threat: Threat, rng: Rng) -> State:
        """A round of flips at the move itself. The next move keeps those that gained."""
        assert isinstance(threat, Linf)
        base = oracle.query(state.move)
        fit = state.fit._replace(base=base.images)
        slope = mixed(fit.gradients, state.mix)
        flipped, doubt = flips(fit, slope, state.doubt, oracle.clean, threat)
        probes = oracle.probe(flipped, 1)

        fit = _refit(fit, base, probes, large=False)
        state, _ = _advance(state._replace(doubt=doubt), fit, base, probes, oracle, threat)
        move = torch.where(mixed(state.fit.gradients, state.mix) == 0, base.images, state.move)
        oracle.check(move, ~probes.answered[:, -1])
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
    large: bool = False,
) -> tuple[State, Tensor]:
    """The state with the new fit and its best move, and whether that should succeed, [N]."""
    slope = _rival_weights(oracle.loss_slope(base.scores), fit.classes).float()
    leads = _leads(base.scores.unsqueeze(1), fit.classes)[:, 0]
    if oracle.goal.targets is None:  # any one rival will do
        moves = _furthest(fit.gradients, oracle.clean, threat)
        gains = (fit.gradients * (moves - fit.base.unsqueeze(1))).flatten(2).sum(2)
        expected = leads + (TRUST if large else 1) * gains
        margin, best = expected.max(1, keepdim=True)
        mix = torch.zeros_like(slope).scatter_(1, best, 1.0)
        move = moves.take_along_dim(spread(best, moves), 1)[:, 0]
    else:  # all must fall behind, so the mix leans to those that have led of late
        mix = state.mix.lerp(slope, PACE)
        move = _furthest(mixed(fit.gradients, mix).unsqueeze(1), oracle.clean, threat)[:, 0]
        expected = leads + (fit.gradients * (move - fit.base).unsqueeze(1)).flatten(2).sum(2)
        margin = -expected.amax(1, keepdim=True)
    image, loss, _ = base.keep_better(state.image, state.loss)
    queries = state.queries + 1 + probes.answered.shape[1]
    known = state._replace(image=image, loss=loss, fit=fit, queries=queries)
    return known._replace(mix=mix, slope=slope, move=move), margin[:, 0] > 0


def _unexplained(fit: Fit, base: Answer, probes: Answer) -> tuple[Tensor, Tensor]:
    """The probes' steps [N, k, d], and the leads' rises less those that the fit expects, [N, k, R].

    Both are zero for a probe that got no answer.
    """
    usable = (probes.answered & base.answered.unsqueeze(1)).unsqueeze(2)
    steps = (probes.images - base.images.unsqueeze(1)).flatten(2).float().mul_(usable)
    rises = _leads(probes.scores, fit.classes) - _leads(base.scores.unsqueeze(1), fit.classes)
    # A score that was hidden at either end says nothing of a slope.
    known = (probes.known & base.known.unsqueeze(1)).take_along_dim(fit.classes.unsqueeze(1), 2)
    return steps, (rises - steps @ fit.gradients.flatten(2).mT) * (usable & known[..., 1:])


def _refit(fit: Fit, base: Answer, probes: Answer, large: bool) -> Fit:
    """The least change of the gradients that explains the answers: G + (Y − GAᵀ)(AAᵀ)⁻¹A."""
    (steps, missed), gradients = _unexplained(fit, base, probes), fit.gradients.flatten(2)
    gram = (steps @ steps.mT).double()
    lengths = gram.diagonal(dim1=1, dim2=2)
    lengths += RIDGE * lengths.amax(1, keepdim=True) + 1e-20
    if large:
        usable = (probes.answered & base.answered.unsqueeze(1)).unsqueeze(2)
        gram += SHARED * lengths.amax(1)[:, None, None] * (usable * usable.mT)
    weights, _ = torch.linalg.solve_ex(gram, missed)
    return fit._replace(
        gradients=gradients.baddbmm(weights.mT.float(), steps).view_as(fit.gradients),
        rounds=fit.rounds + 1,
        surprise=(weights * missed).mean((1, 2)).float(),
    )


def _leads(scores: Tensor, classes: Tensor) -> Tensor:
    """Each rival's logit less the first class's: [N, k, K] to [N, k, R]."""
    logits = scores.take_along_dim(classes.unsqueeze(1), 2)
    return logits[..., 1:] - logits[..., :1]


def _rival_weights(slope: Tensor, classes: Tensor) -> Tensor:
    """A slope in the logits [N, K] as one in the leads. The fitted rivals stand in for the rest."""
    weights = slope.gather(1, classes)
    return weights[:, 1:] - weights.sum(1, keepdim=True) / (classes.shape[1] - 1)


def _furthest(gradients: Tensor, clean: Tensor, threat: Threat) -> Tensor:
    """The image in the threat that goes furthest along each of the gradients [N, R, C, H, W]."""
    starts, change = clean.repeat_interleave(gradients.shape[1], 0), gradients.flatten(0, 1)
    for _ in range(1 + isinstance(threat, L2)):  # what clipping took is spent elsewhere
        moves = threat.project(starts.add(threat.steepest(change), alpha=threat.epsilon), starts)
        change = moves - starts
    return moves.view(gradients.shape)


def _check_directions(directions: Any, clean: Tensor, basis: Basis) -> None:
    shape = directions.shape if isinstance(directions, Tensor) else torch.Size()
    if shape[:1] + shape[2:] != clean.shape or not shape[1]:
        wanted = ", ".join(map(str, [len(clean), "k", *clean.shape[1:]]))
        raise ContractError(
            f"its basis {type(basis).__name__} returned directions of shape {list(shape)}. "
            f"Return a tensor [{wanted}], and the memory."
        )
