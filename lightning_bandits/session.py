"""The one place where a victim is opened and checked, and where engines are built for it."""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from lightning_bandits.core.answers.rejection import NO_CLASS, REJECTED, is_withheld
from lightning_bandits.core.answers.scorer import Batches, Model, Scorer
from lightning_bandits.core.answers.unwrapping import UNCOUNTED
from lightning_bandits.core.batching import default_batch_size, most_in_memory
from lightning_bandits.core.engine import Engine, Step
from lightning_bandits.core.isolation import (
    count_weights,
    evaluating,
    first_weight,
    full_float32,
    made_current,
    ordinary_tensors,
)
from lightning_bandits.core.judge.auditor import Auditor
from lightning_bandits.core.judge.judge import Judge
from lightning_bandits.core.judge.spare_class import SpareClass
from lightning_bandits.core.method import Method
from lightning_bandits.core.rng import derive_seed, nth_keys
from lightning_bandits.data import samples
from lightning_bandits.data.class_names import with_classes_of
from lightning_bandits.data.finding import find_images
from lightning_bandits.data.imageset import SAMPLE, ImageSet
from lightning_bandits.data.opening import open_images
from lightning_bandits.data.settings import DataSettings
from lightning_bandits.data.settling import settle_labels
from lightning_bandits.errors import InputError, NoGradients
from lightning_bandits.methods.checks import require_feedback, require_precision
from lightning_bandits.settings import Attack, Conditions
from lightning_bandits.surrogates.calibration import Sample, calibrate
from lightning_bandits.surrogates.ensemble import Calibration, Ensemble, ensembles_of
from lightning_bandits.victims import Classifier, Victim
from lightning_bandits.victims.base import Shape
from lightning_bandits.victims.gradients import find_out_if_differentiable
from lightning_bandits.victims.lent import Lent
from lightning_bandits.victims.speed.tuning import Tuned, tune

log = logging.getLogger(__name__)


