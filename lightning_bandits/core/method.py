"""What the engine asks of an attack."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar, Generic, Protocol, Self, TypeVar

from torch import Tensor

from lightning_bandits.core.losses import LossName
from lightning_bandits.core.oracle import Oracle
from lightning_bandits.core.rng import Rng
from lightning_bandits.core.rules import Count
from lightning_bandits.core.threats import Threat
from lightning_bandits.errors import InputError


class ThreatRefused(InputError):
    """A method was given a kind of threat that it can't keep to."""


class State(Protocol):
    """What a method knows of the images in flight.

    It is a NamedTuple of batch-first tensors, or of NamedTuples and dicts of them, so that the
    engine can take rows out and put rows in. A part that only some rows need can be `Sparse`,
    and a count that the host knows can be a NumPy array.
    """

    @property
    def image(self) -> Tensor:
        """The current iterate, [N, C, H, W]."""

    @property
    def loss(self) -> Tensor:
        """The loss last seen there, [N]."""


S = TypeVar("S", bound=State)


class Method(ABC, Generic[S]):
    """An attack: a frozen dataclass of settings, with a batched `step`.

    Rows differ in age, so a schedule reads a step count from the state. A method knows nothing of
    budgets: the oracle stops answering a row, and the engine then retires it.

    Attributes:
        loss: What it raises; the margin if it has no such setting.
        revision: Raised whenever a release changes what the attack does. Other random draws are no
            change. A run stores it, and is not resumed under another revision.
        white_box: It may ask for the victim's gradients.
        adaptive: It steers by `oracle.defended_gradient`, so no defence can hide scores from it.
        needs_scores: False if it can work from labels alone.
        small_probes: Its probes are too small for 8-bit pixels or half precision.
        lets_rows_wait: The engine gives it `oracle.waiting`, by which a step may leave rows out.
    """

    loss: LossName | None
    revision: ClassVar[int] = 1
    white_box: ClassVar[bool] = False
    adaptive: ClassVar[bool] = False
    needs_scores: ClassVar[bool] = True
    small_probes: ClassVar[bool] = False
    lets_rows_wait: ClassVar[bool] = False

    def resolve(self, threat: Threat, targeted: bool) -> Self:
        """A copy with every default filled in. Refuses a threat that the method can't honour."""
        return self

    @abstractmethod
    def init(self, oracle: Oracle, threat: Threat, rng: Rng) -> S:
        """The state of new rows. Makes no query."""

    @abstractmethod
    def step(self, state: S, oracle: Oracle, threat: Threat, rng: Rng) -> S:
        """The next state. Asks for at least one query for each row that doesn't wait."""

    def estimate(self, state: S) -> Tensor | None:
        """The gradient that the last step followed, if the method estimates one."""
        return None

    def least_budget(self, count: Count) -> int:
        """Below it, the method could try no change to an image."""
        return 1

    def footprint(self, shape: Sequence[int]) -> int:
        """The most floats held for one image of shape (C, H, W). It sets a GPU's default batch.

        It covers the state, a step's temporary tensors and the engine's copies, but no pass through
        a network. The default is ample for a method that keeps a few images.
        """
        return 72 * math.prod(shape)

    def with_defaults(self, **defaults: Any) -> Self:
        """A copy in which settings left at None have these values."""
        unset = {name: value for name, value in defaults.items() if getattr(self, name) is None}
        return replace(self, **unset)  # type: ignore[type-var]

    def require_threat(self, threat: Threat, *kinds: type[Threat]) -> None:
        """For `resolve`: refuses a threat that is of none of these classes."""
        if not isinstance(threat, kinds):
            raise ThreatRefused(
                f"{type(self).__name__} can't honour the threat {type(threat).__name__}. Use "
                f"{' or '.join(kind.__name__ for kind in kinds)}, or another method."
            )
