"""How `Texture` paints a grating into the image, and what else it does by the threat."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_bandits.core.rows import spread, unit
from lightning_bandits.core.threats import L2, Threat
from lightning_bandits.priors.gratings import BANDS
from lightning_bandits.priors.windows import bell, box

GRID = 16  # places along each side of the image
SHRINK = 8  # Linf: the moves after which a window's area has halved
STRENGTH, WEAKEN = 0.28, 40  # L2: a patch's length over epsilon; moves until its square has halved
WIDE = 0.18  # L2: the deviation of the opening's window
FADE = 0.5  # L2: the share of the old change that gives way under a patch
REACH = 0.11  # L2: the deviation of the area that an answer teaches about


class Patch(NamedTuple):
    wave: Tensor  # [N, C, H, W]
    centre: Tensor  # [N, 2], as shares of the height and width
    sides: Tensor  # likewise
    opening: Tensor  # bool [N]: it covers the whole image, and replaces the old change
    age: Tensor  # [N]: patches tried since the opening


class Style(NamedTuple):
    """The settings that differ between threats."""

    # From a patch, the best image, the clean one and epsilon: the candidate, and how much its
    # answer says about each place, [N, 1, GRID, GRID].
    paint: Callable[[Patch, Tensor, Tensor, float], tuple[Tensor, Tensor]]
    size: float  # a patch's default side
    band_odds: tuple[float, ...]  # before any answer
    plaids: float  # the share of patches with a second, fine grating on top
    centre_bias: float  # the middle's odds over the edge's, less 1
    memory: int  # for about how many moves an answer about a place holds
    greed: int  # the power of a place's promise in its odds


def _paint_box(patch: Patch, image: Tensor, clean: Tensor, epsilon: float) -> tuple[Tensor, Tensor]:
    """A rectangle, which shrinks with age, goes to ±epsilon."""
    sides = (patch.sides / (1 + patch.age[:, None] / SHRINK).sqrt()).clamp(max=1)
    sides = sides.masked_fill(patch.opening[:, None], 1)
    centre = patch.centre.clamp(sides / 2, 1 - sides / 2)
    corner = clean + epsilon * patch.wave.sign().to(clean.dtype)
    painted = torch.where(box(centre, sides, clean.shape[2:]), corner, image)
    return painted, box(centre, sides, (GRID, GRID))


def _paint_bell(
    patch: Patch, image: Tensor, clean: Tensor, epsilon: float
) -> tuple[Tensor, Tensor]:
    """A Gaussian patch is added, the old change fades under it, and the sum gets length epsilon."""
    centre = patch.centre.masked_fill(patch.opening[:, None], 0.5)
    sides = patch.sides.masked_fill(patch.opening[:, None], WIDE)
    window = bell(centre, sides, clean.shape[2:])
    strength = spread(STRENGTH / (1 + patch.age / WEAKEN).sqrt(), clean).float()
    kept = (image - clean) * (1 - FADE * window) * spread(~patch.opening, clean)
    change = kept + epsilon * strength * unit(window * patch.wave)
    places = bell(centre, torch.full_like(sides, REACH), (GRID, GRID))
    return _on_sphere(change, clean, epsilon), places


def _on_sphere(change: Tensor, clean: Tensor, radius: float) -> Tensor:
    """`clean` moved by `radius` along `change`, with what clipping would waste spent elsewhere."""
    clipped = (clean + radius * unit(change)).clamp_(0, 1)
    return clean + radius * unit(clipped - clean)


# L2 can pile its budget on the best place. Under Linf a place is soon used up.
_LINF = Style(
    _paint_box,
    size=0.55,
    band_odds=tuple(band.weight for band in BANDS),
    plaids=0,
    centre_bias=0,
    memory=100,
    greed=1,
)
_L2 = Style(
    _paint_bell,
    size=0.045,
    band_odds=tuple(band.l2_weight for band in BANDS),
    plaids=0.5,
    centre_bias=2,
    memory=333,
    greed=3,
)


def style_for(threat: Threat) -> Style:
    return _L2 if isinstance(threat, L2) else _LINF
