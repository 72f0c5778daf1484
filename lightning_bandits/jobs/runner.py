"""One `predict` run from start to end: the folder, the Trainer and its callbacks, the merge."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.loggers import TensorBoardLogger

from lightning_bandits.callbacks.base import Observer
from lightning_bandits.callbacks.curves import GradientCosine, LossTrajectories
from lightning_bandits.callbacks.results import ResultsWriter
from lightning_bandits.callbacks.tensorboard import LiveBoard, write_final_board
from lightning_bandits.data import ImageNetDataModule
from lightning_bandits.errors import InputError
from lightning_bandits.jobs import launch, resume
from lightning_bandits.jobs.progress import Progress
from lightning_bandits.jobs.ranks import Plan, Ranks
from lightning_bandits.module import AttackModule
from lightning_bandits.runs import records
from lightning_bandits.runs.attempts import next_attempt
from lightning_bandits.runs.describe import arguments
from lightning_bandits.runs.folder import FORMAT_VERSION, Folder, write_json
from lightning_bandits.runs.load import Run, load_run
from lightning_bandits.runs.locks import Locks
from lightning_bandits.runs.summary import summarise

log = logging.getLogger(__name__)

GALLERY = 24  # the first images, whose clean pictures are kept for reports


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
        stored = None
        with self._refusing(others_wait):
            if trainer.is_global_zero and self.output.exists():
                stored = self._claim()
        device, dtype = trainer.strategy.root_device, launch.PRECISIONS[self.precision]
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

    def _claim(self) -> dict[str, Any] | None:
        """Locks the folder, and returns the config of the run that is already there."""
        if self.output.exists() and not self.output.is_dir():
            raise InputError(f"--output {self.output} is a file. Give a folder.")
        resume.stored_config(self.folder)  # leave no lock in a folder that isn't ours
        self.locks.claim_folder()
        if stored := resume.stored_config(self.folder):
            config = self._config()
            if self.data.numbering == "auto":  # not settled yet; the labels are compared later
                config["data"]["numbering"] = stored["data"]["numbering"]
            resume.require_same_settings(self.folder, stored, config)
        return stored

    def _plan(self, stored: dict[str, Any] | None) -> Plan:
        finished = records.read_all(self.folder)
        if stored:
            resume.require_same_inputs(self.folder, self._manifest(), self.data, finished)
        done = {record["id"] for record in finished}
        pending = [item.id for item in self.data.items if item.id not in done]
        if not pending and self.folder.summary.exists():
            records.merge(self.folder)
            log.info("This run is already complete.")
            return Plan([])
        resume.begin(self.folder, self._manifest(), self._config())
        if done:
            log.info("Resuming: %d images are finished, and %d are left.", len(done), len(pending))
        log.info("If this run is cut off, resume it with:\n  %s", self.resume_command)
        return Plan(pending, next_attempt(self.folder))

    def _attack(self) -> None:
        trainer, ranks, budget = self.trainer, self.ranks, self.module.budget
        losses = LossTrajectories(self.output, budget)
        cosine = GradientCosine(losses, budget) if self.cosine else None
        gallery = {item.id for item in self.data.items[:GALLERY]}
        progress = Progress(ranks, len(self.data.items))
        observers: list[Observer | None] = [
            losses,
            cosine,
            ResultsWriter(self.output, self.examples, gallery),
            ranks,
            LiveBoard(ranks, losses, cosine),
            progress if self.progress_bar else None,
        ]
        trainer.callbacks[:0] = filter(None, observers)  # type: ignore[attr-defined]
        if ranks.plan.attempt:
            name = f"live-{ranks.plan.attempt}"
            board = TensorBoardLogger(self.folder.tensorboard, "", name, default_hp_metric=False)
            trainer.logger = board
        try:
            with launch.passing_on(self.output):
                trainer.predict(self.module, datamodule=self.data, return_predictions=False)
            if ranks.plan.attempt and trainer.is_global_zero:
                ranks.wait_for_others(progress.draw if self.progress_bar else lambda: None)
        finally:
            progress.close()
        if ranks.plan.attempt and trainer.is_global_zero:
            records.merge(self.folder)
            run = load_run(self.output)
            write_final_board(run)
            write_json(self.folder.summary, summarise(run, self._device_name()), indent=2)

    def _config(self) -> dict[str, Any]:
        trainer = self.trainer
        return {
            "seed_everything": self.seed,
            "cosine": self.cosine,
            "examples": self.examples,
            "model": arguments(self.module),
            "data": arguments(self.data),
            "trainer": {
                "accelerator": trainer.strategy.root_device.type,
                "devices": trainer.num_devices,
                "num_nodes": trainer.num_nodes,
                "precision": self.precision,
            },
        }

    def _manifest(self) -> dict[str, Any]:
        module, classifier = self.module, self.module.classifier
        return {
            "format_version": FORMAT_VERSION,
            "white_box": module.white_box,
            "victim": {
                "name": classifier.name,
                "fingerprint": classifier.fingerprint,
                "shape": classifier.preprocessing.shape,
                "outputs": module.auditor.outputs,
                "randomised": module.auditor.randomised,
                "class_names": classifier.class_names,
            },
        }

    def _device_name(self) -> str:
        device = self.trainer.strategy.root_device
        return torch.cuda.get_device_name(device) if device.type == "cuda" else device.type
