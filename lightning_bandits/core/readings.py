"""Tells what kind of scores a model returns, and reads them as logits."""

import logging
from typing import Literal

import torch
from torch import Tensor

from lightning_bandits.core.outputs import with_two_classes
from lightning_bandits.errors import InputError

log = logging.getLogger(__name__)

Outputs = Literal["auto", "logits", "probabilities"]
Reading = Literal["auto", "logits", "probabilities", "percentages", "sigmoids"]

OUTPUTS = ("auto", "logits", "probabilities")
FLOOR = -1e4  # stands in for the log of a probability of 0
CEILING = 40.1  # for the logit of a sigmoid of 1; float64 ends at 36.7, and no float32 is 40.1

_NEEDS_SCORES = (
    "The model returns {}, but these attacks need scores. Have it return logits or probabilities; "
    "if these are scores, set `outputs` to say of which kind."
)


def as_numbers(outputs: Tensor) -> Tensor:
    """Float64 [N, K], with no infinity. A NaN fills its row."""
    if not outputs.is_floating_point() and outputs.shape[1] == 1:
        raise InputError(_NEEDS_SCORES.format("labels"))
    outputs = outputs.double().nan_to_num(torch.nan, posinf=torch.nan, neginf=FLOOR)
    return outputs.add(outputs.detach().amax(1, keepdim=True), alpha=0)


def recognise(outputs: Tensor, given: Reading) -> Reading:
    """From the outputs [N, K] for clean images, which hold no NaN."""
    if given == "logits":
        return given
    whole = bool((outputs == outputs.round()).all())
    if outputs.shape[1] > 1 and _adds_up_to(outputs, 100, within=0.5):
        if whole and given == "auto" and (outputs.amax(1) == 100).all():
            raise InputError(_NEEDS_SCORES.format("one-hot rows"))
        log.info("The victim returns percentages; their logarithms serve as logits.")
        return "percentages"
    if given != "auto":
        return given
    in_unit = bool(((outputs >= 0) & (outputs <= 1)).all())
    if outputs.shape[1] == 1:
        if whole and outputs.min() >= 0:
            raise InputError(_NEEDS_SCORES.format("labels"))
        if in_unit:
            log.warning(
                "The victim's one output lies in [0, 1], so it is read as the probability of "
                "class 1. If it is a logit, set `outputs` to logits."
            )
        return "probabilities" if in_unit else "logits"
    if in_unit and _adds_up_to(outputs, 1, within=0.02):
        if whole:
            raise InputError(_NEEDS_SCORES.format("one-hot rows"))
        log.info("The victim returns probabilities; their logarithms serve as logits.")
        return "probabilities"
    # Further from 1 a sigmoid is nearly linear, and can't be told from small logits.
    if in_unit and outputs.max() > 0.99 and not whole:
        log.info("The victim returns a sigmoid for each class; their log-odds serve as logits.")
        return "sigmoids"
    return "logits"  # log-probabilities are logits too


def as_logits(outputs: Tensor, reading: Reading) -> Tensor:
    if reading in ("auto", "logits"):
        return with_two_classes(outputs)
    shares = outputs / 100 if reading == "percentages" else outputs
    if ((shares < 0) | (shares > 1.001)).any():
        raise InputError(
            f"The victim's outputs were taken for {reading}, but one lies outside their range. "
            "Set `outputs` to logits."
        )
    if shares.shape[1] == 1:
        shares = torch.cat([1 - shares, shares], 1)
    logits = shares.clamp(min=1e-300).log()
    if reading == "sigmoids":
        logits = (logits - (1 - shares).clamp(min=1e-300).log()).masked_fill(shares >= 1, CEILING)
    return logits.masked_fill(shares <= 0, FLOOR)


def _adds_up_to(outputs: Tensor, total: float, within: float) -> bool:
    return bool((outputs >= 0).all() and ((outputs.sum(1) - total).abs() <= within).all())
