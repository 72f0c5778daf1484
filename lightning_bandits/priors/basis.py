"""The directions along which `LinearFit` measures the victim's gradients."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

from torch import Tensor

from lightning_bandits.core.rng import Rng


class Fit(NamedTuple):
    """What has been measured of the victim so far. R is the number of rival classes."""

    base: Tensor  # [N, C, H, W]: the image around which the next probes are taken
    classes: Tensor  # [N, 1 + R]: the label or the target, and then its rivals
    gradients: Tensor  # float32 [N, R, C, H, W]: of each rival's logit less the first class's
    rounds: Tensor  # [N]: of probes, so far
    surprise: Tensor  # [N]: the mean square of what the last round's slopes added to the fit

    def centred(self) -> Tensor:
        """The rivals' own gradients, less the mean over all the classes: [N, R, C, H, W]."""
        return self.gradients - self.gradients.sum(1, keepdim=True) / self.classes.shape[1]


class Basis(ABC):
    """A belief about where the gradients lie, as the order in which to probe directions.

    Tensors are batch-first, and a row's result may depend on that row alone.
    """

    def init(self, clean: Tensor) -> Any:
        """The memory of new rows: a tensor or a NamedTuple of them, or None if it needs none."""
        return None

    @abstractmethod
    def directions(self, fit: Fit, memory: Any, rng: Rng) -> tuple[Tensor, Any]:
        """The next round's directions, [N, k, C, H, W], and the memory after it.

        Their lengths don't matter. They need not be orthogonal, but those that are teach most.
        """
