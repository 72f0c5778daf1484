"""An evaluation's folder: a run folder for each stage, and `evaluation.json`, their figures."""

import json
import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from lightning_bandits.errors import InputError
from lightning_bandits.evaluation import migration
from lightning_bandits.evaluation.figures import Figures, assess
from lightning_bandits.evaluation.gate import is_under, judge
from lightning_bandits.evaluation.request import OWN_CAUTIONS, Request
from lightning_bandits.evaluation.results import Result, Results, stage_name
from lightning_bandits.runs import schema
from lightning_bandits.runs.describe import differences
from lightning_bandits.runs.folder import Folder, damaged, read_json, write_json
from lightning_bandits.runs.inputs import MASK, same_weights
from lightning_bandits.runs.load import Run, load_run

FORMAT_VERSION = 2
FILE, PAGE, PROBES, RUNS = "evaluation.json", "report.html", "probes.json", "runs"

_SHARED = ("model.threat", "model.defences", "model.pixels", "model.target", "seed_everything")
_DECIDED = ("cautions", "gate", "gate_reason", "min_robust_accuracy", "accepted", "white_box_asked")
_RESUME = "Resume it with the evaluate command that began it."


def is_evaluation(path: Path) -> bool:
    return (path / FILE).exists() or any((path / RUNS).glob("1-epsilon-*"))


def evaluation_around(path: Path) -> Path | None:
    """The evaluation that this run folder is a stage of, if any."""
    runs = path.resolve().parent
    named = path.match("*-epsilon-*") or path.match("white-box*")
    return runs.parent if named and runs.name == RUNS and is_evaluation(runs.parent) else None


def require_room(path: Path, stages: Sequence[str]) -> None:
    """Refuses a folder in which something else would be overwritten, or mixed into these stages."""
    begun = sorted((path / RUNS).glob("[0-9]*-epsilon-*"))
    others = [path / FILE, path / PAGE, path / PROBES, Folder(path).manifest]
    if not begun and (taken := next(filter(os.path.lexists, others), None)):
        raise InputError(
            f"{path} already holds {taken.name}, from something else. Choose another --output."
        )
    wanted = {name.partition("-")[0]: name for name in stages}
    for folder in begun:
        if wanted.get(folder.name.partition("-")[0], folder.name) != folder.name:
            raise InputError(
                f"{path} holds an evaluation at other radii, such as {folder.name}. Each builds "
                "on the one below it, so only larger ones can be added. Choose another --output."
            )


@dataclass(frozen=True)
class Evaluation:
    """A complete evaluation. A stage that had nothing to attack has no run."""

    path: Path
    runs: dict[str, Run]  # by their stages' names
    results: Results
    epsilon: float  # the threat's own
    decided: Figures | Request  # what was stored of the gate and the cautions, or else is asked

    @classmethod
    def load(cls, path: Path) -> "Evaluation":
        """`faults` then compares the stored figures with the runs'."""
        if not (path / FILE).exists():
            raise InputError(f"{path} is not complete. {_RESUME}")
        stored = read_json(path / FILE, schema.Evaluation)
        radii = [point["epsilon"] for point in stored["by_epsilon"]]
        if stored["format_version"] > FORMAT_VERSION:
            raise InputError(f"{path} was written by a later release. Upgrade lightning-bandits.")
        if stored["epsilon"] not in radii or radii != sorted(set(radii)):
            raise damaged(path / FILE, "its radii are out of order")
        results = {
            stage_name("black_box", n, r): Result("black_box", r) for n, r in enumerate(radii, 1)
        }
        results |= migration.white_box_stages(stored)
        runs: dict[str, Run] = {}
        left = dict.fromkeys(("black_box", "white_box"), True)
        for name, result in results.items():
            if left[result.kind]:
                run = runs[name] = load_run(path / RUNS / name)
                if run.summary is None:
                    raise InputError(f"{run.path} is not complete. {_RESUME}")
                results[name] = result._replace(records=run.records, cautions=run.cautions)
                left[result.kind] = bool(run.totals["survived"])
        for number, row in enumerate(stored["by_epsilon"], 1):  # an estimate is read as stored
            results[stage_name("forecast", number, row["epsilon"])] = Result(
                "forecast",
                row["epsilon"],
                estimate=(row.get("forecast") or {}).get("robust_accuracy"),
                withheld=stored.get("forecast_withheld"),
                probes=stored.get("forecast_queries", 0),
            )
        return cls(path, runs, results, stored["epsilon"], stored)

    @property
    def first(self) -> Run:
        """The run that had every image."""
        return next(iter(self.runs.values()))

    @cached_property
    def figures(self) -> Figures:
        """From the runs. A stored gate and its cautions are read as stored."""
        if isinstance(self.decided, Request):
            return judge(self._worked_out, self.decided)
        return self._worked_out | {key: self.decided.get(key) for key in _DECIDED}

    def write(self) -> None:
        write_json(self.path / FILE, self.figures, indent=2)

    def faults(self) -> list[str]:
        """Where the runs don't belong together, or don't give the stored figures."""
        stored, names = self.decided, self.first.manifest["victim"]["class_names"]
        assert isinstance(stored, dict)
        due = migration.as_once_stored(
            self._worked_out, stored["format_version"], self.results, names
        )
        changed = [key for key in due if _comparable(stored, key) != _comparable(due, key)]
        changed += ["gate"] * _passed_in_error(self.figures)
        return [f"{FILE}: {key} is not what the runs give." for key in changed] + [
            f"{run.path} is of another experiment than this evaluation."
            for name, run in self.runs.items()
            if not self._belongs(run, self.results[name])
        ]

    @cached_property
    def _worked_out(self) -> Figures:
        first = self.first
        budget, names = first.config["model"]["budget"], first.manifest["victim"]["class_names"]
        return {
            "format_version": FORMAT_VERSION,
            "victim": first.victim,
            "threat": first.threat.partition(" ")[0],
            **assess(
                self.results, self.epsilon, budget, first.surrogates, names, first.true_labels
            ),
        }

    def _belongs(self, run: Run, result: Result) -> bool:
        first, model = self.first, run.config["model"]
        differing = {name for name, _, _ in differences(first.config, run.config)}
        shared = (*_SHARED, "model.budget") if result.kind == "black_box" else _SHARED
        images = {(record["id"], record.get("clean_digest")) for record in first.records}
        readable = (record for record in run.records if record["status"] != "error")
        return (
            first.whole
            and not any(n.startswith(shared) for n in differing - {"model.threat.epsilon", MASK})
            and model["threat"]["init_args"]["epsilon"] == result.epsilon
            and same_weights(*(r.manifest["victim"]["fingerprint"] for r in (run, first)))
            and all((record["id"], record.get("clean_digest")) in images for record in readable)
        )


def _comparable(figures: Figures, key: str) -> Any:
    if key == "cautions":  # a release may change their words, and when it raises its own
        return [caution["code"] for caution in figures[key] if caution["code"] not in OWN_CAUTIONS]
    # An interval's last digits depend on SciPy's release.
    return json.loads(json.dumps(figures.get(key)), parse_float=lambda x: f"{float(x):.8g}")


def _passed_in_error(figures: Figures) -> bool:
    least = figures["min_robust_accuracy"] or 0
    return figures["gate"] == "passed" and is_under(figures["robust_accuracy"] or 0, least)
