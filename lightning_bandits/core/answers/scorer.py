"""Reads whatever a model returns as logits, behind any simulated defences."""

import copy
import itertools
import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from lightning_bandits.core.answers.backward import trace, without_nan
from lightning_bandits.core.answers.defence import (
    Defence,
    defend_images,
    defend_logits,
    watch_images,
)
from lightning_bandits.core.answers.feedback import Feedback, with_underflow
from lightning_bandits.core.answers.history import History
from lightning_bandits.core.answers.readings import (
    OUTPUTS,
    Outputs,
    Reading,
    are_signs,
    as_logits,
    as_numbers,
    recognise,
)
from lightning_bandits.core.answers.rejection import (
    IF_NAN_REJECTS,
    NO_CLASS,
    REJECTED,
    Rejection,
    is_withheld,
)
from lightning_bandits.core.answers.runner import Runner
from lightning_bandits.core.answers.survey import first_accepted, survey, survey_signs
from lightning_bandits.core.autograd import differentiating
from lightning_bandits.core.batching import most_with_gradients
from lightning_bandits.core.losses import Aim, Goal, LossName
from lightning_bandits.core.rng import Rng, derive_seed, nth_keys
from lightning_bandits.core.rows import take, to_device
from lightning_bandits.core.settings import require_choice
from lightning_bandits.core.threats import Threat
from lightning_bandits.core.unions import AbstainBy
from lightning_bandits.errors import InputError, NoGradients

log = logging.getLogger(__name__)

Model = Callable[[Tensor], Any]
Batches = Callable[[], Iterable[Tensor]]  # reads clean images
Keys = NDArray[np.int64]

INSPECTED = 4  # images, each sent twice
TRIES = 12  # of a pass that isn't a query, while it holds NaN


