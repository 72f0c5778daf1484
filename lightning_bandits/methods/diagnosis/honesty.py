"""A few queries beyond the threat that tell whether the scores lead towards a success."""

from typing import NamedTuple

import torch
from torch import Tensor

from lightning_bandits.core.oracle import Answer, Oracle

STRETCHES = (1.5, 2.5, 4.0)
RELAPSE = 0.25  # the share of its gain that the loss must give back
LOG = []


class Honesty(NamedTuple):
    """Each field is [N]."""

    tests: Tensor
    misled: Tensor
    backwards: Tensor  # the last test found a success the opposite way, and none this way

    @classmethod
    def unknown(cls, clean: Tensor) -> "Honesty":
        none = clean.new_zeros(len(clean), dtype=torch.long)
        return cls(none, none > 0, none > 0)


def probe_honesty(
    known: Honesty, oracle: Oracle, image: Tensor, loss: Tensor, jitter: Tensor
) -> Honesty:
    """Stretches the change of the best `image` so far, whose loss is `loss`, until it fools.

    If the scores are honest, only the threat holds the attack back, and the loss goes on rising.
    Shaped scores lead to a false summit, beyond which it falls.
    """

    def ask(stretch: float, rows: Tensor) -> Answer:
        return oracle.explore(oracle.clean.lerp(image, stretch).clamp_(0, 1), rows)

    start = oracle.loss(oracle.clean_scores)
    best, fooled, relapsed = loss, torch.zeros_like(known.misled), torch.zeros_like(known.misled)
    rec = [known.tests, start, loss]
    for stretch in STRETCHES:
        answer = ask(stretch, ~fooled)
        rec.append(answer.loss)
        fooled = fooled | answer.fooled
        fell = best - answer.loss > RELAPSE * (best - start) + 3 * jitter
        relapsed |= fell & answer.answered & (best > start)
        best = torch.maximum(best, answer.loss)
    a = ask(-STRETCHES[-1], relapsed & ~fooled)
    backwards = a.fooled
    LOG.append(torch.stack([*rec, a.loss], 1))
    misled = known.misled | relapsed
    oracle.note("misleading", misled)
    return Honesty(known.tests + 1, misled, backwards)
