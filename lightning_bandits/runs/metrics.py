"""A run's figures, from its records."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric

from lightning_bandits.runs.records import ATTACKED, STATUSES, Record, cost, counted


class AttackFigures(Metric):
    """Clean accuracy, success rate, queries over successes, and cost. Undefined ones are None."""

    full_state_update = False
    statuses: Tensor
    clean: Tensor  # images with a label and a prediction, and the correct ones among them
    costs: Tensor  # summed over the attacked images
    needed: list[Tensor]  # the queries of each success

    def __init__(self, budget: int, count: str) -> None:
        # Ranks end far apart, so their records meet in the run folder, not in a collective.
        super().__init__(sync_on_compute=False)
        self.budget, self.count = budget, count
        self.add_state("statuses", torch.zeros(len(STATUSES), dtype=torch.long), "sum")
        self.add_state("clean", torch.zeros(2, dtype=torch.long), "sum")
        self.add_state("costs", torch.tensor(0), "sum")
        self.add_state("needed", [], "cat")

    def update(self, records: Iterable[Record]) -> None:
        records = list(records)
        statuses = [record["status"] for record in records]
        judged = [r["clean_prediction"] == r["label"] for r in records if _is_judged(r)]
        needed = [counted(r, self.count) for r in records if r["status"] == "fooled"]
        self.statuses += torch.tensor([statuses.count(status) for status in STATUSES])
        self.clean += torch.tensor([len(judged), sum(judged)])
        self.costs += sum(
            cost(r, self.budget, self.count) for r in records if r["status"] in ATTACKED
        )
        self.needed.append(torch.tensor(needed, dtype=torch.float64))

    def compute(self) -> dict[str, Any]:
        fooled, survived, misclassified, errors = self.statuses.tolist()
        judged, correct = self.clean.tolist()
        needed, attacked = torch.cat(self.needed), fooled + survived
        return {
            "images": attacked + misclassified + errors,
            "clean_accuracy": correct / judged if judged else None,
            "attacked": attacked,
            "fooled": fooled,
            "misclassified": misclassified,
            "errors": errors,
            "success_rate": fooled / attacked if attacked else None,
            "mean_queries": needed.sum().item() / fooled if fooled else None,
            "median_queries": needed.quantile(0.5).item() if fooled else None,
            "cost": self.costs.item() / attacked if attacked else None,
        }


def figures(records: Iterable[Record], budget: int, count: str) -> dict[str, Any]:
    metric = AttackFigures(budget, count)
    metric.update(records)
    return metric.compute()


def _is_judged(record: Record) -> bool:
    return record["label"] is not None and record["clean_prediction"] is not None
