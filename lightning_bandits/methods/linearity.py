"""Two queries that tell whether the victim is nearly linear inside the threat."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from lightning_bandits.core.oracle import Oracle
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
    clean = oracle.clean
    noise = rng.normal(
        clean.shape[1], *(max(side // SPACING, 1) for side in clean.shape[2:])
    ).double()
    smooth = interpolate(noise, clean.shape[2:], mode="bilinear").to(clean.dtype)
    change = threat.epsilon * threat.steepest(smooth)
    # Only as much as fits both ways, or clipping would make even a linear victim look uneven.
    room = torch.minimum(clean, 1 - clean)
    change = change.clamp(-room, room)
    there, back = (oracle.query(threat.project(clean + way * change, clean)) for way in (1, -1))

    odd, even = there.scores - back.scores, there.scores + back.scores - 2 * oracle.clean_scores
    watched = oracle.clean_scores.topk(min(WATCHED, odd.shape[1])).indices
    answered = there.answered & back.answered
    odd, even = (part.gather(1, watched).var(1) * answered for part in (odd, even))
    return Linearity(known.tests + 1, known.odd + odd, known.even + even)
