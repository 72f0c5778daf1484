"""Small tensors that are made once for each device, since sending one to a GPU stalls it."""

from collections.abc import Callable
from functools import lru_cache, wraps
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

P = ParamSpec("P")
T = TypeVar("T")


def made_once(make: Callable[P, T]) -> Callable[P, T]:
    """Caches `make` by its arguments. Callers share the result, and must not change it."""

    @wraps(make)
    def outside_inference_mode(*args: P.args, **kwargs: P.kwargs) -> T:
        with torch.inference_mode(False):  # or autograd could never use the result
            return make(*args, **kwargs)

    cached: Any = lru_cache(maxsize=256)(outside_inference_mode)
    return cached


@made_once
def constant(values: Any, dtype: torch.dtype, device: torch.device) -> Tensor:
    """`values`, a number or nested tuples of them."""
    return torch.tensor(values, dtype=dtype, device=device)


@made_once
def indices(length: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """0, 1, ..., length - 1."""
    return torch.arange(length, dtype=dtype, device=device)
