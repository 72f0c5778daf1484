"""How an image ended, read off its ledger with a few transfers for a whole batch."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal

from torch import Tensor

from lightning_bandits.core.oracle import Ledger
from lightning_bandits.core.rows import take
from lightning_bandits.core.rules import Rules
from lightning_bandits.core.scores import Scorer
from lightning_bandits.core.threats import to_levels

Status = Literal["fooled", "survived", "misclassified", "error"]

_NAN = "The victim returned NaN or infinity {}."


@dataclass(frozen=True)
class Outcome:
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
            yield replace(known, clean_prediction=None, error=_NAN.format("for the clean image"))
        elif known.target == known.label:
            yield replace(known, error="The target is the image's own label.")
        elif known.clean_prediction != known.label:
            yield replace(known, status="misclassified", final_prediction=known.clean_prediction)
        else:
            yield None


def conclude(
    ids: Sequence[str], ledger: Ledger, rules: Rules, auditor: Scorer | None
) -> list[Outcome]:
    """The outcomes of attacks that have ended. Each example's feasibility is checked once more."""
    fooled = ledger.found & ~ledger.broken & rules.threat.contains(ledger.example, ledger.clean)
    as_png = fooled.clone()
    if auditor and not rules.uint8 and len(index := fooled.nonzero()[:, 0]):
        as_png[index] = take(ledger.goal, index).met(auditor(to_levels(ledger.example[index])))
    distances = rules.threat.distance(ledger.example, ledger.clean)
    columns = [
        part.tolist() for part in (ledger.broken, fooled, ledger.prediction, distances, as_png)
    ]
    outcomes = []
    rows = zip(_so_far(ids, ledger), ledger.example.cpu(), *columns, strict=True)
    for known, example, broken, won, prediction, distance, survives in rows:
        if broken:
            outcome = replace(known, error=_NAN.format("during the attack"))
        elif won:
            outcome = replace(
                known,
                status="fooled",
                final_prediction=prediction,
                distance=distance,
                survives_png=survives if auditor else None,
                example=example,
            )
        else:
            outcome = replace(known, status="survived", final_prediction=known.label)
        outcomes.append(outcome)
    return outcomes


def _so_far(ids: Sequence[str], ledger: Ledger) -> Iterator[Outcome]:
    """What is known of each image however it ends, under the status `error`."""
    labels, targets = ledger.goal
    counts = (labels, ledger.clean_scores.argmax(1), ledger.queries, ledger.probe_queries)
    aims = [None] * len(ids) if targets is None else targets.tolist()
    rows = zip(ids, aims, ledger.clean.cpu(), *(part.tolist() for part in counts), strict=True)
    for id_, target, clean, label, prediction, queries, probes in rows:
        yield Outcome(id_, "error", label, prediction, target, queries, probes, clean=clean)
