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
from lightning_bandits.methods.linearity import Linearity, probe_linearity
from lightning_bandits.methods.surrogate import Surrogate
from lightning_bandits.methods.texture import Texture
from lightning_bandits.priors.surrogates.ensemble import Ensemble, Surrogates
from lightning_bandits.priors.transfer import SurrogateBasis

# With d pixel values, the fit needs some √d queries to be of use.
FIRST_TEST = 1 / 3  # the search's queries before it, over √d; each later test waits 4 times as long
HEAD_START = 4  # the fit's queries before its loss is compared with the search's, over √d
ANYWAY = 1 / 10  # the search's queries, over d, after which the fit starts on any victim
BEHIND = 1 / 8  # the queries of the attack with the lower loss, over the other's


class Search(NamedTuple):
    state: Any
    keys: Tensor  # of its own draws, so that it makes the same queries as it would alone
    queries: Tensor  # [N]


class State(NamedTuple):
    image: Tensor
    loss: Tensor
    search: Search
    fit: linear_fit.State
    linearity: Linearity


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
        return None if self.surrogates in (None, [], ()) else Ensemble(self.surrogates or ())

    def resolve(self, threat: Threat, targeted: bool) -> Self:
        self.require_threat(threat, Linf, L2)
        return self.with_defaults(loss="cross_entropy" if targeted else "margin")

    def init(self, oracle: Oracle, threat: Threat, rng: Rng) -> State:
        opening, fit = (
            self._search(threat).init(oracle, threat, rng),
            self._fit.init(oracle, threat, rng),
        )
        search = Search(opening, rng.next_keys(), fit.queries)
        return State(fit.image, fit.loss, search, fit, Linearity.unknown(oracle.clean))

    def step(self, state: State, oracle: Oracle, threat: Threat, rng: Rng) -> State:
        values = oracle.clean[0].numel()
        testing = _is_test_due(state, values)
        fitting = ~testing & _is_fits_turn(state, values)
        linearity = step_rows(testing, probe_linearity, state.linearity, oracle, threat, rng)
        fit = step_rows(fitting, self._fit.step, state.fit, oracle, threat, rng)
        search = step_rows(
            ~(testing | fitting), self._step_search, state.search, oracle, threat, rng
        )
        image = blend(fit.loss > search.state.loss, fit.image, search.state.image)
        return State(image, torch.maximum(fit.loss, search.state.loss), search, fit, linearity)

    def _step_search(self, search: Search, oracle: Oracle, threat: Threat, _: Rng) -> Search:
        rng = Rng(search.keys, search.keys.device)
        state = self._search(threat).step(search.state, oracle, threat, rng)
        return Search(state, rng.next_keys(), search.queries + 1)

    def _search(self, threat: Threat) -> Method:
        method = Surrogate(cast(Surrogates, self.ensemble)) if self.ensemble else Texture()
        return method.resolve(threat, targeted=False)  # the oracle holds the goal and the loss

    @cached_property
    def _fit(self) -> LinearFit:
        guided = self.ensemble and SurrogateBasis(cast(Surrogates, self.ensemble))
        return LinearFit(guided) if guided else LinearFit()


def _is_test_due(state: State, values: int) -> Tensor:
    """Until two tests find the victim linear. The first to do so is repeated at once."""
    tests, linear = state.linearity.tests, state.linearity.linear
    waited = state.search.queries >= max(FIRST_TEST * values**0.5, Texture.opening) * 4.0**tests
    return torch.where(linear, tests < 2, waited)


def _is_fits_turn(state: State, values: int) -> Tensor:
    """The attack with the higher loss gets most queries, once the fit has had its start."""
    fitted, searched = state.fit.queries, state.search.queries
    started = state.linearity.linear | (searched > ANYWAY * values)
    owed = started & (fitted < HEAD_START * values**0.5 + BEHIND * searched)
    return torch.where(state.fit.loss > state.search.state.loss, searched > BEHIND * fitted, owed)
