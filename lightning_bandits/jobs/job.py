"""The runs of one command, from the folder's lock to their summaries."""

import copy
import logging
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Self

import torch
from lightning.pytorch.loggers import TensorBoardLogger

from lightning_bandits.callbacks import GradientCosine, LossTrajectories, Observer
from lightning_bandits.callbacks.logs import log_run
from lightning_bandits.callbacks.results import ResultsWriter
from lightning_bandits.callbacks.store import Recording, Store
from lightning_bandits.data import samples
from lightning_bandits.data.imageset import ImageSet
from lightning_bandits.data.module import ImageNetDataModule
from lightning_bandits.errors import InputError, TurnedRandom
from lightning_bandits.evaluation.layout import evaluation_around, is_evaluation
from lightning_bandits.jobs import launch, resume, sameness
from lightning_bandits.jobs.module import JobModule
from lightning_bandits.jobs.progress import LiveBoard, Progress
from lightning_bandits.jobs.ranks import Plan, Ranks
from lightning_bandits.jobs.summons import Summons
from lightning_bandits.module import PRECISIONS
from lightning_bandits.runs.attempts import Tally, next_attempt
from lightning_bandits.runs.folder import Folder
from lightning_bandits.runs.load import Run, load_run
from lightning_bandits.runs.locks import Locks
from lightning_bandits.runs.metrics import log_figures
from lightning_bandits.runs.totals import Totals
from lightning_bandits.session import Session
from lightning_bandits.settings import Attack, Conditions
from lightning_bandits.surrogates.ensemble import ensembles_of

log = logging.getLogger(__name__)


