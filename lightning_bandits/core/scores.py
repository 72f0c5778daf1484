"""Runs a model in passes that fit in memory, and reads whatever it returns as logits."""

import logging
from collections.abc import Callable
from typing import Any, Literal

import torch
from torch import Tensor

from lightning_bandits.core.batching import default_pass_size, most_with_gradients
from lightning_bandits.core.losses import Goal, LossName
from lightning_bandits.core.outputs import unwrap, with_two_classes
from lightning_bandits.core.rows import take
from lightning_bandits.core.settings import require_choice
from lightning_bandits.errors import InputError, VictimError, is_out_of_memory

log = logging.getLogger(__name__)

Model = Callable[[Tensor], Any]
Outputs = Literal["auto", "logits", "probabilities"]

OUTPUTS = ("auto", "logits", "probabilities")
INSPECTED = 4  # images, each sent twice
REPEAT_TOLERANCE = 1e-4  # of the scores' range; above kernel noise, below any real randomness
FLOOR = -1e4  # stands in for the log of a probability of 0


class Scorer:
    """Float64 logits [N, K] for images [N, C, H, W]. A row that the model fails on is all NaN."""

    def __init__(
        self, model: Model, outputs: Outputs = "auto", pass_size: int | None = None
    ) -> None:
        require_choice("outputs", outputs, OUTPUTS)
        self.model = model
        self.outputs = outputs
        self.pass_size = pass_size
        self.randomised = False
        self.passes = 0  # images answered

    def inspect(self, images: Tensor) -> int:
        """Learns from a few clean images what the outputs are, and whether they repeat.

        Returns the number of classes.
        """
        images = images[:INSPECTED]
        images = images.repeat(INSPECTED // len(images), 1, 1, 1)
        with torch.no_grad():
            first, second = self._outputs(images), self._outputs(images)
        finite = ~(first.isnan() | second.isnan()).any(1)
        first, second = first[finite], second[finite]
        if self.outputs == "auto":
            self.outputs = _recognise(torch.cat([first, second]))
        first, second = self._as_logits(first), self._as_logits(second)
        size = first.masked_fill(first <= FLOOR, 0).abs().amax(1, keepdim=True)
        self.randomised = bool(((first - second).abs() > REPEAT_TOLERANCE * size).any())
        if self.randomised:
            log.warning(
                "The victim answers the same image differently each time, so a success must hold "
                "in 5 of 5 counted repeats."
            )
        return first.shape[1]

    def through(self, model: Model) -> "Scorer":
        """A scorer of its own, with what this one has learnt, for another form of the model."""
        other = Scorer(model, self.outputs, self.pass_size)
        other.randomised = self.randomised
        return other

    def __call__(self, images: Tensor) -> Tensor:
        with torch.no_grad():
            return self._as_logits(self._outputs(images))

    def gradient(self, images: Tensor, goal: Goal, loss: LossName) -> tuple[Tensor, Tensor]:
        """The logits, and the gradient of the loss at each image."""

        def differentiate(rows: slice) -> tuple[Tensor, ...]:
            with torch.inference_mode(False), torch.enable_grad():
                inputs = images[rows].detach().clone().requires_grad_()
                logits = self._as_logits(_as_numbers(self._call(inputs.clone())))
                if not logits.requires_grad:
                    raise InputError(
                        "This needs the victim's gradients, and the victim has none. "
                        "Use a black-box method, such as Texture."
                    )
                # Cloned, as autograd can't save a tensor that was made in inference mode.
                labels, targets = take(goal, rows)
                aims = Goal(labels.clone(), None if targets is None else targets.clone())
                total = aims.loss(loss, logits).sum()
                (slope,) = torch.autograd.grad(total, inputs, materialize_grads=True)
            return logits.detach(), slope

        logits, slope = self._in_passes(differentiate, images, most_with_gradients(images.device))
        return logits, slope

    def _outputs(self, images: Tensor) -> Tensor:
        # The copy keeps a model that normalises in place from spoiling the attack's images.
        copy = not getattr(self.model, "copies_its_input", False)
        (outputs,) = self._in_passes(
            lambda rows: (self._call(images[rows].clone() if copy else images[rows]),), images
        )
        return _as_numbers(outputs)

    def _in_passes(
        self, run: Callable[[slice], tuple[Tensor, ...]], images: Tensor, most: int = 2**31
    ) -> list[Tensor]:
        self.pass_size = self.pass_size or default_pass_size(images.device, images.shape[1:])
        parts, done = [], 0
        while done < len(images):
            size = min(self.pass_size, most, len(images) - done)
            try:
                parts.append(run(slice(done, done + size)))
            except Exception as error:
                if not is_out_of_memory(error):
                    raise
                if size == 1:
                    raise VictimError(
                        "The victim runs out of memory on a single image. Free the device, or "
                        "lower `batch_size`."
                    ) from error
                self.pass_size = size // 2
                log.warning("Out of memory: going on with %d images a pass.", self.pass_size)
                continue
            done += size
            self.passes += size
        return list(parts[0] if len(parts) == 1 else map(torch.cat, zip(*parts, strict=True)))

    def _call(self, images: Tensor) -> Tensor:
        outputs = unwrap(self.model(images))
        if (
            outputs.ndim == 0
            or len(outputs) != len(images)
            or sum(n > 1 for n in outputs.shape) > 2
        ):
            raise InputError(
                f"The model returned shape {list(outputs.shape)} for {len(images)} images. "
                "It must return scores [N, K]."
            )
        outputs = outputs if outputs.ndim == 2 else outputs.reshape(len(images), -1)
        return outputs if outputs.device == images.device else outputs.to(images.device)

    def _as_logits(self, outputs: Tensor) -> Tensor:
        if self.outputs != "probabilities":
            return with_two_classes(outputs)
        if ((outputs < 0) | (outputs > 1.001)).any():
            raise InputError(
                "The victim's outputs were taken for probabilities, but one lies outside [0, 1]. "
                "Set `outputs` to logits."
            )
        if outputs.shape[1] == 1:
            outputs = torch.cat([1 - outputs, outputs], 1)
        return outputs.clamp(min=1e-300).log().masked_fill(outputs <= 0, FLOOR)


NEEDS_SCORES = (
    "The model returns {}, but these attacks need scores. Have it return logits or probabilities; "
    "if these are scores, set `outputs` to say of which kind."
)


def _as_numbers(outputs: Tensor) -> Tensor:
    """Float64 [N, K], with no infinity."""
    if not outputs.is_floating_point() and outputs.shape[1] == 1:
        raise InputError(NEEDS_SCORES.format("labels"))
    outputs = outputs.double().nan_to_num(torch.nan, posinf=torch.nan, neginf=FLOOR)
    return outputs.add(outputs.detach().amax(1, keepdim=True), alpha=0)  # a NaN fills its row


def _recognise(outputs: Tensor) -> Outputs:
    if len(outputs) == 0:
        raise InputError(
            "The model returns NaN or infinity for each of the first clean images. "
            "Check its weights and its preprocessing."
        )
    whole = bool((outputs == outputs.round()).all())
    in_unit = bool(((outputs >= 0) & (outputs <= 1)).all())
    if outputs.shape[1] == 1:
        if whole and outputs.min() >= 0:
            raise InputError(NEEDS_SCORES.format("labels"))
        if in_unit:
            log.warning(
                "The victim's one output lies in [0, 1], so it is read as the probability of "
                "class 1. If it is a logit, set `outputs` to logits."
            )
        return "probabilities" if in_unit else "logits"
    if not in_unit or ((outputs.sum(1) - 1).abs() > 0.02).any():
        return "logits"  # log-probabilities are logits too
    if whole:
        raise InputError(NEEDS_SCORES.format("one-hot rows"))
    log.info("The victim returns probabilities; their logarithms serve as logits.")
    return "probabilities"
