"""Keeps a batch of unfinished images in flight, and retires each the moment that it ends."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_bandits.core.losses import Goal
from lightning_bandits.core.method import Method, State
from lightning_bandits.core.oracle import Ledger, Oracle
from lightning_bandits.core.outcomes import Outcome, conclude, screen
from lightning_bandits.core.rng import Rng
from lightning_bandits.core.rows import join, take
from lightning_bandits.core.rules import Rules
from lightning_bandits.core.scores import Scorer
from lightning_bandits.core.targets import TargetRule, choose_targets, require_classes

REPEATS = 5  # that a success on a randomised victim must survive


class Step(NamedTuple):
    """The images in flight after a step, for observers. Valid until the next step."""

    ids: list[str]
    counted: Tensor  # queries so far, as the run counts them
    sent: int  # queries in this step, over all rows
    ledger: Ledger
    origin: Tensor  # the iterates before the step
    state: State


class Engine:
    """Attacks images as they are fed in.

    `auditor`, the plain form of the victim, makes the clean prediction and rechecks each success,
    with passes that aren't counted.
    """

    def __init__(
        self,
        scorer: Scorer,
        method: Method,
        rules: Rules,
        seed: int,
        batch_size: int,
        auditor: Scorer | None = None,
        on_step: Callable[[Step], None] | None = None,
    ) -> None:
        self.scorer, self.method, self.rules = scorer, method, rules
        self.seed, self.batch_size = seed, batch_size
        self.auditor, self.on_step = auditor, on_step
        self._ids: list[str] = []
        self._generators: list[torch.Generator] = []
        self._ledger: Ledger
        self._state: State

    def feed(
        self,
        ids: Sequence[str],
        images: Tensor,
        labels: Tensor,
        targets: Tensor | TargetRule | None,
    ) -> Iterator[Outcome]:
        """Steps until all these images are in flight. A label of -1 stands for the prediction."""
        scores = (self.auditor or self.scorer)(images)
        labels = torch.where(labels < 0, scores.argmax(1), labels)
        require_classes(labels, scores.shape[1], "label")
        goal = Goal(labels, self._targets(ids, labels, scores, targets))
        ledger = Ledger.open(images, scores, goal)
        waiting = []
        for row, outcome in enumerate(screen(ids, ledger)):
            if outcome is None:
                waiting.append(row)
            else:
                yield outcome
        while waiting:
            room = self.batch_size - len(self._ids)
            if room:
                rows, waiting = waiting[:room], waiting[room:]
                index = torch.tensor(rows, device=images.device)
                self._admit([ids[row] for row in rows], take(ledger, index))
            else:
                yield from self._step()

    def drain(self) -> Iterator[Outcome]:
        """Steps until no image is in flight."""
        while self._ids:
            yield from self._step()

    def _targets(
        self, ids: Sequence[str], labels: Tensor, scores: Tensor, rule: Tensor | TargetRule | None
    ) -> Tensor | None:
        if isinstance(rule, Tensor):
            require_classes(rule, scores.shape[1], "target")
            return rule
        return choose_targets(rule, ids, labels, scores, self.seed) if rule else None

    def _admit(self, ids: list[str], ledger: Ledger) -> None:
        rng = Rng.for_images(self.seed, ids, ledger.clean.device)
        with torch.no_grad():
            oracle = Oracle(self.scorer, self.rules, ledger)
            state = self.method.init(oracle, self.rules.threat, rng)
        if self._ids:
            ledger, state = join(self._ledger, ledger), join(self._state, state)
        self._ledger, self._state = ledger, state
        self._ids = self._ids + ids
        self._generators = self._generators + rng.generators

    def _step(self) -> list[Outcome]:
        ledger, origin, before = self._ledger, self._state.image, self.scorer.passes
        oracle = Oracle(self.scorer, self.rules, ledger)
        rng = Rng(self._generators, ledger.clean.device)
        with torch.no_grad():
            self._state = self.method.step(self._state, oracle, self.rules.threat, rng)
        self._confirm(oracle)
        if self.on_step:
            counted = ledger.queries if self.rules.count == "all" else ledger.probe_queries
            sent = self.scorer.passes - before
            self.on_step(Step(self._ids, counted, sent, ledger, origin, self._state))
        return self._retire((ledger.found | ledger.spent | ledger.broken).tolist())

    def _confirm(self, oracle: Oracle) -> None:
        """Withdraws the successes that don't hold; their attacks go on."""
        ledger = self._ledger
        if self.scorer.randomised:
            for _ in range(REPEATS):
                holding = ledger.found.clone()
                ledger.found.zero_()  # the oracle finds it again if the repeat fools too
                oracle.query(ledger.example, holding)
        elif self.auditor and len(index := ledger.found.nonzero()[:, 0]):
            scores = self.auditor(ledger.example[index])
            ledger.found[index] = take(ledger.goal, index).met(scores)
            ledger.prediction[index] = scores.argmax(1)

    def _retire(self, ended: list[bool]) -> list[Outcome]:
        if not any(ended):
            return []
        device = self._ledger.clean.device
        gone = [row for row, end in enumerate(ended) if end]
        kept = [row for row, end in enumerate(ended) if not end]
        ledger = take(self._ledger, torch.tensor(gone, device=device))
        outcomes = conclude([self._ids[row] for row in gone], ledger, self.rules, self.auditor)
        index = torch.tensor(kept, dtype=torch.long, device=device)
        self._ledger, self._state = take(self._ledger, index), take(self._state, index)
        self._ids = [self._ids[row] for row in kept]
        self._generators = [self._generators[row] for row in kept]
        return outcomes
