"""What is believed of the gradient before a query is spent on it."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from lightning_bandits.core.constants import made_once
from lightning_bandits.core.oracle import Oracle
from lightning_bandits.core.settings import require_count

Shape = tuple[int, ...]


class Prior:
    """A belief about the gradient, which `Bandits` takes in through these hooks.

    Each hook does nothing by default: override those that say what you believe. Tensors are
    batch-first, and a row's result may depend on that row alone.
    """

    def latent_shape(self, shape: Shape) -> Shape:
        """The shape (C, H, W) of a latent that stands for a gradient of this shape."""
        return shape

    def expand(self, latent: Tensor, shape: Shape) -> Tensor:
        """The gradient of this shape that a latent stands for. Linear and differentiable."""
        return latent

    def guess(self, images: Tensor, oracle: Oracle) -> Tensor | None:
        """Directions [N, guesses, C, H, W] along which the gradient at `images` may lie.

        The bandit explores along them, so the victim's answers decide how far to trust each.
        """
        return None

    def remember(self, latent: Tensor) -> Tensor | None:
        """What of the latent carries over to the next step. If no prior says, nothing does."""
        return None


@dataclass(frozen=True)
class Time(Prior):
    """Successive gradients are alike, so the latent carries over (section 3.1)."""

    def remember(self, latent: Tensor) -> Tensor:
        return latent


@dataclass(frozen=True)
class Tiles(Prior):
    """Neighbouring pixels have like gradients, so one value serves a tile (section 3.1).

    Args:
        size: A tile's side in pixels.
        count: Tiles along each side, in place of `size`. The authors' code has 50.
    """

    size: int = 6
    count: int | None = None

    def __post_init__(self) -> None:
        require_count(size=self.size, count=self.count)

    def latent_shape(self, shape: Shape) -> Shape:
        sides = (
            min(self.count, side) if self.count else -(-side // self.size) for side in shape[1:]
        )
        return (shape[0], *sides)

    def expand(self, latent: Tensor, shape: Shape) -> Tensor:
        # The same as nearest-neighbour interpolation, which is ten times slower on a CPU.
        (down, across), (height, width) = latent.shape[2:], shape[1:]
        rows = latent.reshape(-1, across).index_select(1, _tile_of(width, across, latent.device))
        pixels = rows.view(-1, down, width).index_select(1, _tile_of(height, down, latent.device))
        return pixels.view(*latent.shape[:2], height, width)


@made_once
def _tile_of(pixels: int, tiles: int, device: torch.device) -> Tensor:
    """For each pixel along a side, its tile."""
    numbers = torch.arange(tiles, dtype=torch.float32, device=device)
    return interpolate(numbers[None, None], pixels, mode="nearest")[0, 0].long()


@made_once
def tile_sides(tiles: Shape, pixels: Shape, device: torch.device) -> Tensor:
    """The square root of each tile's area, float64 [tiles down, tiles across]."""
    down, across = (_tile_of(p, t, device).bincount() for p, t in zip(pixels, tiles, strict=True))
    return down.outer(across).double().sqrt()
