"""A few queries beyond the threat that tell whether the scores lead towards a success."""

from typing import NamedTuple

import torch
from torch import Tensor

from lightning_bandits.core.oracle import Answer, Oracle

STRETCHES = (1.5, 2.5, 4.0)
RELAPSE = 0.25  # the share of its gain that the loss must give back
# An ordinary network's loss may relapse too, so there it must collapse, or have been levelling off.
COLLAPSE, LEVELLING = 2.0, 0.09
STALL = 0.01  # the share of its gain that an attack must have made since the last test


class Honesty(NamedTuple):
    """Each field is [N]."""

    tests: Tensor
    loss: Tensor  # the attack's, at the last test, or a third of the way to the first
    stalled: Tensor  # it had hardly risen since the one before
    misled: Tensor  # by any test so far
    backwards: Tensor  # the last test found a success the opposite way, and none this way

    @classmethod
    def unknown(cls, clean: Tensor) -> "Honesty":
        none = clean.new_zeros(len(clean), dtype=torch.long)
        return cls(none, none.double() - torch.inf, none > 0, none > 0, none > 0)


class Best(NamedTuple):
    """What an attack has reached."""

    image: Tensor
    loss: Tensor
    jitter: Tensor  # how far noise moves a loss
    fitted: Tensor  # the victim is nearly linear, and the image follows its fitted gradient


def probe_honesty(known: Honesty, best: Best, oracle: Oracle) -> Honesty:
    """Stretches the best image's change until it fools.

    If the scores are honest, only the threat holds the attack back, and the loss goes on rising.
    Shaped scores lead to a false summit, beyond which it falls, or lead the wrong way altogether.
    """

    def ask(stretch: float, rows: Tensor) -> Answer:
        return oracle.explore(oracle.clean.lerp(best.image, stretch).clamp_(0, 1), rows)

    start, summit = oracle.loss(oracle.clean_scores), best.loss
    fooled, misled = torch.zeros_like(known.misled), known.misled
    gained, of_late = best.loss - start, best.loss - known.loss
    share = torch.where(best.fitted | (of_late <= LEVELLING * gained), RELAPSE, COLLAPSE)
    for stretch in STRETCHES:
        answer = ask(stretch, ~fooled)
        fell = summit - answer.loss > share * (summit - start) + 3 * best.jitter
        misled = misled | (fell & answer.answered & (summit > start))
        fooled, summit = fooled | answer.fooled, summit.maximum(answer.loss)
    backwards = ask(-STRETCHES[-1], best.fitted & ~fooled).fooled
    stalled = (known.tests > 0) & (of_late <= STALL * gained)
    oracle.note("misleading", misled | backwards)
    return Honesty(known.tests + 1, best.loss, stalled, misled | backwards, backwards)
