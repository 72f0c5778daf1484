"""How an image ended, read off its ledger with a few transfers for a whole batch."""

from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from lightning_bandits.core.ledger import Ledger
from lightning_bandits.core.rows import take
from lightning_bandits.core.rules import Rules

Status = Literal["fooled", "survived", "misclassified", "error"]

_NAN = "The victim returned NaN or infinity {}."


class Outcome(NamedTuple):
    """How one image ended. Its tensors are on the CPU."""

    id: str
    status: Status
    label: int | None = None
    clean_prediction: int | None = None
    target: int | None = None
    queries: int = 0
    probe_queries: int = 0
    final_prediction: int | None = None
    distance: float | None = None
    survives_png: bool | None = None
    error: str | None = None
    clean: Tensor | None = None
    example: Tensor | None = None


def screen(ids: Sequence[str], ledger: Ledger) -> Iterator[Outcome | None]:
    """The outcome of each new image that won't be attacked, and None for each that will."""
    broken = ledger.clean_scores.isnan().any(1).tolist()
    for known, has_nan in zip(_so_far(ids, ledger), broken, strict=True):
        if has_nan:
            yield known._replace(clean_prediction=None, error=_NAN.format("for the clean image"))
        elif known.target == known.label:
            yield known._replace(error="The target is the image's own label.")
        elif known.clean_prediction != known.label:
            yield known._replace(status="misclassified", final_prediction=known.clean_prediction)
        else:
            yield None


def conclude(ids: Sequence[str], ledger: Ledger, rules: Rules) -> list[Outcome]:
    """The outcomes of attacks that have ended. Each example's feasibility is checked once more."""
    outcomes = [
        known._replace(error=_NAN.format("during the attack"))
        if broken
        else known._replace(status="survived", final_prediction=known.label)
        for known, broken in zip(_so_far(ids, ledger), ledger.broken, strict=True)
    ]
    if len(rows := np.flatnonzero(ledger.found & ~ledger.broken)):
        wins, clean = ledger.wins[rows], take(ledger.clean, rows)
        examples = torch.stack([win.example for win in wins])
        inside = rules.threat.contains(examples, clean).tolist()
        distances = rules.threat.distance(examples, clean).tolist()
        columns = zip(rows, wins, examples.cpu().unbind(), inside, distances, strict=True)
        for row, win, example, feasible, distance in columns:
            if feasible:
                outcomes[row] = outcomes[row]._replace(
                    status="fooled",
                    final_prediction=win.prediction,
                    distance=distance,
                    survives_png=win.survives_png,
                    example=example,
                )
    return outcomes


def _so_far(ids: Sequence[str], ledger: Ledger) -> Iterator[Outcome]:
    """What is known of each image however it ends, under the status `error`."""
    labels, targets = ledger.goal
    counts = (labels, ledger.clean_scores.argmax(1), ledger.queries, ledger.probe_queries)
    aims = [None] * len(ids) if targets is None else targets.tolist()
    rows = zip(
        ids, aims, ledger.clean.cpu().unbind(), *(part.tolist() for part in counts), strict=True
    )
    for id_, target, clean, label, prediction, queries, probes in rows:
        yield Outcome(id_, "error", label, prediction, target, queries, probes, clean=clean)
