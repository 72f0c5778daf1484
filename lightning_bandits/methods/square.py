"""Square Attack (Andriushchenko et al., arXiv 1912.00049), a baseline."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from lightning_bandits.core.losses import LossName
from lightning_bandits.core.method import Method
from lightning_bandits.core.oracle import Oracle
from lightning_bandits.core.rng import Rng
from lightning_bandits.core.rows import choose, norm, spread, unit
from lightning_bandits.core.settings import require_count, require_positive
from lightning_bandits.core.threats import L2, Linf, MaskedLinf, Threat
from lightning_bandits.errors import InputError
from lightning_bandits.methods.search import keep_better

HALVINGS = (10, 50, 200, 500, 1000, 2000, 4000, 6000, 8000)  # of the area, in 10,000 steps


class State(NamedTuple):
    image: Tensor
    loss: Tensor
    steps: Tensor


class Window(NamedTuple):
    """A square for each row. `y` [N, 1, H, 1] and `x` [N, 1, 1, W] count from its corner."""

    y: Tensor
    x: Tensor
    side: Tensor  # [N, 1, 1, 1]

    @classmethod
    def at(cls, top: Tensor, left: Tensor, side: Tensor, like: Tensor) -> "Window":
        y = torch.arange(like.shape[2], device=like.device)[:, None] - spread(top, like)
        x = torch.arange(like.shape[3], device=like.device) - spread(left, like)
        return cls(y, x, spread(side, like))

    @classmethod
    def random(cls, side: Tensor, like: Tensor, rng: Rng) -> "Window":
        top, left = (rng.below(length - side + 1) for length in like.shape[2:])
        return cls.at(top, left, side, like)

    @property
    def mask(self) -> Tensor:
        return ((self.y >= 0) & (self.y < self.side)) & ((self.x >= 0) & (self.x < self.side))


@dataclass(frozen=True)
class Square(Method[State]):
    """Square Attack: random search over squares on the edge of the threat.

    Args:
        area: The first squares' share of the image: 0.05 for Linf, 0.1 for L2.
        schedule: The steps over which the squares shrink. Set it to the budget for the authors'
            rescaled schedule.
        loss: The margin, or cross-entropy if targeted.
    """

    area: float | None = None
    schedule: int = 10_000
    loss: LossName | None = None

    def __post_init__(self) -> None:
        require_positive(area=self.area)
        require_count(schedule=self.schedule)

    def resolve(self, threat: Threat, targeted: bool) -> Self:
        self.require_threat(threat, Linf, L2)
        if isinstance(threat, MaskedLinf):
            raise InputError(
                "Square places its squares over the whole image, so it can't honour a mask. "
                "Use Texture, Bandits or NES."
            )
        return self.with_defaults(
            area=0.1 if isinstance(threat, L2) else 0.05,
            loss="cross_entropy" if targeted else "margin",
        )

    def init(self, oracle: Oracle, threat: Threat, rng: Rng) -> State:
        clean = oracle.clean
        if isinstance(threat, L2):
            change = unit(_grid_of_bumps(clean, rng))
        else:
            change = rng.signs(clean.shape[1], 1, clean.shape[3])
        start = threat.project(clean + threat.epsilon * change.to(clean.dtype), clean)
        return State(start, oracle.loss(oracle.clean_scores), torch.zeros_like(oracle.goal.labels))

    def step(self, state: State, oracle: Oracle, threat: Threat, rng: Rng) -> State:
        move = _move_mass if isinstance(threat, L2) else _paint_square
        candidate = move(state.image, oracle.clean, self._side(state), threat, rng)
        first = state.steps == 0  # the starting pattern is queried as it is, and always kept
        answer = oracle.query(choose(first, state.image, candidate))
        image, loss, _ = keep_better(state.image, state.loss.masked_fill(first, -torch.inf), answer)
        return State(image, loss, state.steps + 1)

    def _side(self, state: State) -> Tensor:
        assert self.area is not None
        height, width = state.image.shape[2:]
        progress = (state.steps - 1) * 10_000 // self.schedule
        halvings = torch.stack([progress > step for step in HALVINGS]).sum(0)
        side = (self.area * height * width * 0.5**halvings).sqrt().round().long()
        return side.clamp(1, max(min(height, width) - 1, 1))


def _paint_square(image: Tensor, clean: Tensor, side: Tensor, threat: Threat, rng: Rng) -> Tensor:
    """Algorithm 2: one square goes to ±ε in each channel, and never to what it already is."""
    mask, channels = Window.random(side, clean, rng).mask, clean.shape[1]

    def painted(signs: Tensor) -> Tensor:
        corner = clean + threat.epsilon * signs[..., None, None].to(clean.dtype)
        return torch.where(mask, threat.project(corner, clean), image)

    signs, flips = rng.signs(channels), rng.signs(channels)
    flips = torch.where((flips > 0).all(1, keepdim=True), -flips, flips)
    candidate = painted(signs)
    unchanged = (candidate - image).abs().flatten(1).amax(1) < 1e-6
    return painted(choose(unchanged, signs * flips, signs))


def _move_mass(image: Tensor, clean: Tensor, side: Tensor, threat: Threat, rng: Rng) -> Tensor:
    """Algorithm 3: the mass of two windows goes into a fresh bump in the first."""
    side = (side.clamp(min=3) | 1).clamp(max=min(clean.shape[2:]))
    window, other = Window.random(side, clean, rng), Window.random(side, clean, rng)
    change, channels, both = image - clean, clean.shape[1], window.mask | other.mask

    def by_channel(values: Tensor) -> Tensor:
        return norm(values.flatten(0, 1)).view(-1, channels, 1, 1).to(clean.dtype)

    old = change * window.mask
    fresh = _bump(window, rng) * rng.signs(channels, 1, 1) + old / (by_channel(old) + 1e-12)
    unused = spread((threat.epsilon**2 - norm(change) ** 2).clamp(min=0), clean).to(clean.dtype)
    mass = (unused / channels + by_channel(change * both) ** 2).sqrt()
    change = change * ~both + fresh * (mass / (by_channel(fresh) + 1e-12))
    return threat.project(clean + threat.epsilon * unit(change), clean)


def _bump(window: Window, rng: Rng) -> Tensor:
    """Equation 2: two peaked lobes of opposite sign, side by side or stacked, with norm 1."""
    turned = spread(rng.uniform() < 0.5, window.side)
    y, x = torch.where(turned, window.x, window.y), torch.where(turned, window.y, window.x)
    side, half = window.side, window.side // 2
    longest = max(window.y.shape[2], window.x.shape[3])
    ranks = torch.arange(1, longest + 2, device=side.device, dtype=torch.float64)
    sums = torch.cat([ranks[:1] * 0, ranks.pow(-2).cumsum(0)]).float()

    def lobe(top: Tensor, height: Tensor) -> Tensor:
        ring = torch.maximum((y - top - height // 2).abs(), (x - half).abs()).clamp(max=longest)
        inside = (y >= top) & (y < top + height) & window.mask
        return unit((sums[half + 1] - sums[ring]) * inside)

    return unit(lobe(half * 0, half) - lobe(half, side - half))


def _grid_of_bumps(clean: Tensor, rng: Rng) -> Tensor:
    count, channels, height, width = clean.shape
    side = max(min(height, width) // 5, 1)
    grid = clean.new_zeros(clean.shape)
    zero = torch.zeros(count, dtype=torch.long, device=clean.device)
    tile = Window.at(zero, zero, zero + side, clean[:, :, :side, :side])
    for top in range(height % side // 2, height - side + 1, side):
        for left in range(width % side // 2, width - side + 1, side):
            bump = _bump(tile, rng) * rng.signs(channels, 1, 1)
            grid[:, :, top : top + side, left : left + side] = bump
    return grid
