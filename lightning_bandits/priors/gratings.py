"""The textures that image classifiers respond to, as bands of oriented colour gratings."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_bandits.core.constants import constant, indices, made_once
from lightning_bandits.priors.windows import split_axes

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


class Grating(NamedTuple):
    """A colour times sin(down + across). The parts are small, and the product is made last."""

    colour: Tensor  # float32 [N, C, 1, 1]
    sines: tuple[Tensor, Tensor]  # down [N, 1, H, 1] and across [N, 1, 1, W]
    cosines: tuple[Tensor, Tensor]

    def wave(self) -> Tensor:
        """Float32 [N, 1, H, W]."""
        return (self.sines[0] * self.cosines[1]).addcmul_(self.cosines[0], self.sines[1])


def lots_needed(like: Tensor) -> int:
    """The uniform draws that one grating takes."""
    return 4 + like.shape[1]


def draw_gratings(bands: Tensor, like: Tensor, lots: Tensor) -> Grating:
    """A random sine grating from each row's band [N], for images shaped as `like`."""
    channels, height, width = like.shape[1:]
    low, span = _ranges(channels, like.device).index_select(0, bands).unbind(1)
    drawn = low.addcmul(span, lots.to(low.dtype))
    log_frequency, angle, side, phase, colour = drawn.split_with_sizes([1, 1, 1, 1, channels], 1)
    # The angle's sine for the way down, and its cosine for the way across.
    quarter = constant((0, math.pi / 2), angle.dtype, angle.device)
    pace = (angle.copysign(side) + quarter).sin_().mul_(log_frequency.exp())
    pixels = indices(max(height, width), angle.dtype, angle.device)
    turns = phase.unsqueeze(2).addcmul(pace.unsqueeze(2), pixels).float()
    return Grating(
        colour.clamp(-1, 1).float().view(-1, channels, 1, 1),
        split_axes(turns.sin(), (height, width)),
        split_axes(turns.cos(), (height, width)),
    )


@made_once
def _ranges(channels: int, device: torch.device) -> Tensor:
    """The least value, and the span, of each thing that is drawn: [bands, 2, lots]."""
    ranges = [
        [
            (math.log(2 * math.pi / band.longest), math.log(2 * math.pi / band.shortest)),
            (math.radians(band.angle - band.spread), math.radians(band.angle + band.spread)),
            (-1, 1),  # the side to which the wave leans
            (0, math.pi),  # half the phase, as it is added along both axes
            # Clamping turns so wide a range into a random sign.
            *((c, c) if c else (-1e12, 1.0000001e12) for c in (band.colour * channels)[:channels]),
        ]
        for band in BANDS
    ]
    low, high = torch.tensor(ranges, dtype=torch.float64, device=device).unbind(2)
    return torch.stack([low, high - low], 1)
