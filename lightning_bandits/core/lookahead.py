"""Does the part of a step that no answer affects for many steps at once.

With a fast victim and few images, a step's time goes on launching small operations, whatever their
size. Draws depend on an image's key and its step alone, so making them early changes no result.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from torch import Tensor

from lightning_bandits.core.constants import indices
from lightning_bandits.core.rng import Rng
from lightning_bandits.core.rows import Rows, take

_MOST_STEPS = 32
_MOST_BYTES = 2**14  # for each row


F = TypeVar("F", bound=Callable[..., Any])


def looks_ahead(step: F) -> F:
    """Marks a method's `step` that calls `Lookahead.next` once, and counts its rows' steps."""
    step.looks_ahead = True  # type: ignore[attr-defined]
    return step


class Lookahead:
    """Serves one set of rows. It looks further ahead the longer it lasts, so little is wasted.

    Attributes:
        direct: The engine calls a marked `step` itself. If another method calls that step, it may
            skip or repeat it, and keep its old state, so nothing is made early.
        youngest: The fewest steps that any row has taken, or less. It is known on the host, so a
            step can skip the work that only new rows need.
    """

    def __init__(self, direct: bool = False) -> None:
        self.direct, self.youngest = direct, 0
        self._made: Any = None  # [steps · N, ...]
        self._used = self._size = 0
        self._steps = 1

    def next(self, make: Callable[[Rng, Tensor], Rows], rng: Rng, steps: Tensor) -> Rows:
        """This step's `make(rng, steps)`.

        `make` gets a stream of its own and the rows' step counts. It returns a NamedTuple of
        tensors with a row for each, and may use nothing else that differs between rows or steps.
        """
        if not self.direct:
            return make(rng.ahead(1), steps)
        rows = steps.shape[0]
        if self._used == self._size:
            later = indices(self._steps, steps.dtype, steps.device).view(-1, *[1] * steps.ndim)
            self._made = make(rng.ahead(self._steps), (later + steps).flatten(0, 1))
            self._used, self._size = 0, self._steps * rows
            if 2 * sum(part.nbytes for part in self._made) <= rows * _MOST_BYTES:
                self._steps = min(2 * self._steps, _MOST_STEPS)
        self._used += rows
        return take(self._made, slice(self._used - rows, self._used))

    def keep(self, staying: np.ndarray, rows: int) -> None:
        """Of its `rows`, only those numbered in `staying` go on."""
        index = (np.arange(self._used, self._size, rows)[:, None] + staying).ravel()
        self._made, self._used, self._size = take(self._made, index), 0, len(index)
