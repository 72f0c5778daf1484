"""Curves against the query count: the fixed grid, and means over images on it."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

Curve = dict[str, Any]  # {"queries": 57, "loss": [[0, 0.01], [1, 0.02], ...], "cosine": [...]}
Points = list[tuple[int, float]]


def query_grid(budget: int) -> list[int]:
    """0, then ten counts to a decade, then the budget."""
    counts = {round(10 ** (tenth / 10)) for tenth in range(10 * len(str(budget)))}
    return [0, *sorted(count for count in counts if count < budget), budget]


def cosine_grid(budget: int) -> list[int]:
    """Every third count of the grid, since each sample costs a backward pass."""
    return query_grid(budget)[:0:-3][::-1]


class MeanCurve:
    """The mean of images' curves, by each image's own query count.

    With `keeps_ended`, a finished image stays in the mean at its last value, so that the mean
    doesn't fall just because the easy images have left.
    """

    def __init__(self, grid: list[int], keeps_ended: bool) -> None:
        self.grid, self.keeps_ended = grid, keeps_ended
        self.sums: dict[int, float] = defaultdict(float)
        self.images: dict[int, int] = defaultdict(int)

    @classmethod
    def joined(cls, means: Sequence["MeanCurve"]) -> "MeanCurve":
        whole = cls(means[0].grid, means[0].keeps_ended)
        for mean in means:
            for count, total in mean.sums.items():
                whole.sums[count] += total
                whole.images[count] += mean.images[count]
        return whole

    def add(self, points: Points) -> None:
        known, value = dict(points), 0.0
        for count in self.grid if self.keeps_ended else known:
            value = known.get(count, value)
            self.sums[count] += value
            self.images[count] += 1

    def points(self) -> Points:
        return [(count, self.sums[count] / self.images[count]) for count in sorted(self.sums)]


def mean_curves(curves: Iterable[Curve], budget: int) -> tuple[Points, Points]:
    """The mean loss and the mean cosine. A finished image leaves the latter."""
    loss, cosine = MeanCurve(query_grid(budget), True), MeanCurve(cosine_grid(budget), False)
    for curve in curves:
        loss.add(curve["loss"])
        cosine.add(curve["cosine"])
    return loss.points(), cosine.points()


def success_curve(needed: Iterable[int], attacked: int, budget: int) -> Points:
    """The share of attacked images that were fooled within each count of the grid."""
    counts = sorted(needed)
    return [(q, bisect_right(counts, q) / attacked) for q in query_grid(budget) if attacked]
