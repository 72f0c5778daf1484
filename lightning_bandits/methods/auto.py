"""Auto: gives each image's queries to the attack that suits the victim there."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self, cast

import torch
from torch import Tensor

from lightning_bandits.core.losses import LossName
from lightning_bandits.core.method import Method
from lightning_bandits.core.oracle import Oracle
from lightning_bandits.core.rng import Rng
from lightning_bandits.core.rows import blend
from lightning_bandits.core.threats import L2, Linf, Threat
from lightning_bandits.methods import linear_fit
from lightning_bandits.methods.branching import step_rows
from lightning_bandits.methods.linear_fit import LinearFit
from lightning_bandits.methods.linearity import odd_and_even
from lightning_bandits.methods.surrogate import Surrogate
from lightning_bandits.methods.texture import Texture
from lightning_bandits.priors.surrogates.ensemble import Ensemble, Surrogates
from lightning_bandits.priors.transfer import SurrogateBasis
from lightning_bandits.priors.waves import Waves

FIRST_TEST = 16  # the search's queries before it; each later test comes at 4 times as many
LINEAR = 0.4  # the odd share of the energy above which a victim counts as linear
HEAD_START = 4  # the fit's queries on a linear victim, over the root of the number of pixel values
SMALL = 10  # on any victim, the fit starts once the search has had a query for so many pixel values
BEHIND = 1 / 8  # the queries of the attack that is behind, over the other's


class State(NamedTuple):
    image: Tensor
    loss: Tensor
    search: Any
    searched: Tensor  # [N]: its queries
    fit: linear_fit.State
    next_test: Tensor  # [N]: at that many of the search's queries
    energies: Tensor  # [N, 2]: the odd and the even, over all tests


@dataclass(frozen=True)
class Auto(Method[State]):
    """Our best attack for whatever victim it meets: a random search, a linear fit, or both.

    Args:
        surrogates: White-box models to guide both, by timm name, if you have any.
        loss: The margin, or cross-entropy if targeted.
    """

    surrogates: Surrogates | None = None
    loss: LossName | None = None

    @cached_property
    def ensemble(self) -> Ensemble | None:
        none = self.surrogates is None or self.surrogates in ([], ())
        return None if none else Ensemble(cast(Surrogates, self.surrogates))

    @cached_property
    def _attacks(self) -> tuple[Method, LinearFit]:
        if self.ensemble is None:
            return Texture(), LinearFit(Waves())
        shared = cast(Surrogates, self.ensemble)
        return Surrogate(shared), LinearFit(SurrogateBasis(shared))

    def resolve(self, threat: Threat, targeted: bool) -> Self:
        self.require_threat(threat, Linf, L2)
        return self.with_defaults(loss="cross_entropy" if targeted else "margin")

    def init(self, oracle: Oracle, threat: Threat, rng: Rng) -> State:
        search, fit = (
            self._search(threat).init(oracle, threat, rng),
            self._attacks[1].init(oracle, threat, rng),
        )
        energies = fit.loss.new_zeros(len(fit.loss), 2)
        return State(
            fit.image, fit.loss, search, fit.queries, fit, fit.queries + FIRST_TEST, energies
        )

    def step(self, state: State, oracle: Oracle, threat: Threat, rng: Rng) -> State:
        testing = state.searched == state.next_test
        fitting = ~testing & _is_fits_turn(state, oracle.clean[0].numel())
        searching = ~testing & ~fitting
        energies = step_rows(testing, _test, state.energies, oracle, threat, rng)
        fit = step_rows(fitting, self._attacks[1].step, state.fit, oracle, threat, rng)
        search = step_rows(searching, self._search(threat).step, state.search, oracle, threat, rng)
        return State(
            blend(fit.loss > search.loss, fit.image, search.image),
            torch.maximum(fit.loss, search.loss),
            search,
            state.searched + searching,
            fit,
            torch.where(testing, 4 * state.next_test, state.next_test),
            energies,
        )

    def _search(self, threat: Threat) -> Method:
        return self._attacks[0].resolve(threat, targeted=False)  # the oracle holds the goal


def _test(energies: Tensor, oracle: Oracle, threat: Threat, rng: Rng) -> Tensor:
    return energies + odd_and_even(oracle, threat, rng)


def _is_fits_turn(state: State, pixels: int) -> Tensor:
    """The attack with the higher loss gets most queries, once the fit has had its start."""
    odd, even = state.energies.unbind(1)
    starts = (odd > LINEAR * (odd + even)) | (state.searched * SMALL > pixels)
    fitted, searched = state.fit.queries, state.searched
    ahead = state.fit.loss > state.search.loss
    behind = starts & (fitted < HEAD_START * pixels**0.5 + BEHIND * searched)
    return torch.where(ahead, searched > BEHIND * fitted, behind)