class Session:
    """A loaded victim, whose answers on a few images have been inspected. It serves many attacks.

    It stops at once if the outputs can't be read, or depend on the batch.

    Args:
        conditions: What the user chose.
        classifier: From `load_victim`.
        images: The first clean images [N, C, H, W], on the victim's device.
        dtype: The precision of the queries.
        more: Further clean images, in case the victim rejects the first.

    Attributes:
        auditor: The plain victim, outside the query count.
    """

    def __init__(
        self,
        conditions: Conditions,
        classifier: Classifier,
        images: Tensor,
        dtype: torch.dtype = torch.float32,
        more: Batches = list,
    ) -> None:
        self.conditions, self.classifier, self.dtype = conditions, classifier, dtype
        self.sample, self.device = images[:SAMPLE].clone(), images.device
        self._tuned: Tuned | None = None
        self._calibrated: set[Ensemble] = set()
        # The passes and retries that belong to earlier work, as with a Classifier of the user's.
        used = classifier is conditions.victim
        self._earlier = (classifier.startup_passes, classifier.retries) if used else (0, 0)
        if isinstance(classifier, Lent):
            classifier.suit(self.sample)
        outputs = conditions.outputs
        if isinstance(conditions.victim, Victim) and outputs == "auto":
            outputs = conditions.victim.outputs
        classes = conditions.classes or classifier.classes
        defences, reset = (
            conditions.defences or (),
            classifier.forget if classifier.stateful else None,
        )
        scorer = Scorer(classifier, outputs, None, defences, classes, conditions.abstain, reset)
        with self.isolated():
            self.auditor = Auditor(scorer, self.sample, conditions.randomised, more)
        classes = self.auditor.classes
        self._spare = SpareClass(classes, classifier.class_names)
        known = "an unknown number of" if classes == UNCOUNTED else f"{classes:,}"
        shape = " x ".join(map(str, self.sample.shape[1:]))
        log.info("The victim gets images of %s, and has %s classes.", shape, known)
        if reset:
            log.info("The victim has a reset(), so it gets one image and one query at a time.")

    @classmethod
    @contextmanager
    def on_tensors(
        cls, conditions: Conditions, images: Tensor, device: torch.device | None = None
    ) -> Iterator[Self]:
        """A module stays on its device. A function is on `device`, or else on that of the images.

        Torch's global generators are put back afterwards, since the model may draw from them.
        """
        victim = conditions.victim
        weight = None if isinstance(victim, Victim) else first_weight(victim)
        device = (device or images.device) if weight is None else weight.device
        if device.type not in ("cpu", "cuda"):
            raise InputError(
                f"The losses need float64, which {device.type} lacks. Move the model and the "
                "images to the CPU, or give a function such as "
                f"lambda x: model(x.to({device.type!r})).cpu()."
            )
        if isinstance(victim, Victim):
            _, channels, height, width = images.shape
            victim = victim.load_on(device, (channels, height, width))
        with torch.random.fork_rng([device] if device.type == "cuda" else []):
            classifier, first = _as_classifier(victim, conditions), images[:SAMPLE].to(device)
            yield cls(conditions, classifier, first, more=samples.of_tensors(images))

    @classmethod
    def on_data(
        cls,
        conditions: Conditions,
        data: DataSettings,
        device: torch.device,
        dtype: torch.dtype = torch.float32,
    ) -> tuple[Self, ImageSet]:
        """With the images as this victim takes them. Stops if their labels look wrong."""
        found = find_images(data)
        named = replace(conditions, victim=with_classes_of(data, found, conditions.victim))
        classifier = load_victim(named, device, dtype, found[0].shape)
        images = open_images(data, classifier, conditions.seed, found)
        conditions = replace(conditions, batch_size=conditions.batch_size or data.batch_size)
        first, more = images.first_images().to(device), samples.of_image_set(images)
        session = cls(conditions, classifier, first, dtype, more)
        session.has_gradients()  # now, so that `check` knows
        column = session.auditor.scorer.rejection.column(session.auditor.classes)
        images = settle_labels(images, classifier, session.predict, column)
        labels = (item.label for item in images.by_id.values() if item.label is not None)
        session.expect(labels, images.names)
        return session, images

    def expect(self, labels: Iterable[int], names: Sequence[str] = ()) -> None:
        """Before the first attack: the labels of the whole data set, and any names of classes."""
        labels = list(labels)
        self.auditor.scorer.rejection.refuse_as("label", torch.tensor(labels))
        self._spare = SpareClass(self.auditor.classes, names or self.classifier.class_names, labels)

    @contextmanager
    def isolated(self) -> Iterator[None]:
        """The victim runs only in here: in eval mode and full float32, with its GPU current."""
        current = made_current(self.device)
        with current, evaluating(self.classifier), full_float32(), ordinary_tensors():
            yield

    def predict(self, images: Tensor) -> Tensor:
        """The logits on the CPU, from audit passes. Any rejection is a row of `REJECTED`."""
        with self.isolated():
            logits = self.auditor.ask(images.to(self.device))
            rejected = (self.auditor.predicted(logits) == NO_CLASS) & ~logits.isnan().any(1)
            return logits.masked_fill(rejected[:, None], REJECTED).cpu()

    def has_gradients(self) -> bool:
        """Whether a white-box attack has any to follow. That may take a pass to find out."""
        with self.isolated():
            accepted = self.auditor.fingerprint.images  # others, if the first were all rejected
            first = self.sample if torch.equal(accepted[0], self.sample[0]) else accepted
            find_out_if_differentiable(self.classifier, first)
        return self.classifier.differentiable

    @property
    def passes(self) -> int:
        """The images that the victim has seen besides the queries, since `restart_counts`."""
        besides = self.classifier.startup_passes + (self._tuned.passes if self._tuned else 0)
        return besides + self.auditor.scorer.passes - self._earlier[0]

    @property
    def retries(self) -> int:
        """The requests that were sent again, since `restart_counts`."""
        return self.classifier.retries - self._earlier[1]

    def restart_counts(self) -> None:
        """Once a run has stored the passes and retries so far, so that no other run does."""
        self._earlier = self._earlier[0] + self.passes, self.classifier.retries

    def check(self, attack: Attack, images: ImageSet | None = None) -> None:
        """Refuses an attack that this victim or these images rule out."""
        method, target, classes = attack.method, attack.target, self.auditor.classes
        require_precision(method, self.dtype)
        require_precision(method, self.classifier.pixel_dtype)
        require_feedback(method, self.auditor.scorer, classes, target)
        if method.white_box and not self.classifier.differentiable:
            raise NoGradients(
                f"{type(method).__name__} is white-box, and {self.classifier.name} has no "
                "gradients. Use a black-box method, such as Auto."
            )
        attack.rules.threat.project(self.sample, self.sample)  # a mask must fit
        if isinstance(target, int) and not 0 <= target < classes:
            raise InputError(
                f"`target` {target} is not among the victim's classes, 0 to {classes - 1}."
            )
        if isinstance(target, int):
            self.auditor.scorer.rejection.refuse_as("target", torch.tensor(target))
        if images and target == "file" and all(item.target is None for item in images.items):
            raise InputError(
                "`target` file needs a target column in the label file, such as TargetClass. "
                "Otherwise give a class index, random or least_likely."
            )

    def calibrate(self, attack: Attack, sample: Sample) -> None:
        """Suits the attack's surrogates to this victim, once. It takes audit passes."""
        first = np.array([derive_seed(self.conditions.seed, "sample")])

        def ask(images: Tensor) -> Tensor:
            logits = self.auditor.ask(images, nth_keys(first, np.arange(len(images))))
            shown = self.auditor.scorer.rejection.hide(logits)
            return shown.masked_fill(is_withheld(logits), torch.nan)

        for ensemble in ensembles_of(attack.method):
            if ensemble not in self._calibrated:
                with self.isolated():
                    calibrate(ensemble, self.sample, sample, ask, self.classifier)
                self._calibrated.add(ensemble)

    def adopt(self, attack: Attack, calibrations: Sequence[Calibration]) -> None:
        """In place of `calibrate`: those of an earlier attempt, or of rank 0."""
        for ensemble, calibration in zip(ensembles_of(attack.method), calibrations, strict=True):
            ensemble.calibration = calibration
            self._calibrated.add(ensemble)

    def is_white_box(self, attack: Attack) -> bool:
        """Whether it uses the victim's own weights, directly or as a surrogate's."""
        ensembles = ensembles_of(attack.method)
        return attack.method.white_box or any(
            ensemble.holds(self.classifier, self.sample) for ensemble in ensembles
        )

    def engine(
        self, attack: Attack, storing: bool, on_step: Callable[[Step], None] | None = None
    ) -> Engine:
        """For an attack that is checked and calibrated. Build it and run it in `isolated`.

        `storing`: each outcome is handed out as it comes, and can't be taken back.
        """
        method = attack.method
        if not method.white_box and self.is_white_box(attack):
            log.warning(
                "A surrogate is the victim itself, so this run is white-box. For a black-box "
                "figure, set `surrogates` to other models."
            )
        plain = method.white_box or self.auditor.randomised or self.classifier.stateful
        scorer = self.auditor.scorer.through(self.classifier) if plain else self._fast_scorer()
        size = self.conditions.batch_size or batch_size_for(
            self.classifier, method, self.sample, self.auditor.classes
        )
        judge = Judge(self.auditor, storing)
        spare = self._spare if self.conditions.abstain is None else None
        return Engine(
            scorer, judge, method, attack.rules, self.conditions.seed, size, on_step, spare
        )

    def _fast_scorer(self) -> Scorer:
        half, plain = self.dtype.itemsize < 4, self.auditor.scorer
        if self._tuned is None:
            images = self.sample[: 1 if plain.pass_size == 1 else None]
            dtype = self.dtype if half else torch.float32
            self._tuned = tune(self.classifier, images, dtype, self.conditions.tuned)
            log.info("Queries run on %s: %s.", self.device.type, self._tuned.description)
        scorer = plain.through(self._tuned.forward)
        scorer.half_precision |= half
        return scorer


