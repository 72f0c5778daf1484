"""The figures as a torchmetrics metric, and for Lightning's loggers."""

from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric
from torchmetrics.utilities import dim_zero_cat

from lightning_bandits.runs.figures import Totals
from lightning_bandits.runs.records import Record
from lightning_bandits.runs.shapes import STATUSES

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
    clean: Tensor
    costs: Tensor
    needed: list[Tensor]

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
        totals, as_state = Totals.of(records, self.budget, self.count), self.statuses.new_tensor
        self.statuses += as_state(totals.statuses)
        self.clean += as_state(totals.clean)
        self.costs += totals.costs
        if totals.needed or not self.needed:  # an empty tensor tells the other ranks the dtype
            self.needed.append(as_state(totals.needed))

    def compute(self) -> dict[str, Any]:
        statuses = self.statuses.tolist()
        needed = dim_zero_cat(self.needed).tolist() if statuses[0] else []
        return Totals(statuses, self.clean.tolist(), int(self.costs), needed).figures(self.targeted)


def log_figures(loggers: Iterable[Any], figures: Mapping[str, Any], budget: int) -> None:
    """Gives Lightning loggers those that are defined. The step is the budget."""
    known = {name: float(figures[name]) for name in LOGGED if figures.get(name) is not None}
    for logger in loggers:
        logger.log_metrics(known, budget)
