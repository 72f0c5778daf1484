"""A run's figures, from its records."""

import statistics
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from lightning_bandits.runs.records import ATTACKED, Record, cost, counted
from lightning_bandits.runs.shapes import STATUSES


class Totals(NamedTuple):
    """Those of several sets of images add up."""

    statuses: list[int]
    clean: list[int]  # images with a label and a prediction, and the correct ones among them
    costs: int  # summed over the attacked images
    needed: list[int]  # the queries of each success

    @classmethod
    def of(cls, records: Iterable[Record], budget: int, count: str) -> "Totals":
        records = list(records)
        statuses = [record["status"] for record in records]
        pairs = ((record["label"], record["clean_prediction"]) for record in records)
        judged = [label == top for label, top in pairs if None not in (label, top)]
        return cls(
            [statuses.count(status) for status in STATUSES],
            [len(judged), sum(judged)],
            sum(cost(r, budget, count) for r in records if r["status"] in ATTACKED),
            [counted(r, count) for r in records if r["status"] == "fooled"],
        )

    def figures(self, targeted: bool) -> dict[str, Any]:
        """Undefined ones are None. A range takes the images with an error either way."""
        fooled, survived, misclassified, errors = self.statuses
        judged, correct = self.clean
        attacked, images = fooled + survived, sum(self.statuses)

        def open_range(hits: int, unknown: int) -> list[float] | None:
            return [hits / images, (hits + unknown) / images] if images else None

        robust = {
            "robust_accuracy": survived / (images - errors) if images > errors else None,
            "robust_accuracy_range": open_range(survived, errors),
        }
        return {
            "images": images,
            "clean_accuracy": correct / judged if judged else None,
            "clean_accuracy_range": open_range(correct, images - judged),
            **({} if targeted else robust),
            "attacked": attacked,
            "fooled": fooled,
            "misclassified": misclassified,
            "errors": errors,
            "success_rate": fooled / attacked if attacked else None,
            "mean_queries": sum(self.needed) / fooled if fooled else None,
            "median_queries": float(statistics.median(self.needed)) if fooled else None,
            "cost": self.costs / attacked if attacked else None,
        }


def figures(records: Iterable[Record], model: Mapping[str, Any]) -> dict[str, Any]:
    """Of a stored run, whose config has the section `model`."""
    totals = Totals.of(records, model["budget"], model["count"])
    return totals.figures(targeted=model.get("target") is not None)
