"""A faster copy of a victim. No stopwatch chooses it, so one command has one arithmetic."""

import copy
import logging
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor, nn

from lightning_bandits.errors import InputError, VictimError, is_out_of_memory
from lightning_bandits.victims.base import Classifier, brief
from lightning_bandits.victims.lent import Lent
from lightning_bandits.victims.speed import rewrites

log = logging.getLogger(__name__)

Forward = Callable[[Tensor], Tensor]

_MOST_IMAGES = 8
_TOLERANCE = 1e-4  # of the largest score; float32 kernels differ by about 1e-6
_HALF_TOLERANCE = 0.25
_LEAST_WEIGHTS = 500_000  # in convolutions; with fewer, channels-last memory is slower
_PLAIN = "the plain model"
_LIBRARIES = ("torch", "torchvision", "timm", "transformers", "lightning_bandits")


class Tuned(NamedTuple):
    """`forward` is like the classifier's, without gradients. `passes` images went into tuning."""

    forward: Forward
    description: str
    passes: int


def tune(
    classifier: Classifier, images: Tensor, dtype: torch.dtype = torch.float32, rewrite: bool = True
) -> Tuned:
    """A faster forward that agrees with the classifier, which is left as it was.

    Args:
        classifier: On the device where it will run.
        images: Float32 [N, C, H, W] on that device. The first 8 are used.
        dtype: bfloat16 and float16 give up exact scores. They are refused where impossible.
        rewrite: False leaves the layers as they are, and changes only the dtype.
    """
    if dtype not in (torch.float32, torch.bfloat16, torch.float16):
        raise InputError(f"A victim runs in float32, bfloat16 or float16, not {dtype}.")
    trial = _Trial(images[:_MOST_IMAGES])
    with torch.inference_mode(False), torch.no_grad():
        if dtype == torch.float32:
            forward, description = _exact(classifier, trial) if rewrite else (classifier, _PLAIN)
        else:
            forward, description = _half(classifier, trial, dtype, rewrite)
    return Tuned(forward, description, trial.passes)


class _Trial:
    """Runs forwards on the sample, and counts the images."""

    def __init__(self, images: Tensor) -> None:
        self.images = images
        self.passes = 0

    def scores(self, forward: Forward, rows: int | None = None) -> Tensor:
        images = self.images[:rows]
        self.passes += len(images)
        return forward(images)


def _exact(classifier: Classifier, trial: _Trial) -> tuple[Forward, str]:
    convolutions = [m for m in classifier.modules() if isinstance(m, nn.Conv2d)]
    if (
        len(trial.images)
        and classifier.input_dtype == torch.float32
        and _can_copy(classifier)
        and sum(layer.weight.numel() for layer in convolutions) >= _LEAST_WEIGHTS
    ):
        reference = trial.scores(classifier)
        try:
            for candidate, changes in _candidates(classifier, trial):
                if _agrees(candidate, reference, trial):
                    return torch.no_grad()(candidate.forward), ", ".join(changes)
        except Exception as error:  # the plain model works, so no failure here need stop a run
            if is_out_of_memory(error):  # or free memory would choose the arithmetic
                raise VictimError(
                    "A tuned copy of the victim doesn't fit in memory. Set `tuned` to false."
                ) from error
            log.debug("Tuning %s failed: %s", classifier.name, brief(error))
    return classifier, _PLAIN


def _candidates(classifier: Classifier, trial: _Trial) -> Iterator[tuple[Classifier, list[str]]]:
    """Copies with every rewrite that applies, then with one fewer each time."""
    steps: dict[str, Callable[[Classifier], bool]] = {
        "batch norm folded": lambda c: rewrites.fold_batch_norm(c, lambda: trial.scores(c, 1)),
    }
    if trial.images.device.type == "cpu":  # on a GPU it is meant for half precision
        steps["channels-last"] = rewrites.use_channels_last
    changes = list(steps)
    while changes:
        candidate = copy.deepcopy(classifier)
        changes = [name for name in changes if steps[name](candidate)]
        if changes:
            yield candidate, changes
        changes = changes[:-1]


def _agrees(
    candidate: Forward, reference: Tensor, trial: _Trial, tolerance: float = _TOLERANCE
) -> bool:
    try:
        scores = trial.scores(candidate)
    except Exception as error:  # such as a view that channels-last memory doesn't allow
        if is_out_of_memory(error):
            raise
        log.debug("A tuned copy failed: %s", brief(error))
        return False
    return scores.shape == reference.shape and bool(
        (scores - reference).abs().max() <= tolerance * reference.abs().max()
    )


def _half(
    classifier: Classifier, trial: _Trial, dtype: torch.dtype, rewrite: bool
) -> tuple[Forward, str]:
    name = str(dtype).removeprefix("torch.")
    if classifier.input_dtype != torch.float32 or next(classifier.parameters(), None) is None:
        raise InputError(
            f"{classifier.name} can't run in {name}: only a PyTorch module with float32 weights "
            "can. Leave the precision at float32."
        )
    reference = trial.scores(classifier)
    if rewrite and _can_copy(classifier):
        candidate = copy.deepcopy(classifier)
        folded = rewrites.fold_batch_norm(candidate, lambda: trial.scores(candidate, 1))
        if folded and not _agrees(candidate, reference, trial):
            candidate, folded = copy.deepcopy(classifier), False
        changes = [name, "batch norm folded"] if folded else [name]
        if rewrites.use_channels_last(candidate):
            changes.append("channels-last")
        statistics = candidate.mean, candidate.std
        rewrites.use_half_precision(candidate, dtype)
        candidate.mean, candidate.std = statistics
        candidate.input_dtype = dtype
        forward = torch.no_grad()(lambda images: candidate(images).float())
        if _agrees(forward, reference, trial, _HALF_TOLERANCE):
            return forward, ", ".join(changes)

    @torch.no_grad()
    def autocast(images: Tensor) -> Tensor:
        with torch.autocast(images.device.type, dtype):
            return classifier(images).float()

    if _agrees(autocast, reference, trial, _HALF_TOLERANCE):
        return autocast, f"{name} by autocast"
    raise InputError(
        f"In {name}, {classifier.name} fails or gives very different scores. "
        "Leave the precision at float32."
    )


def _can_copy(classifier: Classifier) -> bool:
    """Whether the model is made of library layers alone.

    The user's own classes and hooks may count, log or cache, and a copy would go round them.
    """
    return (
        not isinstance(classifier, Lent)
        and isinstance(classifier.model, nn.Module)
        and all(
            type(module).__module__.split(".")[0] in _LIBRARIES
            and not isinstance(module, torch.jit.ScriptModule)
            and not (
                module._forward_hooks or module._forward_pre_hooks or "forward" in vars(module)
            )
            for module in classifier.modules()
        )
    )
