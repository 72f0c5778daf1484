"""The two attacks from labels alone, for victims whose scores are of little use."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_bandits.core.ledger import Flags
from lightning_bandits.core.method import Method
from lightning_bandits.core.oracle import Oracle
from lightning_bandits.core.rng import Rng
from lightning_bandits.core.rows import blend
from lightning_bandits.core.threats import Threat
from lightning_bandits.methods import label_fit
from lightning_bandits.methods.auto.arms.base import BEHIND, Arm
from lightning_bandits.methods.auto.outlook import Outlook
from lightning_bandits.methods.auto.progress import Progress, Standing
from lightning_bandits.methods.label_texture import LabelTexture

WALK_FIRST = 1 / 128  # the walk's queries before the fit begins, over the number of pixel values
FIT_FIRST = 80  # the fit's queries before it is compared with the walk
# On robust models, each one's radius falls as about this power of its queries.
WALK_RATE, FIT_RATE = 0.2, 0.37
CLEARLY = 0.75  # the walk leads below this share of the fit's radius, as an early fit is erratic
HORIZON = 1000  # the least queries at which their radii are compared
SATURATED = 1 / 3  # the share of pixels at 0 or 1 from which the fit's probes are mostly clipped
FAR_BEHIND = 1 / 24  # the queries of an arm that has next to no chance, over the leader's
WALK_TRIAL = 32  # the walk's queries before its radius says how far it has to go
FORESIGHT = 4  # it is on course if it would reach the threat in so many times the queries spent


class Walk(Arm):
    """`LabelTexture`, from where the search's opening left off."""

    name = "walk"

    def method(self, threat: Threat) -> Method:
        return LabelTexture()

    def share(self, outlook: Outlook, oracle: Oracle) -> np.ndarray:
        return _share(self.name, _walk_is_next(outlook, oracle), outlook, oracle)

    def gauges(self, standing: Standing, oracle: Oracle) -> dict[str, Tensor]:
        return {"radius": standing.read("radius", torch.zeros_like(standing.shake))}

    def init(self, progress: Progress, oracle: Oracle, threat: Threat, rng: Rng) -> Any:
        if not (oracle.feedback.labels or oracle.feedback.cut_down):
            oracle.note("motionless", progress.facts["blind"])  # beyond the threat they may move
        return super().init(progress, oracle, threat, rng).past_opening()


class BoundaryFit(Arm):
    """`LabelFit`, which first tries the best change that the scores have led to."""

    name = "boundary"

    def method(self, threat: Threat) -> Method:
        return label_fit.LabelFit()

    def share(self, outlook: Outlook, oracle: Oracle) -> np.ndarray:
        return _share(self.name, ~_walk_is_next(outlook, oracle), outlook, oracle)

    def gauges(self, standing: Standing, oracle: Oracle) -> dict[str, Tensor]:
        clean, unknown = oracle.clean, torch.zeros_like(standing.shake)
        return {
            "distance": standing.read("distance", unknown),
            "noise": standing.read("noise", unknown),
            "saturated": ((clean == 0) | (clean == 1)).flatten(1).float().mean(1),
        }

    def init(self, progress: Progress, oracle: Oracle, threat: Threat, rng: Rng) -> Any:
        clean = oracle.clean
        hint = blend(progress.facts["blind"], clean, progress.best_move(clean))
        state = super().init(progress, oracle, threat, rng)
        return state._replace(start=state.start._replace(change=hint - clean))

    def spent(self, before: Tensor, state: Any) -> Tensor:
        return state.queries


def _share(name: str, is_next: Flags, outlook: Outlook, oracle: Oracle) -> np.ndarray:
    """All queries if the scores tell nothing, nearly all if they are lost, and half if in doubt."""
    facts, searched = outlook.facts, outlook.queries("search")
    partly = ~facts["linear"] & (facts["gated"] | (facts["rough"] & facts["sharp"]))
    lost = np.where(_walk_is_off_course(outlook, oracle), BEHIND, 1 / FAR_BEHIND)
    both = np.where(facts["lost"], lost, partly) * searched
    certain = facts["blind"] | (facts["lost"] & (facts["scrambled"] | facts["coarse"]))
    other = outlook.queries("walk") + outlook.queries("boundary") - outlook.queries(name)
    if oracle.goal.targets is not None:  # few rays reach it, unless the victim is nearly linear
        both = np.where(facts["linear"], both, np.minimum(both, searched))
        certain = certain & facts["linear"]
    return np.where(is_next, np.maximum(np.where(certain, np.inf, both) - other, 0), 0)


def _in_opening(outlook: Outlook, oracle: Oracle) -> Flags:
    length = WALK_FIRST * oracle.clean.shape[1:].numel()
    return ~outlook.facts["linear"] & (outlook.queries("walk") < length)


def _radius_at(horizon: np.ndarray, outlook: Outlook) -> np.ndarray:
    """Where the walk would be after so many queries, over epsilon."""
    return outlook.gauge("radius") * (outlook.queries("walk") / horizon) ** WALK_RATE


def _walk_is_off_course(outlook: Outlook, oracle: Oracle) -> Flags:
    """At a small epsilon an undefended network can stall the search, and labels can't help there.

    The search then needs its queries back. If the scores do mislead, that delays the walk by at
    most 1 / `FORESIGHT` of the queries that it is expected to need.
    """
    if not (tried := outlook.queries("walk") >= WALK_TRIAL).any():
        return tried
    horizon = (FORESIGHT * outlook.spent()).clip(min=HORIZON)
    return tried & _in_opening(outlook, oracle) & (_radius_at(horizon, outlook) > 1)


def _walk_is_next(outlook: Outlook, oracle: Oracle) -> Flags:
    """Each has a head start. Then the one whose boundary is on course to be nearer leads."""
    walked, fitted = outlook.queries("walk"), outlook.queries("boundary")
    if oracle.goal.targets is not None:  # the walk takes none
        return np.zeros(len(walked), bool)
    opening = _in_opening(outlook, oracle)
    if not (compared := fitted >= FIT_FIRST).any():
        return opening
    horizon = np.maximum(walked, fitted).clip(min=HORIZON)
    walk = _radius_at(horizon, outlook)
    fit = np.where(compared, outlook.gauge("distance"), 0) * (fitted / horizon) ** FIT_RATE
    leads = (outlook.gauge("saturated") > SATURATED) | ((walk > 0) & (walk < CLEARLY * fit))
    return opening | (compared & (walked < fitted * np.where(leads, 1 / FAR_BEHIND, FAR_BEHIND)))
