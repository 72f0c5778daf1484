"""Two queries that tell whether the victim is nearly linear inside the threat."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from lightning_bandits.core.oracle import Answer, Oracle
from lightning_bandits.core.rng import Rng
from lightning_bandits.core.threats import Threat

SPACING = 8  # pixels between the random values from which the change is interpolated
WATCHED = 100  # the likeliest classes, as the others' scores may be cut off
LINEAR = 0.4  # the odd share of the energy above which a victim counts as linear


class Linearity(NamedTuple):
    """The energy of the logits' change under ±δ, summed over the tests. Each field is [N]."""

    tests: Tensor
    odd: Tensor  # of the part that turns over with δ
    even: Tensor  # of the part that doesn't

    @classmethod
    def unknown(cls, clean: Tensor) -> "Linearity":
        none = clean.new_zeros(len(clean), dtype=torch.float64)
        return cls(none, none, none)

    @property
    def linear(self) -> Tensor:
        return self.odd > LINEAR * (self.odd + self.even)


def probe_linearity(known: Linearity, oracle: Oracle, threat: Threat, rng: Rng) -> Linearity:
    """Adds a test with a smooth random δ of full size.

    A linear victim has no even part, while an ordinary network responds to the presence of a
    pattern far more than to its sign.
    """
    there, back = both_ways(oracle, threat, rng, 1)
    odd, even = (odd_and_even(there.scores, back.scores, oracle.clean_scores)) * (
        there.answered & back.answered
    )
    return Linearity(known.tests + 1, known.odd + odd, known.even + even)


def both_ways(oracle: Oracle, threat: Threat, rng: Rng, size: float) -> tuple[Answer, Answer]:
    """The answers at ±δ, for a smooth random δ of `size` times the largest allowed."""
    clean = oracle.clean
    noise = rng.normal(
        clean.shape[1], *(max(side // SPACING, 1) for side in clean.shape[2:])
    ).double()
    smooth = interpolate(noise, clean.shape[2:], mode="bilinear").to(clean.dtype)
    change = size * threat.epsilon * threat.steepest(smooth)
    if oracle.level and size < 1:  # or rounding would leave nothing
        change = oracle.level * change.sign()
    # Only as much as fits both ways, or clipping would make even a linear victim look uneven.
    room = torch.minimum(clean, 1 - clean)
    change = change.clamp(-room, room)
    there, back = (oracle.query(threat.project(clean + way * change, clean)) for way in (1, -1))
    return there, back


def odd_and_even(there: Tensor, back: Tensor, clean: Tensor) -> Tensor:
    """The energies of the two parts of the logits' change, [2, N]."""
    watched = clean.topk(min(WATCHED, clean.shape[1])).indices
    parts = there - back, there + back - 2 * clean
    return torch.stack([part.gather(1, watched).var(1) for part in parts])
