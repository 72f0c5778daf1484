"""Checks a run's every claim against the clean images and the plain victim."""

import math
from collections import Counter
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from lightning_bandits.core.isolation import full_float32
from lightning_bandits.core.losses import Goal
from lightning_bandits.core.targets import choose_targets
from lightning_bandits.core.threats import LEVELS, Threat, to_levels
from lightning_bandits.data import ImageNetDataModule
from lightning_bandits.errors import InputError
from lightning_bandits.runs import records
from lightning_bandits.runs.folder import Folder, read_json
from lightning_bandits.runs.metrics import figures
from lightning_bandits.runs.pictures import as_uint8, read_example, read_png
from lightning_bandits.runs.records import ATTACKED, Record, counted
from lightning_bandits.victims.opening import Opened

TIE = 1e-4  # scores this close, as a share of the largest, may swap places on another machine


def check_bookkeeping(folder: Folder, config: dict[str, Any], found: list[Record]) -> Iterator[str]:
    """The mismatches that show without the victim: counts, budgets and the summary."""
    model, ids = config["model"], [record["id"] for record in found]
    yield from (f"{id_}: has {n} lines." for id_, n in Counter(ids).items() if n > 1)
    for record in found:
        yield from (f"{record['id']}: {fault}" for fault in _check_counts(folder, model, record))
    if not folder.summary.exists():
        yield "summary.json is missing: the run is not complete. Resume it first."
        return
    yield from (f"{b}: is out of order." for a, b in pairwise(ids) if a > b)
    summary = read_json(folder.summary)
    expected = figures(found, model)
    if "robust_accuracy" not in summary:  # the first release stored none
        expected.pop("robust_accuracy", None)
    for name, value in (expected | {key: model[key] for key in ("budget", "count")}).items():
        if not _same(summary.get(name, "missing"), value):
            yield f"summary.json: {name} is {summary.get(name)}, but the results give {value}."


def _check_counts(folder: Folder, model: dict[str, Any], record: Record) -> Iterator[str]:
    queries, used, status = record["queries"], counted(record, model["count"]), record["status"]
    if not 0 <= record["probe_queries"] <= queries:
        yield f"{record['probe_queries']} probe queries don't fit among {queries} queries."
    if used > model["budget"]:
        yield f"{used} queries pass the budget of {model['budget']}."
    if status == "misclassified" and queries:
        yield "was not attacked, but has queries."
    if status == "fooled" and not queries:
        yield "is marked fooled with no query."
    if status != "fooled" and folder.example(record["id"]).exists():
        yield f"has an example, but is marked {status}."
    if status in ATTACKED or folder.curve(record["id"]).exists():
        try:
            if (logged := read_json(folder.curve(record["id"])).get("queries")) != used:
                yield f"has {used} queries, but its curve ends at {logged}."
        except InputError as error:
            yield str(error)


def _same(claimed: object, value: object) -> bool:
    if isinstance(claimed, int | float) and isinstance(value, int | float):
        return math.isclose(claimed, value, rel_tol=1e-9, abs_tol=1e-12)
    return claimed == value


