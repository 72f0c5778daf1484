"""Two queries that tell whether small changes to the image show in the scores."""

from typing import NamedTuple

import torch
from torch import Tensor

from lightning_bandits.core.oracle import Oracle
from lightning_bandits.core.rng import Rng
from lightning_bandits.core.threats import L2, Threat
from lightning_bandits.methods.diagnosis.linearity import both_ways, odd_and_even
from lightning_bandits.methods.views import standardised

SIZE = 0.003  # of the change, over the largest allowed
FINEST = 2.5e-5  # or of a pixel, if that is less: a vision transformer bends within 1e-4
UNEVEN = 0.2  # the even energy over the odd, above which the answers are not smooth
SHIFTED = 0.01  # the largest even part over the smallest odd one, below which they are smooth
SCALED = 0.01  # the most of the even energy that is left once a random factor is taken out


class Smoothness(NamedTuple):
    """Each field is [N]."""

    tested: Tensor
    rough: Tensor  # noise or rounding drowns small changes
    rescaled: Tensor  # each answer has a factor of its own
    jitter: Tensor  # the most that the small changes moved the loss

    @classmethod
    def unknown(cls, clean: Tensor) -> "Smoothness":
        none = clean.new_zeros(len(clean), dtype=torch.float64)
        return cls(none > 0, none > 0, none > 0, none)

    @property
    def noisy(self) -> Tensor:
        return self.rough & (self.jitter > 0)


def probe_smoothness(known: Smoothness, oracle: Oracle, threat: Threat, rng: Rng) -> Smoothness:
    """Any network is linear under a small enough ±δ, so an even part is a defence's."""
    reach = threat.epsilon / (oracle.clean[0].numel() ** 0.5 if isinstance(threat, L2) else 1)
    there, back = both_ways(oracle, threat, rng, min(SIZE, FINEST / (reach or 1)))
    clean, answered = oracle.clean_scores, there.answered & back.answered
    odd, even = odd_and_even(there.scores, back.scores, clean)
    plain_odd, plain_even = odd_and_even(
        standardised(there.scores, clean), standardised(back.scores, clean), clean
    )
    # A change that moves all logits alike has no odd part above, and yet it shows.
    bend = (there.scores + back.scores - 2 * clean).abs().amax(1)
    shifted = bend < SHIFTED * (there.scores - back.scores).abs().amin(1)
    uneven = answered & (even >= UNEVEN * odd) & ~shifted
    # With few classes, there is little else by which two answers could differ.
    rescaled = uneven & (plain_even < SCALED * even) & (plain_even < UNEVEN * plain_odd)
    rescaled &= clean.shape[1] > 2
    rough = uneven & ~rescaled
    start = oracle.loss(clean)
    jitter = torch.maximum((there.loss - start).abs(), (back.loss - start).abs())
    oracle.note("rescaled", rescaled)
    oracle.note("rough", rough)
    return Smoothness(answered, rough, rescaled, jitter.masked_fill(~answered, 0))
