"""One `predict` run from start to end: the folder, the Trainer and its callbacks, the merge."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.loggers import TensorBoardLogger

from lightning_bandits.callbacks import GradientCosine, LossTrajectories, Observer
from lightning_bandits.callbacks.completion import complete, config_of, manifest_of
from lightning_bandits.callbacks.logs import log_run
from lightning_bandits.callbacks.results import ResultsWriter
from lightning_bandits.data import ImageNetDataModule
from lightning_bandits.errors import InputError
from lightning_bandits.jobs import launch, resume, sameness
from lightning_bandits.jobs.progress import LiveBoard, Progress
from lightning_bandits.jobs.ranks import Plan, Ranks
from lightning_bandits.module import PRECISIONS, AttackModule
from lightning_bandits.runs.attempts import Tally, next_attempt
from lightning_bandits.runs.folder import Folder
from lightning_bandits.runs.load import Run, load_run
from lightning_bandits.runs.locks import Locks
from lightning_bandits.runs.metrics import log_figures

log = logging.getLogger(__name__)


@dataclass
class Runner:
    module: AttackModule
    data: ImageNetDataModule
    trainer: Trainer
    output: Path
    resume_command: str
    seed: int
    precision: str
    cosine: bool
    examples: bool
    progress_bar: bool

    def run(self) -> Run | None:
        """The complete run, on rank 0."""
        self.folder = Folder(self.output)
        self.locks = Locks(self.folder)
        self.ranks = Ranks(self.output, self.locks, self.data)
        try:
            return self._run()
        except BaseException as error:
            self.ranks.report_failure(error)
            if self.ranks.plan.attempt and self.trainer.is_global_zero:
                error.add_note(f"Finished images are kept. To resume:\n  {self.resume_command}")
            if self.ranks.plan.attempt and launch.is_started_by_rank_0():
                time.sleep(30)  # on seeing this rank end, Lightning would kill rank 0 mid-sentence
            raise
        finally:
            self.locks.release()

    def _run(self) -> Run | None:
        trainer = self.trainer
        others_wait = launch.others_are_running(trainer)
        stored = False
        with self._refusing(others_wait):
            if trainer.is_global_zero and self.output.exists():
                stored = self._claim()
        device, dtype = trainer.strategy.root_device, PRECISIONS[self.precision]
        self.module.prepare(self.data, self.seed, device, dtype)
        with self._refusing(others_wait):
            if trainer.is_global_zero and not self.ranks.plan.refusal:
                self.ranks.plan = self._plan(stored or self._claim())
        if self.ranks.plan.attempt or others_wait:
            self._attack()
        return load_run(self.output) if trainer.is_global_zero else None

    @contextmanager
    def _refusing(self, others_wait: bool) -> Iterator[None]:
        """Ranks that are already running must hear of a refusal, or they would wait for ever."""
        try:
            yield
        except InputError as error:
            if not others_wait:
                raise
            self.ranks.plan = Plan([], refusal=str(error))

    def _claim(self) -> bool:
        """Locks the folder. Returns whether a run with these settings is already there."""
        if self.output.exists() and not self.output.is_dir():
            raise InputError(f"--output {self.output} is a file. Give a folder.")
        resume.stored_settings(self.folder)  # leave no lock in a folder that isn't ours
        self.locks.claim_folder()
        if stored := resume.stored_settings(self.folder):
            sameness.require_same_settings(self.folder, stored, self._config(), self.module)
        return stored is not None

    def _plan(self, stored: bool) -> Plan:
        stock = (
            resume.take_stock(self.folder, self.module, self.data) if stored else resume.Stock([])
        )
        done = {record["id"] for record in stock.finished}
        pending = [item.id for item in self.data.items if item.id not in done]
        if stock.summarised == len(self.data.items):
            log.info("This run is already complete.")
            return Plan([])
        self._settings = manifest_of(self.module), self._config()
        fingerprint = self.module.auditor.fingerprint
        extending = stock.summarised > 0
        resume.begin(self.folder, *self._settings, fingerprint, set(pending), extending)
        if done:
            log.info("Resuming: %d images are finished, and %d are left.", len(done), len(pending))
        log.info("If this run is cut off, resume it with:\n  %s", self.resume_command)
        earlier = Tally()
        for record in stock.finished:
            earlier.count(record["status"])
        return Plan(pending, next_attempt(self.folder), earlier=earlier)

    def _attack(self) -> None:
        trainer, ranks, added = self.trainer, self.ranks, list(self.trainer.loggers)
        progress, board = Progress(ranks, len(self.data.items)), LiveBoard(ranks)
        observers: list[Observer | None] = [
            LossTrajectories(),
            GradientCosine() if self.cosine else None,
            ResultsWriter(self.output, self.examples),
            ranks,
            board,
            progress if self.progress_bar else None,
        ]
        trainer.callbacks[:0] = filter(None, observers)  # type: ignore[attr-defined]
        if ranks.plan.attempt:
            name = f"live-{ranks.plan.attempt}"
            own = TensorBoardLogger(self.folder.tensorboard, "", name, default_hp_metric=False)
            trainer.loggers = [own, *added]
        self.module.meets_at_end = False
        try:
            with launch.passing_on(self.output):
                trainer.predict(self.module, datamodule=self.data, return_predictions=False)
            if ranks.plan.attempt and trainer.is_global_zero:
                ranks.wait_for_others(progress.draw if self.progress_bar else lambda: None)
        finally:
            progress.close()
        if ranks.plan.attempt and trainer.is_global_zero:
            board.log_progress(ranks.tallies())
            device, images = trainer.strategy.root_device, len(self.data.items)
            run = complete(self.folder, *self._settings, device, images)
            if added and run.summary:
                log_run(run, added)
                log_figures(added, run.summary, self.module.budget)
            for logger in trainer.loggers:
                logger.finalize("success")

    def _config(self) -> dict[str, Any]:
        settings = self.seed, self.precision, self.cosine, self.examples
        return config_of(self.module, self.data, self.trainer, *settings)