class ImageChecks:
    """The mismatches that show on reloading the images and running the victim."""

    def __init__(
        self, folder: Folder, config: dict[str, Any], threat: Threat, victim: Opened
    ) -> None:
        self.folder, self.config, self.threat = folder, config, threat
        self.scorer, self.device = victim.scorer, victim.sample.device
        self.examples = 0  # checked so far

    def __call__(self, data: ImageNetDataModule, found: list[Record]) -> Iterator[str]:
        by_id, selected = {record["id"]: record for record in found}, {i.id for i in data.items}
        yield from (
            f"{id_}: is not among the run's images." for id_ in sorted(by_id.keys() - selected)
        )
        if self.folder.summary.exists():
            yield from (f"{id_}: has no result." for id_ in sorted(selected - by_id.keys()))
        ids = sorted(selected & by_id.keys())
        with (
            tqdm(total=len(ids), desc="Verifying", unit="image", disable=None) as bar,
            full_float32(),
        ):
            for batch in data.batches(ids, 8):
                images = batch.images.to(self.device).float() / LEVELS
                rows = zip(
                    batch.ids, batch.errors, images, self.scorer(images),
                    batch.labels.tolist(), batch.targets.tolist(), strict=True,
                )  # fmt: skip
                for id_, error, *known in rows:
                    record = by_id[id_]
                    if error is None:
                        faults = list(self._check(record, *known))
                    else:
                        faults = [f"can't be checked: {error}"] * (record["status"] != "error")
                    yield from (f"{id_}: {fault}" for fault in faults)
                bar.update(len(batch.ids))

    def _check(
        self, record: Record, clean: Tensor, scores: Tensor, label: int, listed_target: int
    ) -> Iterator[str]:
        status, rule = record["status"], self.config["model"]["target"]
        if scores.isnan().any() or (rule == "file" and listed_target < 0):
            yield from ["can't be attacked, but has no error."] * (status != "error")
            return
        if record.get("clean_digest") not in (None, records.digest(clean.cpu())):
            yield "the clean image is not the one that was attacked."
        predicted = record["clean_prediction"]
        if not self._is_top(scores, predicted):
            yield f"the clean prediction is {int(scores.argmax())}, not {predicted}."
            return
        label = predicted if label < 0 else label
        if record["label"] != label:
            yield f"the label is {label}, not {record['label']}."
        target = self._target(record, label, scores, listed_target)
        if record["target"] != target:
            yield f"the target is {target}, not {record['target']}."
        if target == label or predicted != label:
            possible = ["error" if target == label else "misclassified"]
        else:  # once attacked, an image may also meet a NaN
            possible = [*ATTACKED, "error"] if record["queries"] else [*ATTACKED]
        if status not in possible:
            yield f"is marked {status}, but must be {' or '.join(possible)}."
        elif status == "fooled" and self.config["examples"]:
            try:
                yield from self._check_example(record, clean[None], label, target)
            except InputError as error:
                yield str(error)
        elif status in ("survived", "misclassified") and record["final_prediction"] != predicted:
            yield f"the final prediction is {predicted}, not {record['final_prediction']}."

    def _target(self, record: Record, label: int, scores: Tensor, listed: int) -> int | None:
        rule, claimed = self.config["model"]["target"], record["target"]
        if rule is None or isinstance(rule, int) or rule == "file":
            return listed if rule == "file" else rule
        if rule == "least_likely" and claimed != label and self._is_top(-scores, claimed):
            return claimed
        labels, seed = torch.tensor([label], device=self.device), self.config["seed_everything"]
        return int(choose_targets(rule, [record["id"]], labels, scores[None], seed))

    def _check_example(
        self, record: Record, clean: Tensor, label: int, target: int | None
    ) -> Iterator[str]:
        example = read_example(self.folder.example(record["id"]))[None].to(self.device)
        self.examples += 1
        if example.shape != clean.shape or example.dtype != clean.dtype:
            yield f"the example is {example.dtype} {list(example.shape[1:])}, unlike the image."
            return
        if not ((example >= 0) & (example <= 1)).all():
            yield "the example has pixels outside [0, 1]."
            return
        distance = float(self.threat.distance(example, clean))
        if not self.threat.contains(example, clean):
            yield f"the example is outside the threat, at distance {distance:.6g}."
        if not math.isclose(distance, record["distance"] or 0, rel_tol=1e-6):
            yield f"the distance is {distance:.8g}, not {record['distance']}."
        rounded = to_levels(example)
        if self.config["model"]["pixels"] == "uint8" and (example - rounded).abs().max() > 1e-6:
            yield "the example is not an 8-bit image."
        picture = read_png(self.folder.picture(record["id"]))
        if not np.array_equal(as_uint8(picture), as_uint8(example[0])):
            yield "the PNG is not the example."

        aims = [
            torch.tensor([aim], device=self.device) for aim in (label, target) if aim is not None
        ]
        goal, scores = Goal(*aims), self.scorer(torch.cat([example, rounded]))
        margin, png_margin = (float(goal.margin(row[None])) for row in scores)
        top = int(scores[0].argmax())
        if not margin > 0:
            yield f"the example does not fool the victim, which predicts {top}."
        elif not self._is_top(scores[0], record["final_prediction"]):
            yield f"the final prediction is {top}, not {record['final_prediction']}."
        decided = not (self.scorer.randomised or abs(png_margin) <= TIE * scores[1].abs().max())
        if decided and record["survives_png"] != (png_margin > 0):
            yield f"survives_png is {png_margin > 0}, not {record['survives_png']}."

    def _is_top(self, scores: Tensor, claimed: int | None) -> bool:
        if claimed is None or not 0 <= claimed < len(scores):
            return False
        if self.scorer.randomised:  # its prediction may have been any class
            return True
        top = scores.max()
        return bool(top - scores[claimed] <= TIE * (top.abs() + scores[claimed].abs()))