def load_victim(
    conditions: Conditions,
    device: torch.device,
    dtype: torch.dtype = torch.float32,
    shape: Shape | None = None,
) -> Classifier:
    """On `device`. `shape` is the images' own, which they keep unless the victim fixes another."""
    if device.type not in ("cpu", "cuda"):
        raise InputError(
            f"The losses need float64, which {device.type} lacks. Give the Trainer "
            "accelerator='cpu'."
        )
    victim = conditions.victim
    victim = victim.load_on(device, shape) if isinstance(victim, Victim) else victim
    classifier = _as_classifier(victim, conditions).to(device)
    if dtype == torch.float64 and next(classifier.parameters(), None) is not None:
        classifier.double().input_dtype = torch.float64
    return classifier


def batch_size_for(victim: Model, method: Method, like: Tensor, classes: int = 1000) -> int:
    """The default number of images in flight. It suits the surrogates too, which may be larger."""
    device, shape, ensembles = like.device, like.shape[1:], ensembles_of(method)
    guides = [model for ensemble in ensembles for model in ensemble.models_for(like)]
    sizes = [default_batch_size(device, shape, count_weights(victim))]
    for model in guides:
        own = model.preprocessing.shape if isinstance(model, Classifier) else shape
        sizes.append(default_batch_size(device, own, count_weights(model)))
    if device.type == "cuda":
        each = method.footprint(shape) * like.itemsize + 128 * 8 * classes  # rows of float64 scores
        each += sum(ensemble.footprint(like) for ensemble in ensembles)
        sizes.append(most_in_memory(device, each, sum(map(count_weights, [victim, *guides]))))
    return min(sizes)


def _as_classifier(model: Model, conditions: Conditions) -> Classifier:
    if isinstance(model, Classifier):
        return model
    return Lent(model, conditions.classes, conditions.mean, conditions.std)
