"""A run's figures, from its records."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torchmetrics import Metric
from torchmetrics.utilities import dim_zero_cat

from lightning_bandits.runs.records import ATTACKED, STATUSES, Record, cost, counted

LOGGED = (
    "success_rate", "cost", "clean_accuracy", "robust_accuracy", "mean_queries", "median_queries",
    "images", "errors",
)  # fmt: skip


class AttackFigures(Metric):
    """The figures of `summary.json`. Undefined ones are None.

    Args:
        budget: What a failure costs.
        count: Which queries count: `all` or `probes`.
        targeted: A targeted attack says nothing of robust accuracy, so that is left out.
        over_ranks: Whether `compute` joins all ranks' states, in a collective.
    """

    full_state_update = False
    statuses: Tensor
    clean: Tensor  # images with a label and a prediction, and the correct ones among them
    costs: Tensor  # summed over the attacked images
    needed: list[Tensor]  # the queries of each success

    def __init__(
        self, budget: int, count: str, targeted: bool = False, over_ranks: bool = False
    ) -> None:
        super().__init__(sync_on_compute=over_ranks)
        self.budget, self.count, self.targeted = budget, count, targeted
        self.add_state("statuses", torch.zeros(len(STATUSES), dtype=torch.long), "sum")
        self.add_state("clean", torch.zeros(2, dtype=torch.long), "sum")
        self.add_state("costs", torch.tensor(0), "sum")
        self.add_state("needed", [], "cat")

    def update(self, records: Iterable[Record]) -> None:
        records = list(records)
        statuses = [record["status"] for record in records]
        judged = [r["clean_prediction"] == r["label"] for r in records if _is_judged(r)]
        costs = [cost(r, self.budget, self.count) for r in records if r["status"] in ATTACKED]
        needed = [counted(r, self.count) for r in records if r["status"] == "fooled"]
        as_state = self.statuses.new_tensor
        self.statuses += as_state([statuses.count(status) for status in STATUSES])
        self.clean += as_state([len(judged), sum(judged)])
        self.costs += sum(costs)
        if needed or not self.needed:  # an empty tensor tells the other ranks the dtype
            self.needed.append(as_state(needed))

    def compute(self) -> dict[str, Any]:
        fooled, survived, misclassified, errors = self.statuses.tolist()
        judged, correct = self.clean.tolist()
        needed, attacked = dim_zero_cat(self.needed).tolist() if fooled else [], fooled + survived
        decided = attacked + misclassified
        robust = {"robust_accuracy": survived / decided if decided else None}
        return {
            "images": decided + errors,
            "clean_accuracy": correct / judged if judged else None,
            **({} if self.targeted else robust),
            "attacked": attacked,
            "fooled": fooled,
            "misclassified": misclassified,
            "errors": errors,
            "success_rate": fooled / attacked if attacked else None,
            "mean_queries": sum(needed) / fooled if fooled else None,
            "median_queries": float(np.median(needed)) if fooled else None,
            "cost": self.costs.item() / attacked if attacked else None,
        }


def figures(records: Iterable[Record], model: Mapping[str, Any]) -> dict[str, Any]:
    """Of a stored run, whose config has the section `model`."""
    metric = AttackFigures(model["budget"], model["count"], model.get("target") is not None)
    metric.update(records)
    return metric.compute()


def log_figures(loggers: Iterable[Any], figures: Mapping[str, Any], budget: int) -> None:
    """Gives Lightning loggers those that are defined. The step is the budget."""
    known = {name: float(figures[name]) for name in LOGGED if figures.get(name) is not None}
    for logger in loggers:
        logger.log_metrics(known, budget)


def _is_judged(record: Record) -> bool:
    return record["label"] is not None and record["clean_prediction"] is not None
