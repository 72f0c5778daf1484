"""Which attack or test gets an image's next queries under `Auto`."""

from enum import IntEnum
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_bandits.core.oracle import Oracle
from lightning_bandits.methods.diagnosis.honesty import Honesty
from lightning_bandits.methods.diagnosis.linearity import Linearity
from lightning_bandits.methods.diagnosis.smoothness import Smoothness
from lightning_bandits.methods.texture import Texture

# With d pixel values, the fit needs some √d queries to be of use.
FIRST_TEST = 1 / 3  # of linearity: the search's queries before it, over √d. Then 4 times as many.
HEAD_START = 4  # the fit's queries before its loss is compared with the search's, over √d
ANYWAY = 1 / 10  # the search's queries, over d, after which the fit starts on any victim
BEHIND = 1 / 8  # the queries of the attack with the lower loss, over the other's
PATIENCE = 30  # queries before the first test of honesty. Then 3 times as many.


class Turn(IntEnum):
    SEARCH = 0
    FIT = 1
    ROUGH_FIT = 2
    UNSHAPED_FIT = 3
    WALK = 4
    LINEARITY = 5
    SMOOTHNESS = 6
    HONESTY = 7


class Spent(NamedTuple):
    """Each attack's queries so far, [N]."""

    search: Tensor
    fit: Tensor
    walk: Tensor


class Findings(NamedTuple):
    blind: Tensor  # [N]: the scores told nothing in the search's opening
    linearity: Linearity
    smoothness: Smoothness
    honesty: Honesty

    @classmethod
    def unknown(cls, clean: Tensor) -> "Findings":
        smoothness = Smoothness.unknown(clean)
        return cls(smoothness.tested, Linearity.unknown(clean), smoothness, Honesty.unknown(clean))

    def updated(self, spent: Spent, search_loss: Tensor, oracle: Oracle) -> "Findings":
        """With what the search's own answers show."""
        if oracle.goal.targets is not None:  # labels alone wouldn't lead there
            return self
        blind = self.blind | ((spent.search == Texture.opening) & oracle.motionless())
        early = (self.honesty.tests == 0) & (spent.search <= PATIENCE // 3)
        honesty = self.honesty._replace(loss=search_loss.where(early, self.honesty.loss))
        return self._replace(blind=blind, honesty=honesty)


def whose_turn(found: Findings, spent: Spent, fit_leads: Tensor, oracle: Oracle) -> Tensor:
    """A `Turn` for each row. The later of the rules below overrides the earlier."""
    values, linear = oracle.clean[0].numel(), found.linearity.linear
    misled = found.honesty.misled | (found.honesty.stalled & ~linear & ~found.smoothness.noisy)
    turn = torch.full_like(spent.search, Turn.SEARCH)

    # The attack with the higher loss gets most queries, once the fit has had its start.
    started = linear | (spent.search > ANYWAY * values)
    owed = started & (spent.fit < HEAD_START * values**0.5 + BEHIND * spent.search)
    # Large probes keep the fit's base half-way, where its loss is no measure of it.
    fit_leads = fit_leads | (linear & found.smoothness.rough)
    fitting = torch.where(fit_leads, spent.search > BEHIND * spent.fit, owed)
    turn.masked_fill_(fitting, Turn.FIT)
    turn.masked_fill_(fitting & found.smoothness.rough, Turn.ROUGH_FIT)

    # Misleading losses can't be compared. The search keeps a share, as the test may have erred.
    rescuing = misled & (spent.search > BEHIND * (spent.fit + spent.walk))
    turn.masked_fill_(misled, Turn.SEARCH).masked_fill_(rescuing, Turn.WALK)
    turn.masked_fill_(rescuing & linear & ~found.smoothness.rough, Turn.UNSHAPED_FIT)

    if oracle.goal.targets is None and not oracle.level:
        tests = found.honesty.tests
        due = torch.where(
            linear, spent.fit >= PATIENCE * 2**tests, sum(spent) >= PATIENCE * 3**tests
        )
        turn.masked_fill_(due & ~found.smoothness.rescaled, Turn.HONESTY)
    # Until two tests find the victim linear. The first to do so is repeated at once.
    tests, first = found.linearity.tests, max(FIRST_TEST * values**0.5, Texture.opening)
    turn.masked_fill_(
        torch.where(linear, tests < 2, spent.search >= first * 4**tests), Turn.LINEARITY
    )
    due = ~found.smoothness.tested & (spent.search >= min(first, PATIENCE))
    return turn.masked_fill_(due, Turn.SMOOTHNESS).masked_fill_(found.blind, Turn.WALK)
