"""The gradient fit, for victims that are nearly linear, as robust models are."""

import numpy as np
import torch
from torch import Tensor

from lightning_bandits.core.ledger import Flags
from lightning_bandits.core.method import Method
from lightning_bandits.core.oracle import Oracle
from lightning_bandits.core.rows import to_device
from lightning_bandits.core.threats import Threat
from lightning_bandits.methods.auto.arms.base import BEHIND, Arm
from lightning_bandits.methods.auto.outlook import Outlook
from lightning_bandits.methods.auto.progress import Standing
from lightning_bandits.methods.linear_fit.blocks import LARGEST, block_span
from lightning_bandits.methods.linear_fit.method import LinearFit, State
from lightning_bandits.priors.basis import Basis
from lightning_bandits.priors.transfer import SurrogateBasis
from lightning_bandits.priors.waves import Waves

# With d pixel values, the fit needs some √d queries to be of use.
HEAD_START = 4  # its queries before its loss is compared with the search's, over √d
ANYWAY = 1 / 10  # the search's queries, over d, after which the fit starts on any victim
TRIAL = 48  # with large probes, its queries on any small image
ROUGH_PROBE = 0.6  # the size of its probes, where noise or rounding drowns small ones


class Fit(Arm):
    """`LinearFit`, where the scores are smooth and honest."""

    name = "fit"
    reacts_to = "backwards"

    @property
    def basis(self) -> Basis:
        return Waves() if self.surrogates is None else SurrogateBasis(self.surrogates)

    def method(self, threat: Threat) -> Method:
        return LinearFit(self.basis, blocks=True)

    def share(self, outlook: Outlook, oracle: Oracle) -> np.ndarray:
        facts, leads = outlook.facts, outlook.loss("fit") > outlook.loss("search")
        # On a small image the fit gains fast until its blocks end, so while it leads it keeps all.
        share = np.maximum(self._usual(leads, outlook, oracle), leads * block_span(oracle).stop)
        return share * ~(facts["misled"] | facts["rough"] | facts["watched"] | facts["lost"])

    def gauges(self, standing: Standing, oracle: Oracle) -> dict[str, Tensor]:
        return {"ties": standing.read("ties", torch.zeros_like(standing.shake))}

    def spent(self, before: Tensor, state: State) -> Tensor:
        return to_device(state.queries, before.device)

    def react(self, state: State, oracle: Oracle) -> State:
        return state.turned_round(oracle.clean)

    def _usual(self, leads: Flags, outlook: Outlook, oracle: Oracle) -> np.ndarray:
        """Most queries where it `leads`. Elsewhere a head start and then a few, once it starts."""
        facts, searched = outlook.facts, outlook.queries("search")
        values, start = oracle.clean.shape[1:].numel(), head_start(oracle)
        if values > LARGEST and self.surrogates is None:  # a guided search has had its own
            # So long a start can take a whole budget, and at a small epsilon an ordinary network
            # just passes for linear. So the less linear it is, the slower the start is paid out.
            pace = facts["odd"] / facts["even"].clip(min=1e-30) - 1
            start = (pace * searched).clip(0, start)
        started = facts["linear"] | (searched > ANYWAY * values)
        return np.where(leads, searched / BEHIND, started * (start + BEHIND * searched))


class RoughFit(Fit):
    """The same fit with large probes, where noise drowns small ones or a detector rejects them."""

    def method(self, threat: Threat) -> Method:
        return LinearFit(self.basis, probe=ROUGH_PROBE, flips=False)

    def share(self, outlook: Outlook, oracle: Oracle) -> np.ndarray:
        # Noise favours the search's loss, which is the best of many answers.
        facts = outlook.facts
        leads = facts["linear"] | (outlook.loss("fit") > outlook.loss("search"))
        small = block_span(oracle).stop
        share = np.maximum(
            self._usual(leads, outlook, oracle), np.where(leads, small, min(small, TRIAL))
        )
        return share * ((facts["rough"] | facts["watched"]) & ~facts["lost"])


def head_start(oracle: Oracle) -> float:
    return HEAD_START * oracle.clean.shape[1:].numel() ** 0.5
