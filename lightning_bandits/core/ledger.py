"""The account of each image in flight."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from lightning_bandits.core.losses import Goal

Counts = NDArray[np.int64]
Flags = NDArray[np.bool_]


@dataclass
class Win:
    """A query inside the threat that met the goal."""

    example: Tensor  # [C, H, W]
    prediction: int
    survives_png: bool | None = None


class Ledger(NamedTuple):
    """What the oracle knows of each image. The arrays change in place.

    They are on the host, so that counting never waits for the device.
    """

    clean: Tensor  # [N, C, H, W]
    clean_scores: Tensor  # [N, K]
    goal: Goal
    queries: Counts  # everything sent
    probe_queries: Counts  # the paper's count, without success checks
    found: Flags  # there is a success, which is in `wins`
    wins: NDArray[np.object_]
    spent: Flags  # a query was refused for the budget, or the method gave up
    broken: Flags  # the victim answered with NaN
    strayed: Flags  # a candidate met the goal, but lay outside the threat

    @classmethod
    def open(cls, clean: Tensor, scores: Tensor, goal: Goal) -> "Ledger":
        queries, probes = np.zeros((2, len(clean)), np.int64)
        found, spent, broken, strayed = np.zeros((4, len(clean)), bool)
        wins = np.full(len(clean), None)
        return cls(clean, scores, goal, queries, probes, found, wins, spent, broken, strayed)
