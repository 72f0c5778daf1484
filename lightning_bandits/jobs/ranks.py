"""Shares the images out over the ranks, and lets each rank know how the others fare.

Ranks end far apart, so after start-up they meet only in the run folder, never in a collective.
"""

import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from lightning.pytorch import LightningModule, Trainer

from lightning_bandits.callbacks.base import Observer
from lightning_bandits.core.engine import Step
from lightning_bandits.core.outcomes import Outcome
from lightning_bandits.data.module import ImageNetDataModule
from lightning_bandits.errors import RankError, TurnedRandom, explain
from lightning_bandits.jobs import signals
from lightning_bandits.module import AttackModule
from lightning_bandits.runs.attempts import Tally, read_tallies
from lightning_bandits.runs.fingerprints import StoredFingerprint
from lightning_bandits.runs.folder import Folder
from lightning_bandits.runs.locks import Locks
from lightning_bandits.session import Session
from lightning_bandits.surrogates.ensemble import Calibration

POLL = 0.5  # seconds between looks at the other ranks


class Plan(NamedTuple):
    """What rank 0 found in the run folder."""

    ids: Sequence[str] = ()
    pending: Sequence[str] = ()
    attempt: int = 0
    earlier: Tally | None = None  # the images that earlier attempts finished
    calibrations: Sequence[Calibration] = ()


class Ranks(Observer):
    """`plan` counts on rank 0 alone, which sends it to the others."""

    def __init__(self, folder: Folder, locks: Locks, data: ImageNetDataModule, plan: Plan) -> None:
        self.folder, self.locks, self.data, self.plan = folder, locks, data, plan
        self.others: list[Tally] = []  # as rank 0 last saw them
        self.rank, self.size = 0, 1
        self._module: AttackModule | None = None  # once this rank is at work
        self._polled = time.monotonic()
        self._turned_random = False

    def tallies(self) -> list[Tally]:
        """The whole run, as far as this rank knows it."""
        own = self._module.tally() if self._module else Tally()
        return [self.plan.earlier or Tally(), own, *self.others]

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self.rank, self.size = trainer.global_rank, trainer.world_size
        self.plan, module = trainer.strategy.broadcast(self.plan), self.attack_of(pl_module)
        assert module.session is not None
        assert module.images is not None
        module.session.adopt(module.attack, self.plan.calibrations)
        module.images = module.images.only(self.plan.ids)
        self.data.images = module.images.only(self.plan.pending)
        self._module = module
        self._save()

    def on_predict_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        signals.take_over()
        # Only now, since rank 0 would wait in Lightning's last barrier for a rank that had raised.
        if self.rank and self._module and self._module.session:
            self._compare_victims(self._module.session)

    def on_attack_step(self, module: AttackModule, step: Step) -> None:
        signals.raise_if_received()
        self._poll_if_due()

    def on_image_end(self, module: AttackModule, outcome: Outcome) -> None:
        self._poll_if_due()

    def on_predict_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._save(state="done")

    def wait_for_others(self, meanwhile: Callable[[], None]) -> None:
        """On rank 0: returns when every rank has ended this attempt, and raises if one failed."""
        while not self._others_are_done():
            meanwhile()
            signals.raise_if_received()
            time.sleep(POLL / 5)

    def report_failure(self, error: BaseException) -> None:
        """Leaves the cause for rank 0, if the disk allows."""
        status, message = explain(error) or (3, repr(error))
        with suppress(OSError):
            self._save(state="failed", status=status, message=message)

    def stop_for_randomness(self) -> None:
        """Every rank hears of it, and stops too. Rank 0 returns only once they all have."""
        self._turned_random = True
        self._save(state="failed", turned_random=True)
        if self.rank == 0:
            self.wait_for_others(lambda: None)

    def _compare_victims(self, session: Session) -> None:
        """Every rank must attack the victim that rank 0 saw, and judge it in the same way."""
        stored = StoredFingerprint.read(self.folder)
        if stored and (fingerprint := stored.with_images(session.sample)):
            with session.isolated():
                session.auditor.compare(fingerprint)
            if session.auditor.randomised and not stored.randomised:
                raise TurnedRandom

    def _save(self, **ending: Any) -> None:
        if self._module:
            self._module.tally(**ending).save(self.folder, self.plan.attempt, self.rank)

    def _poll_if_due(self) -> None:
        if time.monotonic() - self._polled < POLL:
            return
        self._polled = time.monotonic()
        if self.rank == 0:
            self._others_are_done()
        elif not self.locks.is_alive(0):
            raise RankError("Rank 0 has stopped, so this rank stops too.")
        elif any(t.turned_random for t in read_tallies(self.folder, self.plan.attempt, 0).values()):
            raise TurnedRandom
        self._save()

    def _others_are_done(self) -> bool:
        ranks = range(1, self.size)
        # Locks first: a rank that ends between the two looks has saved its last tally by then.
        alive = [self.locks.is_alive(rank) for rank in ranks]
        tallies = read_tallies(self.folder, self.plan.attempt) if ranks else {}
        self.others = [tallies.get((self.plan.attempt, rank), Tally()) for rank in ranks]
        for rank, lives, tally in zip(ranks, alive, self.others, strict=True):
            if tally.turned_random and not self._turned_random:
                raise TurnedRandom
            if tally.state == "failed" and not tally.turned_random:
                raise RankError(f"Rank {rank}: {tally.message}", tally.status)
            if tally.state == "running" and not lives:
                raise RankError(f"Rank {rank} died before it had finished its images.")
        return all(tally.state != "running" for tally in self.others)
