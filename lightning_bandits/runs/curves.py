"""Curves against the query count: the fixed grid, and means over images on it."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

from lightning_bandits.runs.records import ATTACKED, Record, counted

Curve = dict[str, Any]  # {"queries": 57, "loss": [[0, 0.01], [1, 0.02], ...], "cosine": [...]}
Points = list[tuple[int, float]]


def query_grid(budget: int) -> list[int]:
    """0, then ten counts to a decade, then the budget."""
    counts = {round(10 ** (tenth / 10)) for tenth in range(10 * len(str(budget)))}
    return [0, *sorted(count for count in counts if count < budget), budget]


def cosine_grid(budget: int) -> list[int]:
    """Every third count of the grid, since each sample costs a backward pass."""
    return query_grid(budget)[:0:-3][::-1]


def mean_curves(curves: Iterable[Curve], budget: int) -> tuple[Points, Points]:
    """The mean loss and the mean cosine, by each image's own query count.

    A finished image stays in the mean loss at its last value, so that the mean doesn't fall just
    because the easy images have left. It leaves the mean cosine, as it has no estimate any more.
    """
    grid = query_grid(budget)
    sums, images = [0.0] * len(grid), 0
    cosines: dict[int, list[float]] = defaultdict(lambda: [0.0, 0])
    for curve in curves:
        images, known, loss = images + 1, dict(curve["loss"]), 0.0
        for place, count in enumerate(grid):
            loss = known.get(count, loss)
            sums[place] += loss
        for count, value in curve["cosine"]:
            cosines[count][0] += value
            cosines[count][1] += 1
    losses = [(count, total / images) for count, total in zip(grid, sums, strict=True) if images]
    return losses, [(count, total / n) for count, (total, n) in sorted(cosines.items())]


def success_curve(records: Sequence[Record], budget: int, count: str) -> Points:
    """The share of attacked images that were fooled within each count of the grid."""
    attacked = sum(record["status"] in ATTACKED for record in records)
    needed = sorted(counted(record, count) for record in records if record["status"] == "fooled")
    return [(q, bisect_right(needed, q) / attacked) for q in query_grid(budget) if attacked]
