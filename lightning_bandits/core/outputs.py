"""Finds the scores in whatever a model returns."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_bandits.errors import InputError


def unwrap(answer: Any, name: str = "The model") -> Tensor:
    """The scores of a tensor, an array, a tuple that begins with them, or a holder of `logits`."""
    if hasattr(answer, "logits"):
        answer = answer.logits
    elif isinstance(answer, Mapping) and "logits" in answer:
        answer = answer["logits"]
    elif isinstance(answer, Mapping) and len(answer) == 1:
        (answer,) = answer.values()
    elif isinstance(answer, tuple | list) and answer:
        if getattr(answer[0], "ndim", 0) >= 2:  # (logits, features)
            if len(answer) == 2 and _are_ranks(answer[1], answer[0]):
                raise InputError(
                    f"{name} returned its best scores and their classes, as torch.topk does. "
                    "These attacks need a score for every class."
                )
            answer = answer[0]
        elif all(isinstance(row, Tensor) and row.shape == answer[0].shape for row in answer):
            answer = torch.stack(list(answer))
    if isinstance(answer, Tensor):
        return answer
    try:
        return torch.from_numpy(np.array(answer))
    except (TypeError, ValueError, RuntimeError):
        raise InputError(
            f"{name} returned a {type(answer).__name__} that is not an array of numbers. "
            "These attacks need scores: a tensor or array of shape [images, classes]."
        ) from None


def with_two_classes(logits: Tensor) -> Tensor:
    """A binary classifier's one logit [N, 1] as [N, 2]. Other logits stay as they are."""
    return torch.cat([logits * 0, logits], 1) if logits.shape[1] == 1 else logits


def _are_ranks(second: Any, first: Any) -> bool:
    return "int" in str(getattr(second, "dtype", "")) and second.shape == first.shape
