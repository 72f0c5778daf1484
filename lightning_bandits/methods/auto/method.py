"""Auto: gives each image's queries to the attack that suits the victim there."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import compress
from typing import ClassVar, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from lightning_bandits.core.branching import step_rows
from lightning_bandits.core.ledger import Flags
from lightning_bandits.core.losses import LossName
from lightning_bandits.core.method import Method
from lightning_bandits.core.oracle import Correction, Oracle
from lightning_bandits.core.rng import Rng
from lightning_bandits.core.rows import Sparse, blend, put, take, to_device, to_host
from lightning_bandits.core.threats import L2, Linf, Threat
from lightning_bandits.methods.auto.answer_tests.base import AnswerTest
from lightning_bandits.methods.auto.answer_tests.blindness import Blindness
from lightning_bandits.methods.auto.answer_tests.honesty import Honesty
from lightning_bandits.methods.auto.answer_tests.linearity import Linearity
from lightning_bandits.methods.auto.answer_tests.sharpness import Sharpness
from lightning_bandits.methods.auto.answer_tests.smoothness import Smoothness
from lightning_bandits.methods.auto.answer_tests.trust import Trust
from lightning_bandits.methods.auto.answer_tests.vigilance import Vigilance
from lightning_bandits.methods.auto.arms.base import Arm
from lightning_bandits.methods.auto.arms.fit import Fit, RoughFit
from lightning_bandits.methods.auto.arms.labels import BoundaryFit, Walk
from lightning_bandits.methods.auto.arms.search import Search
from lightning_bandits.methods.auto.arms.unshaped_fit import UnshapedFit
from lightning_bandits.methods.auto.outlook import Outlook
from lightning_bandits.methods.auto.progress import Progress, Standing
from lightning_bandits.methods.evasion import FIRST_SHAKE
from lightning_bandits.methods.label_fit import LabelFit
from lightning_bandits.methods.linear_fit import LinearFit
from lightning_bandits.surrogates.ensemble import Ensemble, Surrogates


class State(NamedTuple):
    image: Tensor  # of the arm with the highest loss
    loss: Tensor
    progress: Progress


class Turn(NamedTuple):
    """What some rows do in a step."""

    taker: Arm | AnswerTest
    rows: Flags
    corrections: list[Correction]  # of the scores that it sees
    watched: bool  # a detector rejects near-duplicates


@dataclass(frozen=True)
class Auto(Method[State]):
    """Our best attack for whatever victim it meets, defended or not. It has nothing to tune.

    Args:
        surrogates: `public` for networks that we choose and download, or a list of white-box
            models, by timm name, with any classes. Unset: an attack from queries alone.
        loss: The margin, or cross-entropy if targeted.
    """

    surrogates: Surrogates | None = None
    loss: LossName | None = None

    revision: ClassVar[int] = 4
    needs_scores: ClassVar[bool] = False
    lets_rows_wait: ClassVar[bool] = True

    tests: ClassVar[tuple[AnswerTest, ...]] = (
        Vigilance(), Blindness(), Linearity(), Smoothness(), Sharpness(), Honesty(), Trust(),
    )  # fmt: skip
    arms: ClassVar[tuple[type[Arm], ...]] = (Search, Fit, RoughFit, UnshapedFit, Walk, BoundaryFit)

    def __post_init__(self) -> None:
        if self.surrogates in ([], ()):
            object.__setattr__(self, "surrogates", None)

    @cached_property
    def ensemble(self) -> Ensemble | None:
        return None if self.surrogates is None else Ensemble(self.surrogates, optional=True)

    @property
    def _arms(self) -> list[Arm]:
        """Made anew, since calibration may leave the ensemble empty."""
        return [kind(self.ensemble or None) for kind in self.arms]

    def resolve(self, threat: Threat, targeted: bool) -> Self:
        self.require_threat(threat, Linf, L2)
        return self.with_defaults(loss="cross_entropy" if targeted else "margin")

    def footprint(self, shape: Sequence[int]) -> int:
        fit = max(LinearFit().footprint(shape), LabelFit().footprint(shape))
        return super().footprint(shape) + fit  # the arms take turns, and all keep their states

    def init(self, oracle: Oracle, threat: Threat, rng: Rng) -> State:
        """The first arm starts now, and each of the others on its first turn."""
        loss, first = oracle.loss(oracle.clean_scores), self._arms[0]
        facts = {name: fact for test in self.tests for name, fact in test.unknown(loss).items()}
        if self.ensemble is not None and self.ensemble.calibration.unavailable:
            oracle.note("unguided", torch.ones_like(loss, dtype=torch.bool))
        shake, empty = torch.full_like(loss, FIRST_SHAKE).float(), Sparse(np.zeros(len(loss), bool))
        idle = Standing(torch.zeros_like(oracle.goal.labels), loss, shake, empty)
        progress = Progress(facts, {arm.name: idle for arm in self._arms})
        return _best(progress.with_arm(first.name, first.start(progress, oracle, threat, rng)))

    def step(self, state: State, oracle: Oracle, threat: Threat, rng: Rng) -> State:
        """Each row runs the first test that is due, or else the arm furthest behind its share."""
        progress, arms = state.progress, self._arms
        before = outlook = _outlook(progress, arms, oracle)
        for test in self.tests:
            outlook = outlook.with_facts(test.watch(outlook, oracle))
        turns = list(self._turns(outlook, arms, oracle))
        progress = _with_news(progress, before, outlook, np.any([turn.rows for turn in turns], 0))
        for turn in turns:
            if isinstance(turn.taker, AnswerTest):
                progress = self._run_test(turn.taker, turn, progress, oracle, threat, rng)
            else:
                progress = _pull_arm(turn.taker, turn, progress, oracle, threat, rng)
        return _best(progress)

    def estimate(self, state: State) -> Tensor | None:
        """The surrogates' guidance keeps one, and the other searches don't."""
        search = state.progress.arms[Search.name].state.values.search
        return search.guided.latent if self.ensemble else None

    def _turns(self, outlook: Outlook, arms: list[Arm], oracle: Oracle) -> Iterator[Turn]:
        """Groups the rows by who takes their turn, and by the corrections that they need.

        Where rows may wait, only one group goes on.
        """
        owed = [arm.share(outlook, oracle) - outlook.queries(arm.name) for arm in arms]
        takers, chosen = [*arms, *self.tests], np.argmax(owed, 0)  # a tie goes to the earlier arm
        for number, test in reversed(list(enumerate(self.tests, len(arms)))):
            if (due := test.due(outlook, oracle)) is not None:
                chosen[due] = number
        corrections = {fact: c for test in self.tests for fact, c in test.corrections.items()}
        needed = np.array([outlook.facts[fact] for fact in (*corrections, "watched")])
        groups = chosen + len(takers) * (2 ** np.arange(len(needed)) @ needed)
        for group in [oracle.waiting.call(groups)] if oracle.waiting else np.unique(groups):
            rows = groups == group
            row = rows.argmax()
            needs = [*compress(corrections.values(), needed[:, row])]
            yield Turn(takers[chosen[row]], rows, needs, bool(needed[-1, row]))

    def _run_test(
        self,
        test: AnswerTest,
        turn: Turn,
        progress: Progress,
        oracle: Oracle,
        threat: Threat,
        rng: Rng,
    ) -> Progress:
        """Stores what the test finds, notes its doubts, and lets the arms react."""
        rows = np.flatnonzero(turn.rows)
        with oracle.only(rows) as part, part.correcting(*turn.corrections):
            found = test.run(take(progress, rows), part, threat, rng.only(rows))
            (shown,) = to_host(found)
            for fact in test.cautions:
                part.note(fact, shown[fact])
        facts = put({name: progress.facts[name] for name in found}, rows, found)
        progress = progress.with_facts(facts)
        for arm in {arm.name: arm for arm in self._arms}.values():  # once for a shared state
            if arm.reacts_to in found:
                standing, told = progress.arms[arm.name], turn.rows.copy()
                told[rows] = shown[arm.reacts_to] & standing.state.held[rows]
                standing = step_rows(told, arm.take_news, standing, oracle, threat, rng)
                progress = progress.with_arm(arm.name, standing)
        return progress


def _outlook(progress: Progress, arms: list[Arm], oracle: Oracle) -> Outlook:
    gauges: dict[str, Tensor] = {}
    for name, arm in {arm.name: arm for arm in arms}.items():  # once for a shared state
        if progress.arms[name].state.values is not None:
            gauges |= arm.gauges(progress.arms[name], oracle)
    return Outlook.of(progress, gauges)


def _with_news(progress: Progress, before: Outlook, after: Outlook, rows: Flags) -> Progress:
    """Sends to the device the facts that have changed in the `rows`, which few steps do."""
    news = {}
    for name, old in before.facts.items():
        if (new := after.facts[name]) is not old and (new != old)[rows].any():
            merged = np.where(rows, new, old).astype(old.dtype)
            news[name] = to_device(merged, progress.facts[name].device)
    return progress.with_facts(news)


def _pull_arm(
    arm: Arm, turn: Turn, progress: Progress, oracle: Oracle, threat: Threat, rng: Rng
) -> Progress:
    """Gives the arm its turn, and first its state in the rows that have none."""
    standing = progress.arms[arm.name]
    if len(new := np.flatnonzero(turn.rows & ~standing.state.held)):
        with oracle.only(new) as part:
            # Other keys, so that the turn repeats no draw of the start.
            started = arm.start(take(progress, new), part, threat, Rng(~rng.keys).only(new))
        standing = put(standing, new, started)
    pull = partial(arm.take_turn, corrections=turn.corrections, watched=turn.watched)
    return progress.with_arm(arm.name, step_rows(turn.rows, pull, standing, oracle, threat, rng))


def _best(progress: Progress) -> State:
    first, *others = progress.arms.values()
    image, loss = first.state.values.image, first.loss
    for other in others:
        if other.state.held.any():
            image = blend(other.loss > loss, other.read("image", image), image)
            loss = loss.maximum(other.loss)
    return State(image, loss, progress)
