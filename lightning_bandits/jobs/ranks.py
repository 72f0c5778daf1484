"""Shares the images out over the ranks, and lets each rank know how the others fare.

Ranks end far apart, so after start-up they meet only in the run folder, never in a collective.
"""

import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from lightning.pytorch import LightningModule, Trainer

from lightning_bandits.callbacks.base import Observer
from lightning_bandits.core.engine import Step
from lightning_bandits.core.isolation import full_float32
from lightning_bandits.core.outcomes import Outcome
from lightning_bandits.data import ImageNetDataModule
from lightning_bandits.errors import InputError, RankError, TurnedRandom, explain
from lightning_bandits.jobs import signals
from lightning_bandits.module import AttackModule
from lightning_bandits.runs.attempts import Tally, read_tallies
from lightning_bandits.runs.fingerprints import StoredFingerprint
from lightning_bandits.runs.folder import Folder
from lightning_bandits.runs.locks import Locks

POLL = 0.5  # seconds between looks at the other ranks


class Plan(NamedTuple):
    """What rank 0 found in the run folder."""

    pending: list[str]
    attempt: int = 0  # 0: there is nothing to do
    refusal: str | None = None
    earlier: Tally | None = None  # the images that earlier attempts finished


class Ranks(Observer):
    def __init__(self, output: Path, locks: Locks, data: ImageNetDataModule) -> None:
        self.folder, self.locks, self.data = Folder(output), locks, data
        self.plan = Plan([])
        self.others: list[Tally] = []  # as rank 0 last saw them
        self._module: AttackModule | None = None
        self._started = self._polled = time.monotonic()

    @property
    def tally(self) -> Tally:
        return self._module.tally if self._module else Tally()

    def tallies(self) -> list[Tally]:
        """The whole run, as far as this rank knows it."""
        return [self.plan.earlier or Tally(), self.tally, *self.others]

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self.rank, self.size = trainer.global_rank, trainer.world_size
        self.plan = trainer.strategy.broadcast(self.plan)
        if self.plan.refusal:
            raise InputError(self.plan.refusal)
        self.data.assign(self.plan.pending[self.rank :: self.size])
        if self.plan.attempt:
            if self.rank:
                self._join()
            self._module = self.attack_of(pl_module)
            self._save()
            if self.rank:
                self._compare_victims(self._module)

    def on_predict_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        signals.take_over()

    def on_attack_step(self, module: AttackModule, step: Step) -> None:
        signals.raise_if_received()
        self._poll_if_due()

    def on_image_end(self, module: AttackModule, outcome: Outcome) -> None:
        self._poll_if_due()

    def on_predict_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.tally.state = "done"
        self._save()

    def wait_for_others(self, meanwhile: Callable[[], None]) -> None:
        """On rank 0: returns when every rank is done, and raises if one can't be."""
        while not self._others_are_done():
            meanwhile()
            signals.raise_if_received()
            time.sleep(POLL / 5)

    def report_failure(self, error: BaseException) -> None:
        """Leaves the cause for rank 0, if the disk allows."""
        self.tally.state = "failed"
        self.tally.status, self.tally.message = explain(error) or (3, repr(error))
        self.tally.turned_random = isinstance(error, TurnedRandom)
        with suppress(OSError):
            self._save()

    def _compare_victims(self, module: AttackModule) -> None:
        """Every rank must attack the victim that rank 0 saw, and judge it in the same way."""
        assert module.opened is not None
        stored = StoredFingerprint.read(self.folder)
        if stored and (fingerprint := stored.with_images(module.opened.sample)):
            with full_float32():
                module.auditor.compare(fingerprint)
            if module.auditor.randomised and not stored.randomised:
                raise TurnedRandom

    def _join(self) -> None:
        if not self.locks.is_alive(0):
            raise InputError(
                f"Rank {self.rank} can't see rank 0 at work in {self.folder.path}. Every node "
                "needs the same --output, on a shared file system whose locks reach across nodes."
            )
        self.locks.claim_rank(self.rank)

    def _save(self) -> None:
        if self._module:
            module, seconds = self._module, time.monotonic() - self._started
            self.tally.note_effort(module.audit_passes, module.classifier.retries, seconds)
            self.tally.save(self.folder, self.plan.attempt, self.rank)

    def _poll_if_due(self) -> None:
        if time.monotonic() - self._polled < POLL:
            return
        self._polled = time.monotonic()
        if self.rank == 0:
            self._others_are_done()
        elif not self.locks.is_alive(0):
            raise RankError("Rank 0 has stopped, so this rank stops too.")
        self._save()

    def _others_are_done(self) -> bool:
        ranks = range(1, self.size)
        # Locks first: a rank that ends between the two looks has saved its last tally by then.
        alive = [self.locks.is_alive(rank) for rank in ranks]
        tallies = read_tallies(self.folder, self.plan.attempt) if ranks else {}
        self.others = [tallies.get((self.plan.attempt, rank), Tally()) for rank in ranks]
        for rank, lives, tally in zip(ranks, alive, self.others, strict=True):
            if tally.state == "failed":
                raise RankError(f"Rank {rank}: {tally.message}", tally.status)
            if tally.state == "running" and not lives:
                raise RankError(f"Rank {rank} died before it had finished its images.")
        return all(tally.state == "done" for tally in self.others)
