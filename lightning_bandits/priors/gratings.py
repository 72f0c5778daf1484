"""The textures that image classifiers respond to, as bands of oriented colour gratings."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_bandits.core.rng import Rng

# The principal colours of ResNet-18's and ResNet-50's gradients. Linf uses their signs.
GREY = (0.52, 0.78, 0.35)
RED_CYAN = (0.80, -0.55, -0.20)
YELLOW_BLUE = (0.20, 0.50, -0.84)
GREEN_MAGENTA = (0.48, -0.84, 0.26)
ANY = (0.0, 0.0, 0.0)  # a random sign in each channel


class Band(NamedTuple):
    """A family of gratings: one arm of the bandit."""

    shortest: float  # period, in pixels
    longest: float
    angle: float  # of the wave, in degrees from the x axis, to either side
    spread: float  # about that angle
    colour: tuple[float, float, float]
    weight: float  # before any answer
    l2_weight: float


# In the order in which they are tried on the whole image.
BANDS = (
    Band(15, 23, 45, 10, RED_CYAN, 1.0, 0.5),
    Band(14, 22, 45, 10, YELLOW_BLUE, 0.7, 0.6),
    Band(2.4, 3.6, 0, 25, GREY, 1.5, 2.5),
    Band(2.4, 3.6, 90, 25, GREY, 1.5, 2.0),
    Band(5.5, 7.5, 45, 30, YELLOW_BLUE, 0.5, 0.3),
    Band(23, 38, 45, 15, RED_CYAN, 0.7, 0.4),
    Band(2.3, 6.0, 45, 45, GREY, 1.5, 2.5),
    Band(16, 36, 45, 20, GREEN_MAGENTA, 0.5, 0.4),
    Band(1e4, 1e4, 45, 45, ANY, 0.7, 0.5),  # flat, like Square's patches
)
FLAT = len(BANDS) - 1
FINE = tuple(band.colour == GREY for band in BANDS)


def draw_gratings(bands: Tensor, like: Tensor, rng: Rng) -> Tensor:
    """A random sine grating from each row's band [N], float32 and shaped as `like`."""
    channels, height, width = like.shape[1:]
    rows = [(*band[:4], *band.colour) for band in BANDS]
    table = like.new_tensor(rows, dtype=torch.float64)[bands]
    shortest, longest, angle, spread = table[:, :4].unbind(1)
    length, turn, phase = rng.uniform(3).double().unbind(1)
    frequency = 2 * math.pi / (shortest * (longest / shortest) ** length)
    angle = torch.deg2rad(angle + spread * (2 * turn - 1)) * rng.signs()

    y, x = (torch.arange(size, device=like.device) for size in (height, width))
    down = ((frequency * angle.sin())[:, None] * y + 2 * math.pi * phase[:, None])[:, :, None]
    across = ((frequency * angle.cos())[:, None] * x)[:, None]
    # sin(down + across), from sines of one row and one column only.
    wave = down.sin().float() * across.cos().float() + down.cos().float() * across.sin().float()

    colour = table[:, 4:].float()[:, torch.arange(channels, device=like.device) % 3]
    colour = torch.where(colour == 0, rng.signs(channels), colour)
    return colour[:, :, None, None] * wave[:, None]
