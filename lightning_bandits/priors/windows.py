"""Where on an image a texture goes. Centres and sides are [N, 2], as shares of height and width."""

from collections.abc import Sequence

import torch
from torch import Tensor


def box(centre: Tensor, sides: Tensor, size: Sequence[int]) -> Tensor:
    """Rectangles of at least one pixel, bool [N, 1, H, W]."""
    y, x = (offset.abs() <= 0.5 for offset in _offsets(centre, sides, size))
    return y[:, None, :, None] & x[:, None, None, :]


def bell(centre: Tensor, sides: Tensor, size: Sequence[int]) -> Tensor:
    """Gaussians of height 1 whose deviations are `sides`, float32 [N, 1, H, W]."""
    # The tails stop short of the denormal numbers, on which a CPU is many times slower.
    offsets = (offset.clamp(-6, 6) for offset in _offsets(centre, sides, size))
    y, x = (torch.exp(-0.5 * offset.square()).float() for offset in offsets)
    return y[:, None, :, None] * x[:, None, None, :]


def _offsets(centre: Tensor, sides: Tensor, size: Sequence[int]) -> list[Tensor]:
    """How many sides each row, and each column, lies from the centre."""
    return [
        (torch.arange(length, device=centre.device) + 0.5 - centre[:, axis, None] * length)
        / (sides[:, axis, None] * length).clamp(min=1)
        for axis, length in enumerate(size)
    ]
