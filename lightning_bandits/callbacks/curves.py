"""Records each image's loss and gradient cosine against its own query count."""

import logging
import math
from bisect import bisect_right
from pathlib import Path

import torch
from lightning.pytorch import LightningModule, Trainer

from lightning_bandits.callbacks.base import Observer
from lightning_bandits.core.engine import Step
from lightning_bandits.core.outcomes import Outcome
from lightning_bandits.core.rows import cosine, take
from lightning_bandits.module import AttackModule
from lightning_bandits.runs.curves import Curve, cosine_grid, query_grid
from lightning_bandits.runs.folder import Folder, write_json

log = logging.getLogger(__name__)


def _short(value: float) -> float:
    """Six digits: the rest differ with the batch's shape."""
    return float(f"{value:.6g}") if math.isfinite(value) else 0.0


class LossTrajectories(Observer):
    """Samples the loss on the query grid, and stores an image's curves when it ends."""

    def __init__(self, output: Path, budget: int) -> None:
        self.folder, self.grid = Folder(output), query_grid(budget)
        self.curves: dict[str, Curve] = {}  # of the images in flight
        self.latest: dict[str, float] = {}

    def on_attack_step(self, module: AttackModule, step: Step) -> None:
        start = step.ledger.goal.loss(module.rules.loss, step.ledger.clean_scores)
        columns = torch.stack([step.counted.double(), start, step.state.loss.double()]).tolist()
        for id_, count, first, loss in zip(step.ids, *columns, strict=True):
            curve = self.curves.setdefault(id_, {"loss": [[0, _short(first)]], "cosine": []})
            curve["queries"], self.latest[id_] = int(count), loss if math.isfinite(loss) else first
            reached = self.grid[len(curve["loss"]) : bisect_right(self.grid, count)]
            curve["loss"] += [[point, _short(self.latest[id_])] for point in reached]

    def on_image_end(self, module: AttackModule, outcome: Outcome) -> None:
        if curve := self.curves.pop(outcome.id, None):
            loss, points = self.latest.pop(outcome.id), curve["loss"]
            if points[-1][0] < curve["queries"]:
                points.append([self.grid[len(points)], _short(loss)])
            write_json(self.folder.curve(outcome.id), curve)


class GradientCosine(Observer):
    """Samples the cosine of the method's estimate with the true gradient where it was made.

    The backward pass goes to the plain victim beside the oracle: it is an audit pass, not a query,
    and the attack never sees it.
    """

    def __init__(self, trajectories: LossTrajectories, budget: int) -> None:
        self.trajectories, self.grid = trajectories, cosine_grid(budget)
        self.latest: float | None = None

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        assert isinstance(pl_module, AttackModule)
        self.possible = pl_module.classifier.differentiable
        if not self.possible:
            log.info("The victim has no gradients, so the gradient cosine is skipped.")

    def on_attack_step(self, module: AttackModule, step: Step) -> None:
        due = {}
        for row, id_ in enumerate(step.ids if self.possible else []):
            curve = self.trajectories.curves[id_]
            reached = self.grid[: bisect_right(self.grid, curve["queries"])]
            if reached and not (curve["cosine"] and curve["cosine"][-1][0] == reached[-1]):
                due[row] = curve["cosine"], reached[-1]
        if not due:
            return
        index = torch.tensor(list(due), device=step.counted.device)
        estimate = module.method.estimate(take(step.state, index))
        if estimate is None:
            self.possible = False
            return
        goal = take(step.ledger.goal, index)
        _, gradient = module.auditor.gradient(step.origin[index], goal, module.rules.loss)
        values = [_short(value) for value in cosine(estimate, gradient).tolist()]
        for (points, count), value in zip(due.values(), values, strict=True):
            points.append([count, value])
        self.latest = sum(values) / len(values)
