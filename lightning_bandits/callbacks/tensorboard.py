"""What TensorBoard shows: live progress while a run goes, and its curves once it is complete."""

import shutil
import time
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger

from lightning_bandits.callbacks.base import Observer
from lightning_bandits.callbacks.curves import GradientCosine, LossTrajectories
from lightning_bandits.core.engine import Step
from lightning_bandits.core.outcomes import Outcome
from lightning_bandits.jobs.ranks import Ranks
from lightning_bandits.module import AttackModule
from lightning_bandits.runs.curves import Points, mean_curves, success_curve
from lightning_bandits.runs.folder import Folder
from lightning_bandits.runs.load import Run
from lightning_bandits.runs.pictures import magnified, read_png
from lightning_bandits.runs.records import ATTACKED

SHOWN = 8  # images with a trajectory or a picture of their own


def _add_picture(
    writer: Any, tag: str, clean: torch.Tensor, example: torch.Tensor, step: int
) -> None:
    """Clean image, magnified perturbation and result, side by side."""
    writer.add_image(tag, torch.cat([clean, magnified(example - clean), example], 2)[:3], step)


class LiveBoard(Observer):
    """Logs under `live/`, against the queries sent in this attempt.

    Points come ever more rarely, so a run of days leaves only about a thousand.
    """

    def __init__(
        self, ranks: Ranks, losses: LossTrajectories, cosine: GradientCosine | None
    ) -> None:
        self.ranks, self.losses, self.cosine = ranks, losses, cosine
        self._pictures = 0

    def on_predict_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        boards = [logger for logger in trainer.loggers if isinstance(logger, TensorBoardLogger)]
        self._writers = [board.experiment for board in boards if trainer.is_global_zero]
        self._started = self._due = time.monotonic()

    def on_attack_step(self, module: AttackModule, step: Step) -> None:
        if (now := time.monotonic()) < self._due:
            return
        elapsed = now - self._started
        self._due = now + max(1, elapsed / 100)
        tallies = [self.ranks.tally, *self.ranks.others]
        queries, attacked = sum(t.queries for t in tallies), sum(t.attacked for t in tallies)
        values = {
            "images_done": sum(tally.images for tally in tallies),
            "share_fooled": sum(tally.fooled for tally in tallies) / attacked if attacked else None,
            "queries_per_second": queries / elapsed,
            "objective_in_flight": sum(self.losses.latest.values()) / len(self.losses.latest),
            "gradient_alignment": self.cosine.latest if self.cosine else None,
        }
        for writer in self._writers:
            for name, value in values.items():
                if value is not None:
                    writer.add_scalar(f"live/{name}", value, queries)
            writer.flush()

    def on_image_end(self, module: AttackModule, outcome: Outcome) -> None:
        if outcome.example is not None and outcome.clean is not None and self._pictures < SHOWN:
            self._pictures += 1
            for writer in self._writers:
                tag = f"live/{outcome.id}"
                _add_picture(writer, tag, outcome.clean, outcome.example, outcome.queries)


def write_final_board(run: Run) -> None:
    """Replaces the final curves. They come from the stored ones, so they hold every rank's."""
    folder, model = Folder(run.path), run.config["model"]
    attacked = [record for record in run.records if record["status"] in ATTACKED]
    loss, cosine = mean_curves((run.curve(record["id"]) for record in attacked), model["budget"])
    scalars: dict[str, Points] = {
        "loss/mean": loss,
        "cosine/mean": cosine,
        "success/rate": success_curve(run.records, model["budget"], model["count"]),
    }
    for record in attacked[:SHOWN]:
        scalars[f"loss_by_image/{record['id']}"] = run.curve(record["id"])["loss"]

    logger = TensorBoardLogger(folder.tensorboard, name="", version="curves")
    shutil.rmtree(logger.log_dir, ignore_errors=True)
    for tag, points in scalars.items():
        for count, value in points:
            logger.experiment.add_scalar(tag, value, count)
    pictured = [record for record in attacked if folder.clean_picture(record["id"]).exists()]
    for record in pictured[:SHOWN]:
        id_ = record["id"]
        clean, tag = read_png(folder.clean_picture(id_)), f"examples/{id_}"
        _add_picture(logger.experiment, tag, clean, run.examples[id_], record["queries"])
    logger.experiment.close()
