"""A many-armed bandit for each image, as tensors [N, arms]."""

from typing import NamedTuple

from torch import Tensor

from lightning_bandits.core.rng import Rng


class Arms(NamedTuple):
    """Fading sums of how often each arm was pulled, and of what it paid."""

    pulls: Tensor
    rewards: Tensor

    @classmethod
    def empty(cls, like: Tensor) -> "Arms":
        return cls(like.new_zeros(like.shape), like.new_zeros(like.shape))

    def add(self, pulled: Tensor, reward: Tensor, memory: int) -> "Arms":
        """Credits `reward` [N] to the arms in `pulled`. The sums span about `memory` calls."""
        kept = 1 - 1 / memory
        return Arms(self.pulls * kept + pulled, self.rewards * kept + pulled * reward[:, None])

    def promise(self, doubt: float) -> Tensor:
        """Each arm's mean reward over that of all arms, with `doubt` average pulls mixed in."""
        rewards, pulls = (part.sum(1, keepdim=True) + 1e-9 for part in (self.rewards, self.pulls))
        return (self.rewards * pulls / rewards + doubt) / (self.pulls + doubt)


def pick(weights: Tensor, rng: Rng) -> Tensor:
    """An arm for each row, [N], drawn in proportion to `weights`."""
    total = weights.cumsum(1)
    return (total[:, :-1] <= rng.uniform(1) * total[:, -1:]).sum(1)
