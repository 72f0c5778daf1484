"""What the engine asks of an attack."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, ClassVar, Self

from torch import Tensor

from lightning_bandits.errors import InputError
from lightning_bandits.losses import LossName
from lightning_bandits.oracle import Oracle
from lightning_bandits.rng import Rng
from lightning_bandits.threats import L2, Linf, Threat


class Method(ABC):
    """An attack: a frozen dataclass of settings, with a batched `step`.

    Its state is a NamedTuple of batch-first tensors (or of more such NamedTuples), which holds at
    least `image`, the current iterate [N, C, H, W], and `loss`, the loss last seen there [N]. Rows
    differ in age, so a schedule reads a step count from the state. A method knows nothing of
    budgets: the oracle stops answering a row, and the engine then retires it.
    """

    loss: LossName | None
    white_box: ClassVar[bool] = False
    small_probes: ClassVar[bool] = False  # too small for 8-bit pixels or half precision

    def resolve(self, threat: Threat, targeted: bool) -> Self:
        """A copy with every default filled in. Refuses a threat that the method can't honour."""
        return self

    @abstractmethod
    def init(self, oracle: Oracle, threat: Threat, rng: Rng) -> Any:
        """The state of new rows. Makes no query."""

    @abstractmethod
    def step(self, state: Any, oracle: Oracle, threat: Threat, rng: Rng) -> Any:
        """The next state. Asks for at least one query for each row."""

    def estimate(self, state: Any) -> Tensor | None:
        """The gradient that the last step followed, if the method estimates one."""
        return None

    def with_defaults(self, **defaults: Any) -> Self:
        """A copy in which settings left at None have these values."""
        unset = {name: value for name, value in defaults.items() if getattr(self, name) is None}
        return replace(self, **unset)  # type: ignore[type-var]

    def require_threat(self, threat: Threat, *kinds: type[Linf | L2]) -> None:
        if not isinstance(threat, kinds):
            raise InputError(
                f"{type(self).__name__} can't honour the threat {type(threat).__name__}. Use "
                f"{' or '.join(kind.__name__ for kind in kinds)}, or a method for any threat: "
                "Bandits, NES."
            )
