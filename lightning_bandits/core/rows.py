"""Operations on batch-first tensors, where each row belongs to one image."""

from typing import Any, TypeVar

import torch
from torch import Tensor

Rows = TypeVar("Rows")


def take(rows: Rows, index: Tensor | slice) -> Rows:
    """The indexed rows of a tensor, or of every tensor in nested NamedTuples."""
    value: Any = rows
    if isinstance(value, tuple):
        value = type(value)(*(take(field, index) for field in value))
    elif value is not None:
        value = value[index]
    return value


def join(first: Rows, second: Rows) -> Rows:
    """The rows of `first`, then those of `second`."""
    value: Any = first
    other: Any = second
    if isinstance(value, tuple):
        value = type(value)(*map(join, value, other))
    elif value is not None:
        value = torch.cat([value, other])
    return value


def spread(values: Tensor, like: Tensor) -> Tensor:
    """`values` [N], shaped to broadcast over `like` [N, ...]."""
    return values.reshape(*values.shape, *[1] * (like.ndim - values.ndim))


def choose(mask: Tensor, chosen: Tensor, other: Tensor) -> Tensor:
    """Rows of `chosen` where `mask` [N] holds, else those of `other`."""
    return torch.where(spread(mask, chosen), chosen, other)


def norm(values: Tensor) -> Tensor:
    """Each row's L2 norm, [N]. Float64 keeps it from underflowing or varying with the batch."""
    return torch.linalg.vector_norm(values.flatten(1), dim=1, dtype=torch.float64)


def unit(values: Tensor) -> Tensor:
    """Each row scaled to L2 norm 1. A zero row stays zero."""
    length = norm(values).to(values.dtype)
    return values / spread(torch.where(length > 0, length, 1), values)


def cosine(first: Tensor, second: Tensor) -> Tensor:
    """The cosine between matching rows, [N]; 0 where either is zero."""
    return (unit(first.double()) * unit(second.double())).flatten(1).sum(1)