class Job:
    """One victim, loaded once; one Trainer; one lock. Use it in a `with` block, on every rank.

    Rank 0 calls `run`, and the other ranks `follow`.

    Args:
        conditions: The victim, and what its attacks share.
        data: The images.
        recording: The Trainer, and what is stored.
        output: The command's folder.
        progress_bar: Whether to show one.
    """

    command = "predict"
    title = "Attacking"  # of the progress bar

    def __init__(
        self,
        conditions: Conditions,
        data: ImageNetDataModule,
        recording: Recording,
        output: Path,
        progress_bar: bool,
    ) -> None:
        self.conditions, self.recording = conditions, recording
        self.data = resume.as_begun(data, output)
        self.output, self.progress_bar, self.trainer = output, progress_bar, recording.trainer
        self.locks = Locks(evaluation_around(output) or output)
        self._summons = Summons(self.trainer, output, self.locks)
        self._loggers = list(self.trainer.loggers)
        self._callbacks = list(self.trainer.callbacks)  # type: ignore[attr-defined]
        self._begun = False

    def __enter__(self) -> Self:
        # Lightning would do it only in `predict`, after start-up.
        if (device := self.trainer.strategy.root_device).type == "cuda":
            torch.cuda.set_device(device)
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if self._begun:
            self._summons.withdraw()
        self.locks.release()
        if isinstance(error, Exception):
            self._summons.greet(error)
        if error is not None and self._begun:
            error.add_note(f"Finished images are kept. To resume: {self._again}.")

    @cached_property
    def opened(self) -> tuple[Session, ImageSet]:
        """Loaded when first needed, so that a folder of another run is refused at once."""
        device, dtype = self.trainer.strategy.root_device, PRECISIONS[self.recording.precision]
        return Session.on_data(self.conditions, self.data, device, dtype)

    def run(
        self, path: Path, attack: Attack, left: tuple[Path, Sequence[str]] | None = None
    ) -> Run:
        """On rank 0: begins or resumes a run, on all images or those `left` by another."""
        try:
            return self._run(Folder(path), attack, left)
        except TurnedRandom:
            log.warning("The victim has proved random, so the successes so far are judged again.")
            return self._run(Folder(path), attack, left)

    def follow(self, attack_in: Callable[[Path], Attack]) -> None:
        """On the other ranks: joins each run that rank 0 calls them to, for as long as it lives."""
        for path in self._summons.runs():
            with self._summons.getting_ready():
                (session, images), attack = self.opened, attack_in(path)
                session.check(attack, images)
            ranks = Ranks(Folder(path), self.locks, self.data, Plan())
            with suppress(TurnedRandom):  # rank 0 will call it to another attempt
                self._attempt(JobModule(attack, session, images), ranks, None)

    def require_room(self) -> None:
        """Refuses an `output` that belongs to something else."""
        if is_evaluation(self.output):
            raise InputError(f"{self.output} holds an evaluation. Choose another --output.")

    def complete(self, store: Store, run: Run) -> Run:
        """On rank 0, once every image has its record."""
        return store.complete(run, self.trainer.strategy.root_device)

    @property
    def _again(self) -> str:
        """The command itself is never printed, since its flags may hold keys."""
        return f"give the same {self.command} command again, with --output {self.output}"

    def _run(self, folder: Folder, attack: Attack, left: tuple[Path, Sequence[str]] | None) -> Run:
        stored = self.output.exists() and self._claim(folder, attack)
        session, images = self.opened
        images = images.only(left[1], survivors_of=str(left[0])) if left else images
        session.check(attack, images)
        if not (todo := self._plan(folder, attack, images, stored or self._claim(folder, attack))):
            self._summons.greet()
            return load_run(folder.path)
        plan, store = todo
        ranks = Ranks(folder, self.locks, self.data, plan)
        run = self._attempt(JobModule(attack, session, images), ranks, store)
        assert run is not None
        return run

    def _claim(self, folder: Folder, attack: Attack) -> bool:
        """Takes the lock. Returns whether a run with these settings is in `folder` already."""
        if self.output.exists() and not self.output.is_dir():
            raise InputError(f"--output {self.output} is a file. Give a folder.")
        self.require_room()  # before the lock too, to leave none in a folder that isn't ours
        resume.stored_settings(folder)
        self.locks.claim()
        self.require_room()
        if stored := resume.stored_settings(folder):
            config = self.recording.config(attack, self.conditions, self.data)
            sameness.require_same_settings(folder, stored, config, attack)
        return stored is not None

    def _plan(
        self, folder: Folder, attack: Attack, images: ImageSet, stored: bool
    ) -> tuple[Plan, Store] | None:
        """Readies the folder, unless the run is complete."""
        session, _ = self.opened
        self._summons.withdraw()  # a killed command leaves it
        if stored:
            resume.restore_calibrations(folder, attack, session)
        session.calibrate(attack, samples.of_image_set(images))
        calibrations = [ensemble.calibration for ensemble in ensembles_of(attack.method)]
        stock = resume.take_stock(folder, attack, session, images) if stored else resume.Stock([])
        if stock.summarised == len(images.ids):
            log.info("This run is already complete.")
            return None
        if stored:
            sameness.require_same_revision(folder, attack)
        done = {record["id"] for record in stock.finished}
        pending = [id_ for id_ in images.ids if id_ not in done]
        store = Store.of(folder, attack, session, images, self.recording)
        store.resume(set(pending), extending=stock.summarised > 0)
        if done:
            log.info("Resuming: %d images are finished, and %d are left.", len(done), len(pending))
        if not self._begun:
            log.info("If this is cut off, %s.", self._again)
        self._begun, earlier = True, Tally.of(Totals(stock.finished))
        return Plan(images.ids, pending, next_attempt(folder), earlier, calibrations), store

    def _attempt(self, module: JobModule, ranks: Ranks, store: Store | None) -> Run | None:
        trainer, folder = self.trainer, ranks.folder
        # Each run of several gets loggers of its own, or their curves would be mixed.
        added = self._loggers if folder.path == self.output else copy.deepcopy(self._loggers)
        progress, board = Progress(ranks, self.title), LiveBoard(ranks)
        observers: list[Observer | None] = [
            LossTrajectories(),
            GradientCosine() if self.recording.cosine else None,
            ResultsWriter(folder.path, self.recording.examples),
            ranks,
            board,
            progress if self.progress_bar else None,
        ]
        trainer.callbacks = [*filter(None, observers), *self._callbacks]  # type: ignore[attr-defined]
        if store:
            name = f"live-{ranks.plan.attempt}"
            own = TensorBoardLogger(folder.tensorboard, "", name, default_hp_metric=False)
            trainer.loggers = [own, *added]
            self._summons.send(folder.path, ranks.plan.attempt)
        try:
            trainer.predict(module, datamodule=self.data, return_predictions=False)
            if store:
                ranks.wait_for_others(progress.draw if self.progress_bar else lambda: None)
        except TurnedRandom:
            ranks.stop_for_randomness()
            raise
        except BaseException as error:
            ranks.report_failure(error)
            if ranks.plan.attempt and launch.is_started_by_rank_0():
                time.sleep(30)  # so that rank 0 can print the error before Lightning kills it
            raise
        finally:
            progress.close()
            self.opened[0].restart_counts()
        if not store:
            return None
        board.log_progress(ranks.tallies())
        run = self.complete(store, store.read(len(ranks.plan.ids)))
        if added:
            log_run(run, added)
            log_figures(added, run.figures, module.attack.rules.budget)
        for logger in trainer.loggers:
            logger.finalize("success")
        return run
