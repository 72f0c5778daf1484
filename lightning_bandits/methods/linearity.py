"""Two queries that tell whether the victim is nearly linear inside the threat."""

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from lightning_bandits.core.oracle import Oracle
from lightning_bandits.core.rng import Rng
from lightning_bandits.core.threats import Threat

SPACING = 8  # pixels between the random values from which the change is interpolated
WATCHED = 100  # the likeliest classes, as the others' scores may be cut off


def odd_and_even(oracle: Oracle, threat: Threat, rng: Rng) -> Tensor:
    """How much of the logits' change turns over with a smooth δ of full size, and how much doesn't.

    The two are energies, [N, 2]. A linear victim has no even part, while an ordinary network
    responds to the presence of a pattern far more than to its sign.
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
    energies = torch.stack([part.gather(1, watched).var(1) for part in (odd, even)], 1)
    return energies * (there.answered & back.answered).unsqueeze(1)
