"""The LightningModule: a frozen classifier, and the engine fed from `predict_step`."""

import logging
from collections.abc import Iterator
from typing import Literal

import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from lightning_bandits.callbacks.base import Observer
from lightning_bandits.core.engine import Engine, Step
from lightning_bandits.core.isolation import full_float32
from lightning_bandits.core.method import Method, require_precision, settle
from lightning_bandits.core.outcomes import Outcome
from lightning_bandits.core.rules import Count, PixelKind
from lightning_bandits.core.scores import default_batch_size
from lightning_bandits.core.targets import TargetRule
from lightning_bandits.core.threats import LEVELS, Threat
from lightning_bandits.data import Batch, ImageNetDataModule
from lightning_bandits.data.opening import open_victim
from lightning_bandits.errors import InputError
from lightning_bandits.jobs import signals
from lightning_bandits.methods.bandits import Bandits
from lightning_bandits.methods.surrogate import Surrogate
from lightning_bandits.priors.surrogates.ensemble import ensembles_of
from lightning_bandits.victims import Victim
from lightning_bandits.victims.speed.tuning import tune

log = logging.getLogger(__name__)


class AttackModule(LightningModule):
    """The attack.

    Args:
        victim: The model under attack: Timm, Transformers, Onnx, Factory or KServe.
        method: The attack: Texture, Surrogate, Bandits, NES, Square, SimBA, GFCS, LeastSquares,
            FiniteDifferences, or the white-box PGD and FGSM.
        threat: Where it may move: Linf, L2 or MaskedLinf.
        budget: Most queries for one image.
        count: Which queries the budget and the summary count: all, or only probes, with success
            checks free as in the paper.
        pixels: With uint8, every query is an 8-bit image inside the threat.
        target: Unset: untargeted. A class index, random, least_likely, or file for the label
            file's target column.
        tiles: Tiles along each side, if the method has a Tiles prior. It lets one overlay serve
            every method.
    """

    def __init__(
        self,
        victim: Victim,
        method: Method,
        threat: Threat,
        budget: int = 10_000,
        count: Count = "all",
        pixels: PixelKind = "float",
        target: int | Literal["random", "least_likely", "file"] | None = None,
        tiles: int | None = None,
    ) -> None:
        super().__init__()
        self.method, self.rules = settle(method, threat, budget, count, pixels, target is not None)
        if tiles is not None and isinstance(self.method, Bandits):
            self.method = self.method.with_tile_count(tiles)
        self.victim, self.threat, self.target = victim, self.rules.threat, target
        self.budget, self.count, self.pixels, self.tiles = budget, count, pixels, tiles
        if self.threat.epsilon != threat.epsilon:
            log.info("With uint8 pixels, epsilon is %d/255.", round(self.threat.epsilon * LEVELS))

    def prepare(
        self, data: ImageNetDataModule, seed: int, device: torch.device, dtype: torch.dtype
    ) -> None:
        """Loads the victim and opens the data. All that can be refused is refused here."""
        require_precision(self.method, dtype)
        opened = open_victim(self.victim, data, seed, device, dtype == torch.float64)
        self.classifier, self.auditor, self.sample, self.classes = opened
        require_precision(self.method, self.classifier.pixel_dtype)
        if self.method.white_box and not self.classifier.differentiable:
            raise InputError(
                f"{type(self.method).__name__} is white-box, and {self.classifier.name} has no "
                "gradients. Use a black-box method, such as linf_texture."
            )
        self.threat.project(self.sample, self.sample)  # a mask must fit
        self._check_target(data)
        self.white_box = self.method.white_box or self._has_itself_as_surrogate()
        self.seed, self.search_dtype = seed, dtype if dtype.itemsize < 4 else torch.float32
        self.batch_size = data.batch_size or default_batch_size(device)
        self._tuning_passes = self._clean_passes = 0

    @property
    def audit_passes(self) -> int:
        """Images that the victim saw besides the queries and one clean prediction for each."""
        startup = self.classifier.startup_passes + self._tuning_passes
        return startup + self.auditor.passes - self._clean_passes

    def on_predict_start(self) -> None:
        signals.take_over()
        scorer = self.auditor.through(self.classifier)
        if not (self.method.white_box or self.auditor.randomised):
            with full_float32():
                tuned = tune(self.classifier, self.sample, self.search_dtype)
            scorer, self._tuning_passes = self.auditor.through(tuned.forward), tuned.passes
            log.info("Queries run on %s: %s.", self.device.type, tuned.description)
        callbacks = self.trainer.callbacks  # type: ignore[attr-defined]
        self._observers = [callback for callback in callbacks if isinstance(callback, Observer)]
        self.engine = Engine(
            scorer, self.method, self.rules, self.seed, self.batch_size, self.auditor, self._on_step
        )

    def predict_step(self, batch: Batch, batch_idx: int) -> list[str]:
        """Returns the ids that ended by the time that the batch's images were all in flight.

        The last batch is empty, and drains the engine.
        """
        ended = []
        with full_float32():
            for outcome in self._feed(batch) if batch.ids else self.engine.drain():
                for observer in self._observers:
                    observer.on_image_end(self, outcome)
                ended.append(outcome.id)
        return ended

    def _feed(self, batch: Batch) -> Iterator[Outcome]:
        ids, rows = [], []
        labels, targets = batch.labels.tolist(), batch.targets.tolist()
        for row, (id_, error) in enumerate(zip(batch.ids, batch.errors, strict=True)):
            if self.target == "file" and targets[row] < 0:
                error = error or "The label file gives it no target."
            if error:
                yield Outcome(id_, "error", None if labels[row] < 0 else labels[row], error=error)
            else:
                ids.append(id_)
                rows.append(row)
        if ids:
            index = torch.tensor(rows, device=self.device)
            images = batch.images[index].float() / LEVELS
            self._clean_passes += len(ids)
            aims = self._aims(batch.targets[index])
            yield from self.engine.feed(ids, images, batch.labels[index], aims)

    def _aims(self, from_file: Tensor) -> Tensor | TargetRule | None:
        if isinstance(self.target, int):
            return torch.full_like(from_file, self.target)
        return from_file if self.target == "file" else self.target

    def _on_step(self, step: Step) -> None:
        signals.raise_if_received()
        for observer in self._observers:
            observer.on_attack_step(self, step)

    def _check_target(self, data: ImageNetDataModule) -> None:
        if isinstance(self.target, int) and not 0 <= self.target < self.classes:
            raise InputError(
                f"--model.target {self.target} is not among the victim's classes, "
                f"0 to {self.classes - 1}."
            )
        if self.target == "file" and all(item.target is None for item in data.items):
            raise InputError(
                "--model.target file needs a target column in --data.labels, such as TargetClass. "
                "Otherwise give a class index, random or least_likely."
            )

    def _has_itself_as_surrogate(self) -> bool:
        for ensemble in ensembles_of(self.method):
            if not isinstance(self.method, Surrogate):  # which can use a model for any classes
                ensemble.require_classes(self.sample, self.classes)
            if ensemble.holds(self.classifier):
                log.warning(
                    "A surrogate is the victim itself, so this run is white-box. For a black-box "
                    "figure, set --model.method.surrogates to other models."
                )
                return True
        return False
