"""Nearest: `Auto` at a radius just under each image's nearest example, which falls with it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from lightning_bandits.core.ledger import Counts
from lightning_bandits.core.losses import LossName
from lightning_bandits.core.oracle import Oracle
from lightning_bandits.core.rng import Rng
from lightning_bandits.core.rows import Sparse, put, take
from lightning_bandits.core.search import Search
from lightning_bandits.core.threats import Threat
from lightning_bandits.methods.auto import Auto
from lightning_bandits.methods.nearest.base import Shrinker
from lightning_bandits.methods.nearest.geometry import resized
from lightning_bandits.methods.nearest.line import Best, try_line
from lightning_bandits.methods.nearest.rungs import moved, radii
from lightning_bandits.methods.nearest.starts import COARSE, Known
from lightning_bandits.surrogates.ensemble import Ensemble

SOONEST, SPACING = 16, 1.15  # the least queries between searches along lines; their least ratio
DOUBLINGS = 16  # of the largest radius that Auto is given, over the whole budget
DEPTH = 8  # the most by which that is below the nearest example, besides those doublings
_FIRST = 0x0F0F_0F0F_0F0F_0F0F  # gives Auto's start a random stream of its own


class Ladder(NamedTuple):
    rungs: dict[str, Sparse]  # by a radius's number: `Auto`'s state, for the rows that work there
    due: Tensor  # [N]: the queries at which the lines are searched next


@dataclass(frozen=True)
class Nearest(Shrinker[Ladder]):
    """Our black-box search for each image's nearest adversarial example.

    Args:
        guide: The attack that finds the directions, with any surrogates.
        known: The examples to start from.
        budget: The run's. The search uses all of it.
        epsilon: A radius of about the size to expect.
        loss: The guide's.
    """

    guide: Auto
    known: Known
    budget: int
    epsilon: float
    loss: LossName | None = None

    needs_scores: ClassVar[bool] = False

    @property
    def ensemble(self) -> Ensemble | None:
        return self.guide.ensemble

    def resolve(self, threat: Threat, targeted: bool) -> Self:
        loss = self.guide.resolve(threat, targeted).loss
        return super().resolve(threat, targeted).with_defaults(loss=loss)

    def footprint(self, shape: Sequence[int]) -> int:
        return Auto().footprint(shape)

    def begin(self, oracle: Oracle, threat: Threat) -> Ladder:
        nobody = Sparse(np.zeros(len(oracle.clean), bool))
        rungs = {str(rung): nobody for rung in range(len(radii(threat, oracle.level)))}
        return Ladder(rungs, torch.full_like(oracle.goal.labels, SOONEST))

    def advance(
        self, inner: Ladder, best: Best, rows: Tensor, search: Search, threat: Threat, rng: Rng
    ) -> tuple[Ladder, Best]:
        sizes, rungs = radii(threat, search.level), dict(inner.rungs)
        wanted = self._rungs(best, sizes, search)
        wanted = np.where((rows & ~search.over()).numpy(force=True), wanted, -1)
        self._climb(rungs, wanted, sizes, search, threat, rng)
        for rung in np.unique(wanted[wanted >= 0]):
            index, smaller = np.flatnonzero(wanted == rung), resized(threat, sizes[rung])
            held = rungs[str(rung)]
            state = held.values if len(index) == held.held.sum() else held[index].values
            with search.under(smaller) as under, under.only(index) as part:
                state = self.guide.step(state, part, smaller, Rng(rng.only(index).keys))
            rungs[str(rung)] = held.with_rows(index, _everywhere(index, state))

        best, inner = best.with_sightings(search), inner._replace(rungs=rungs)
        if search.level:  # no 8-bit image is nearer
            search.give_up(best.distance <= 1.001 * search.level)
        if not (due := rows & (search.used() >= inner.due)).any():
            return inner, best
        sighted, _ = search.nearer(best.image, best.distance)
        if search.randomised:
            search.forget(due)
        for lead in (*self.leads(inner, search.clean), sighted):
            best = try_line(best, lead, due, COARSE, search, threat)
        later = (search.used() + SOONEST).maximum((search.used() * SPACING).long())
        return inner._replace(due=later.where(due, inner.due)), best

    def leads(self, inner: Ladder, clean: Tensor) -> list[Tensor]:
        """The best image of each of `Auto`'s arms, or the clean one where it has had no turn."""
        found = []
        for arm, field in (("fit", "move"), ("boundary", "image"), ("search", "image")):
            images = clean
            for rung in (rung for rung in inner.rungs.values() if rung.values is not None):
                rows, standing = np.flatnonzero(rung.held), rung.values.progress.arms[arm]
                images = put(images, rows, standing.read(field, take(clean, rows)))
            found.append(images)
        return found

    def _rungs(self, best: Best, sizes: list[float], search: Search) -> Counts:
        """For each row, the largest radius that holds no example.

        An early example may be very far, and what `Auto` learnt out there would mislead it. So the
        radius is also held under a ceiling, which starts near `epsilon` and rises.
        """
        distances, used = best.distance.numpy(force=True), search.used().numpy(force=True)
        ceiling = np.maximum(np.nan_to_num(distances, posinf=0) / DEPTH, self.epsilon or sizes[-1])
        ceiling *= 2.0 ** (1 + used * DOUBLINGS // self.budget)
        limit = np.minimum(distances * (1 - COARSE), ceiling)
        return (np.array(sizes) > limit[:, None]).sum(1).clip(max=len(sizes) - 1)

    def _climb(
        self,
        rungs: dict[str, Sparse],
        wanted: Counts,
        sizes: list[float],
        search: Search,
        threat: Threat,
        rng: Rng,
    ) -> None:
        """Moves each row's state to the rung that is `wanted`, or starts it there."""
        now = np.full_like(wanted, -1)
        for rung, states in enumerate(rungs.values()):
            now[states.held] = rung
        moving = (wanted >= 0) & (wanted != now)
        for old, new in sorted(set(zip(now[moving], wanted[moving], strict=True))):
            index = np.flatnonzero((now == old) & (wanted == new))
            smaller = resized(threat, sizes[new])
            with search.under(smaller) as under, under.only(index) as part:
                if old < 0:
                    state = self.guide.init(part, smaller, Rng(rng.only(index).keys ^ _FIRST))
                else:
                    left = rungs[str(old)]
                    state = moved(left[index].values, sizes[new] / sizes[old], part, smaller)
                    rungs[str(old)] = left.with_rows(index, Sparse(np.zeros(len(index), bool)))
            rungs[str(new)] = rungs[str(new)].with_rows(index, _everywhere(index, state))


def _everywhere(index: Counts, state: object) -> Sparse:
    return Sparse(np.ones(len(index), bool), state)