class Scorer(Runner):
    """Float64 logits [N, K] for images [N, C, H, W]. A row that the model fails on is all NaN.

    A rejection that shows no scores is all `REJECTED`.

    Args:
        model: From images to its outputs.
        outputs: Their kind.
        pass_size: The most images in a pass.
        defences: They are put around the model, in this order.
        classes: Their number, for a model that names them by index.
        abstain: How the model rejects an input.
        reset: That of a stateful model, which then gets one image in a pass.
    """

    def __init__(
        self,
        model: Model,
        outputs: Outputs = "auto",
        pass_size: int | None = None,
        defences: Sequence[Defence] = (),
        classes: int | None = None,
        abstain: AbstainBy = None,
        reset: Callable[[], object] | None = None,
    ) -> None:
        require_choice("outputs", outputs, OUTPUTS)
        super().__init__(model, pass_size, classes, reset)
        self.defences, self.rejection = defences, Rejection.of(abstain)
        self.outputs: Reading = outputs
        self.feedback = Feedback()  # once it has inspected the model
        self.defended_at_random = False
        self._underflows = False  # it returns probabilities, and rounds none
        self._keyless = itertools.count()  # passes that belong to no image's attack

    def inspect(self, images: Tensor, more: Batches = list) -> tuple[Tensor, Tensor]:
        """Learns from a few clean images what the outputs are. If all are rejected, from `more`.

        Returns the images that it sent, and the logits from sending them twice: [2, N, K].
        """

        def others() -> Iterator[Tensor]:
            return (batch.to(images) for batch in more() if len(batch))

        given, (sent, logits) = self.outputs, self._inspect(images, others)
        if (self.rejection.predicted(logits[0]) == NO_CLASS).all():
            if accepted := first_accepted(self, self.rejection, others(), INSPECTED):
                self.outputs = given
                return self._inspect(torch.stack(accepted), others)
            log.warning("The victim rejects each of the clean images that it was tried on.")
        return sent, logits

    def _inspect(self, images: Tensor, more: Batches) -> tuple[Tensor, Tensor]:
        images = images[:INSPECTED]
        images = images.repeat(INSPECTED // len(images), 1, 1, 1)

        def outputs_of(images: Tensor) -> Tensor:
            outputs = self._outputs(defend_images(self.defences, images, self._rng(images)))
            return outputs.masked_fill(self.rejection.withheld(outputs), REJECTED)

        with torch.no_grad():
            both = torch.cat([_insist(outputs_of, images) for _ in range(2)])
            if both.isnan().any(1).all():
                raise InputError(
                    "The model returns NaN or infinity for each of the first clean images. "
                    f"Check its weights and its preprocessing. {IF_NAN_REJECTS}"
                )
            shown = both[~both.isnan().any(1) & ~is_withheld(both)[:, 0]]
            further = self._recognise(images, shown, more)[len(shown) :]
            if both.shape[1] > 1 or self.outputs != "labels":
                self.rejection.require_among(max(both.shape[1], 2))
            logits = unrejected = self._read(torch.cat([both, further]))
            if self.defences:
                rng = self._rng(logits)
                defend_images(self.defences, images[:1].repeat(len(logits), 1, 1, 1), rng)
                unrejected = defend_logits(self.defences, logits, copy.copy(rng), rejecting=False)
                logits = self._defended(logits, rng)
                self.defended_at_random = rng.used
        self._learn_feedback(unrejected[~is_withheld(unrejected)[:, 0]])
        return images, logits[: len(both)].unflatten(0, (2, -1))

    def _recognise(self, images: Tensor, shown: Tensor, more: Batches) -> Tensor:
        """Sets the reading from the outputs `shown`. Returns them, with any others that it took."""

        def ask(images: Tensor) -> Tensor:
            outputs = self._outputs(images)
            return outputs.masked_fill(self.rejection.withheld(outputs), torch.nan)

        if self.outputs == "auto" and shown.shape[1] == 1 and self.rejection.index is not None:
            self.outputs = "labels"
        if not len(shown):
            return shown
        if self.outputs == "auto" and are_signs(shown):
            shown = survey_signs(ask, images, shown, more())
        if self._floats and self.outputs not in ("logits", "labels"):
            shown = survey(ask, images, shown)
        self.outputs = recognise(shown, self.outputs)
        return shown

    def through(self, model: Model) -> "Scorer":
        """A scorer of its own, with what this one has learnt, for another form of the model."""
        other = copy.copy(self)
        other.model, other.passes = model, 0
        return other

    def insist(self, images: Tensor, keys: Keys | None = None) -> Tensor:
        """The logits, after several tries for the rows that the model fails on."""
        return _insist(partial(self, keys=keys), images)

    def __call__(
        self, images: Tensor, keys: Keys | None = None, histories: Sequence[History] = ()
    ) -> Tensor:
        """`keys` [N] set the defences' draws. Images without `histories` are outside any."""
        history = histories[0] if histories else None  # a stateful victim has one image in flight
        with torch.no_grad():
            if not self.defences:
                logits = self._read(self._outputs(images, history))
                return with_underflow(logits) if self._underflows else logits
            rng = self._rng(images, keys)
            if not histories:
                outputs = self._outputs(defend_images(self.defences, images, rng))
                return self._defended(self._read(outputs), rng)
            detectors = [each.detectors for each in histories]
            images, flagged = watch_images(self.defences, images, rng, detectors)
            logits = self._defended(self._read(self._outputs(images, history)), rng)
            return logits.masked_fill(flagged, REJECTED)

    @property
    def remembers(self) -> bool:
        """Whether an answer may depend on the attack's earlier queries."""
        return bool(self.memory) or any(defence.detector() for defence in self.defences)

    def gradient(
        self,
        images: Tensor,
        goal: Goal,
        loss: LossName,
        rivals: Tensor | None = None,
        aim: Aim | None = None,
    ) -> tuple[Tensor, Tensor]:
        """The logits, and the gradient at each image of the loss, or of the `rivals`' lead.

        Both are those of the model without its defences. A rival that is the row's own label
        stands for the loss. An `aim` may put something else in their place.
        """

        def differentiate(rows: slice) -> tuple[Tensor, ...]:
            with differentiating():
                inputs = images[rows].detach().clone().requires_grad_()
                logits = self._read(as_numbers(self._call(inputs.clone())))
                if not logits.requires_grad:
                    raise NoGradients(
                        "This needs the victim's gradients, and the victim has none. "
                        "Use a black-box method."
                    )
                # Cloned, as autograd can't save a tensor that was made in inference mode.
                labels, targets = take(goal, rows)
                aims = Goal(labels.clone(), None if targets is None else targets.clone())
                folded = self.rejection.fold(logits, aims.labels)
                raised = aims.loss(loss, folded)
                if rivals is not None:
                    pairs = folded.gather(1, torch.stack([rivals[rows], aims.labels], 1))
                    raised = raised.where(rivals[rows] == aims.labels, pairs[:, 0] - pairs[:, 1])
                if aim is not None:
                    raised = take(aim, rows).raised(logits, raised)
                (slope,) = torch.autograd.grad(raised.sum(), inputs, materialize_grads=True)
            return logits.detach(), slope

        logits, slope = self._in_passes(differentiate, images, most_with_gradients(images.device))
        return logits, slope

    def defended_gradient(
        self,
        images: Tensor,
        keys: Keys | None,
        goal: Goal,
        rivals: Tensor,
        threat: Threat,
        aim: Aim | None = None,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """From one pass: the defended logits, the model's own, and the gradient of `rivals`' lead.

        The last two are taken behind the defences of the input, and before those of the scores.
        """
        if not self.defences:
            own, slope = self.gradient(images, goal, "margin", rivals, aim)
            return own, own, without_nan(slope)
        rng = self._rng(images, keys)
        defended, steps = trace(self.defences, images, rng)
        own, slope = self.gradient(defended, goal, "margin", rivals, aim)
        slope = without_nan(slope)
        for step in steps:
            slope = step.backward(slope, threat)
        return self._defended(own, rng), own, slope

    def _read(self, outputs: Tensor) -> Tensor:
        """As logits, in which a rejection that shows no scores is a row of `REJECTED`."""
        if self.outputs == "logits" and not self.rejection.declared:
            return as_logits(outputs, "logits")
        rows = self.rejection.withheld(outputs, self.outputs == "labels")
        logits = as_logits(outputs.masked_fill(rows, torch.nan), self.outputs, self.classes)
        return logits.masked_fill(rows, REJECTED)

    def _defended(self, logits: Tensor, rng: Rng) -> Tensor:
        logits = defend_logits(self.defences, logits, rng)
        if self.rejection.declared:
            return logits.masked_fill(self.rejection.withheld(logits), REJECTED)
        return logits

    def _learn_feedback(self, logits: Tensor) -> None:
        labels = self.outputs in ("labels", "one-hot rows")
        if labels or any(defence.leaves_only_labels for defence in self.defences):
            self.feedback = Feedback(labels=True)
        elif len(finite := logits[~logits.isnan().any(1)]):
            self.feedback = Feedback.of(finite)
            self._underflows = self.outputs != "logits" and self.feedback.decimals is None
        if self.feedback != Feedback():
            log.info("The victim's answers show %s.", self.feedback)
        self.feedback = self.feedback._replace(step=self._step)

    def _rng(self, like: Tensor, keys: Keys | None = None) -> Rng:
        if keys is None:
            first = np.array([derive_seed("audit", next(self._keyless))])
            keys = nth_keys(first, np.arange(len(like)))
        return Rng(to_device(keys, like.device))


def _insist(ask: Callable[[Tensor], Tensor], images: Tensor) -> Tensor:
    """The whole batch is sent again, so that every row keeps the same neighbours."""
    scores = ask(images)
    for _ in range(TRIES - 1):
        if not (failed := scores.isnan()).any():
            break
        scores = torch.where(failed, ask(images), scores)
    return scores
