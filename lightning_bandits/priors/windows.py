"""Where on an image a texture goes. Centres and sides are [N, 2], as shares of height and width."""

from collections.abc import Sequence

import torch
from torch import Tensor

from lightning_bandits.core.constants import made_once


def box(centre: Tensor, sides: Tensor, size: Sequence[int]) -> Tensor:
    """Rectangles of at least one pixel, as ones among zeros, float32 [N, 1, H, W]."""
    return plane(_offsets(centre, sides, size).abs_() <= 0.5, size)


def bell(centre: Tensor, sides: Tensor, size: Sequence[int]) -> Tensor:
    """Gaussians of height 1 whose deviations are `sides`, float32 [N, 1, H, W]."""
    # The tails stop short of the denormal numbers, on which a CPU is many times slower.
    return plane(_offsets(centre, sides, size).square_().clamp_(max=36).mul_(-0.5).exp_(), size)


def plane(profiles: Tensor, size: Sequence[int]) -> Tensor:
    """The product of a profile down and one across, [N, 2, max(H, W)], as float32 [N, 1, H, W]."""
    down, across = split_axes(profiles.float(), size)
    return down * across


def split_axes(profiles: Tensor, size: Sequence[int]) -> tuple[Tensor, Tensor]:
    """[N, 2, max(H, W)] as [N, 1, H, 1] and [N, 1, 1, W]."""
    (height, width), (down, across) = size, profiles.unbind(1)
    if height != width:
        down, across = down[:, :height], across[:, :width]
    return down.view(-1, 1, height, 1), across.view(-1, 1, 1, width)


def _offsets(centre: Tensor, sides: Tensor, size: Sequence[int]) -> Tensor:
    """How many sides each row, and each column, lies from the centre: [N, 2, max(H, W)]."""
    places, pixel = _ruler(size[0], size[1], centre.device)
    return (places - centre.unsqueeze(2)).div_(torch.maximum(sides.unsqueeze(2), pixel))


@made_once
def _ruler(height: int, width: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Each row's and column's middle, and the size of a pixel, as shares of the sides."""
    pixel = 1 / torch.tensor([[height], [width]], dtype=torch.float64, device=device)
    return (torch.arange(max(height, width), device=device) + 0.5) * pixel, pixel
