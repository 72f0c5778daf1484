"""The stages of an evaluation, for the command and the function alike."""

import logging
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from torch import Tensor

from lightning_bandits.core.judge.cautions import Caution
from lightning_bandits.core.threats import Threat, as_written
from lightning_bandits.evaluation import forecast
from lightning_bandits.evaluation.figures import masked, masking
from lightning_bandits.evaluation.results import (
    Kind,
    Result,
    Results,
    left_for,
    of_kind,
    search_name,
    worst_case,
)
from lightning_bandits.evaluation.shelf import Shelf, Stored
from lightning_bandits.methods.auto import Auto
from lightning_bandits.methods.nearest import WHITE_BOX_BUDGET, Nearest, NearestPGD, widest
from lightning_bandits.runs.records import ATTACKED, Record, survivors
from lightning_bandits.runs.totals import Totals
from lightning_bandits.session import Session
from lightning_bandits.settings import Attack

log = logging.getLogger(__name__)


class Found(NamedTuple):
    """By one attack."""

    records: Sequence[Record]
    cautions: Sequence[Caution]
    randomised: bool  # whether the victim was judged as a random one
    examples: Mapping[str, Tensor]


class Bench(Protocol):
    """Where the stages run: on tensors in memory, or into run folders on any number of devices."""

    @property
    def session(self) -> Session:
        """The one victim of the whole evaluation."""

    def attack(self, stage: "Stage", left: tuple[str, Sequence[str]] | None = None) -> Found:
        """Runs the stage's attack on every image, or on the ids `left` by the stage so named."""

    def stored(self, names: Iterable[str]) -> Iterator[Stored]:
        """What those of these stages that have run have found."""

    def probe(self, threat: Threat, labels: Mapping[str, int]) -> Sequence[Record]:
        """The forecast's records of the images with these ids. No image is probed twice."""


class Stage(Protocol):
    @property
    def name(self) -> str:
        """Unique in an evaluation. It also names the stage's folder."""

    @property
    def title(self) -> str:
        """A few words for its progress bar."""

    def attack_on(self, bench: Bench) -> Attack:
        """Every rank builds it alike."""

    def run(self, bench: Bench, earlier: Results) -> Result | None:
        """None if the stage doesn't apply to this victim."""


@dataclass(frozen=True)
class Attacking:
    """One kind of attack at one radius, on the images that its earlier stages have left."""

    name: str
    attack: Attack
    kind: Kind
    below: str | None  # the stage whose survivors those are among

    @property
    def title(self) -> str:
        kind = self.kind.replace("_", "-").capitalize()
        return f"{kind} at {as_written(self.attack.rules.threat.epsilon)}"

    def attack_on(self, bench: Bench) -> Attack:
        return self.attack

    def run(self, bench: Bench, earlier: Results) -> Result | None:
        if self.kind == "white_box" and not bench.session.has_gradients():
            return None
        epsilon, budget = self.attack.rules.threat.epsilon, self.attack.rules.budget
        if (ids := left_for(earlier, self.kind, epsilon)) == []:
            return Result(self.kind, epsilon, budget)
        words = "replay" if self.kind == "replay" else f"{self.kind.replace('_', '-')} attack"
        again = any(result.epsilon == epsilon for result in of_kind(earlier, self.kind))
        more = f", again for the survivors, with {budget:,} queries" * again
        log.info("\nThe %s at epsilon %s%s", words, as_written(epsilon), more)
        left = (self.below, ids) if self.below and ids else None
        return Result(self.kind, epsilon, budget, *bench.attack(self, left))


@dataclass(frozen=True)
class Shrinking:
    """Looks for each image's nearest example, from those that the stages `before` have found.

    It does without the black-box search where a white-box one has sound gradients. A search
    that is `stored` already always counts, since its examples stand.
    """

    attack: Attack  # the black-box one
    white_box: bool
    before: Sequence[str]
    scale: float  # a radius of about the size to expect
    stored: bool
    title = "Smallest epsilon"

    @property
    def budget(self) -> int:
        return WHITE_BOX_BUDGET if self.white_box else self.attack.rules.budget

    @property
    def name(self) -> str:
        return search_name(self.white_box, self.budget)

    def attack_on(self, bench: Bench) -> Attack:
        own, known = self.attack.rules.threat, Shelf(lambda: bench.stored(self.before))
        assert isinstance(self.attack.method, Auto)
        method = (
            NearestPGD(known, budget=self.budget, epsilon=self.scale)
            if self.white_box
            else Nearest(self.attack.method, known, budget=self.budget, epsilon=self.scale)
        )
        threat = widest(own, bench.session.sample.shape[1:])
        return Attack.of(method, threat, self.budget, pixels=self.attack.pixels)

    def run(self, bench: Bench, earlier: Results) -> Result | None:
        has_gradients = bool(of_kind(earlier, "white_box"))
        sound = has_gradients and not masking(earlier, self.attack.rules.threat.epsilon)
        if not (has_gradients if self.white_box else self.stored or not sound):
            return None
        means = "gradients" if self.white_box else "queries"
        log.info("\nThe smallest epsilon, with %s %s for each image", f"{self.budget:,}", means)
        return Result("smallest_epsilon", math.inf, self.budget, *bench.attack(self))


@dataclass(frozen=True)
class Forecasting:
    """Where no white-box attack ran: an estimate of what one would leave. It fools no image."""

    name: str
    attack: Attack
    wanted_white_box: bool
    title = "Forecast"

    def attack_on(self, bench: Bench) -> Attack:
        return self.attack

    def run(self, bench: Bench, earlier: Results) -> Result | None:
        if of_kind(earlier, "white_box"):
            return None
        session, threat = bench.session, self.attack.rules.threat
        flat = self.wanted_white_box and session.classifier.flat
        seen = "The victim's gradients are zero, so no white-box attack was run"
        result = Result("forecast", threat.epsilon, cautions=[masked(seen)] if flat else [])
        attacks = of_kind(earlier, "black_box")
        if any(c["code"] == "misleading_scores" for attack in attacks for c in attack.cautions):
            return result._replace(withheld="the scores mislead")
        if reason := forecast.cannot_probe(session, self.attack):
            return result._replace(withheld=reason)
        if Totals(record for attack in attacks for record in attack.records).rejection_rates():
            return result._replace(withheld=forecast.REJECTS)
        if not (correct := labels_to_probe(earlier)):
            return result._replace(withheld="no image was attacked")
        return estimated(result, bench.probe(threat, correct), earlier)


def labels_to_probe(results: Results) -> dict[str, int]:
    """Those of the correctly classified images, by id."""
    records = of_kind(results, "black_box")[0].records
    return {record["id"]: record["label"] for record in records if record["status"] in ATTACKED}


def estimated(result: Result, probes: Sequence[Record], attacks: Results) -> Result:
    """A forecast's `result`, with what the `probes` say of the images that the attacks left."""
    result = result._replace(probes=sum(probe["queries"] for probe in probes))
    if isinstance(left := forecast.forecast(probes, result.epsilon), str):
        return result._replace(withheld=left)
    records = worst_case(attacks, result.epsilon)
    share = len(left & set(survivors(records))) / max(Totals(records).decided, 1)
    return result._replace(estimate=share)
