"""An evaluation's folder: a run folder for each attack, and `evaluation.json`, their figures."""

import json
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from lightning_bandits.errors import InputError
from lightning_bandits.runs.describe import differences
from lightning_bandits.runs.folder import damaged, read_json, write_json
from lightning_bandits.runs.load import Run, load_run
from lightning_bandits.runs.robustness import Figures, Stage, assess
from lightning_bandits.runs.shapes import EVALUATION

FORMAT_VERSION = 1
FILE, PAGE, RUNS, WHITE_BOX = "evaluation.json", "report.html", "runs", "white-box"

# All that may differ between an evaluation's runs, and changes a result.
_VARIED = {"model.threat.epsilon", "data.survivors_of"}
_COMPARED = ("model.threat", "model.defences", "model.pixels", "model.target", "seed_everything")


def is_evaluation(path: Path) -> bool:
    return (path / FILE).exists() or any((path / RUNS).glob("1-epsilon-*"))


def stage_folders(path: Path, radii: list[float]) -> list[Path]:
    return [path / RUNS / f"{n}-epsilon-{epsilon:.6g}" for n, epsilon in enumerate(radii, 1)]


@dataclass(frozen=True)
class Evaluation:
    """A radius at which no image was left to attack has no run."""

    path: Path
    radii: list[float]
    epsilon: float  # the threat's own
    with_white_box: bool

    @classmethod
    def load(cls, path: Path) -> tuple["Evaluation", Figures]:
        """With the stored figures, which are yet to be compared with the runs'."""
        if not (path / FILE).exists():
            raise InputError(
                f"{path} is not complete. Resume it with the evaluate command that began it."
            )
        stored = read_json(path / FILE, EVALUATION)
        radii = [point["epsilon"] for point in stored["by_epsilon"]]
        if stored["format_version"] > FORMAT_VERSION:
            raise InputError(f"{path} was written by a later release. Upgrade lightning-bandits.")
        if stored["epsilon"] not in radii or radii != sorted(set(radii)):
            raise damaged(path / FILE, "its radii are out of order")
        return cls(path, radii, stored["epsilon"], stored["white_box_asked"]), stored

    @cached_property
    def runs(self) -> list[Run]:
        runs: list[Run] = []
        for folder in stage_folders(self.path, self.radii):
            if not runs or has_survivors(runs[-1]):
                runs.append(_complete(folder))
        return runs

    @cached_property
    def white_box(self) -> Run | None:
        folder = self.path / RUNS / WHITE_BOX
        return _complete(folder) if self.with_white_box and folder.exists() else None

    @cached_property
    def stages(self) -> list[Stage]:
        done = [(run.records, run.cautions) for run in self.runs]
        done += [([], [])] * (len(self.radii) - len(done))
        return [Stage(epsilon, *part) for epsilon, part in zip(self.radii, done, strict=True)]

    @cached_property
    def figures(self) -> Figures:
        first, reference = self.runs[0], self.white_box.records if self.white_box else []
        white_box = Stage(self.epsilon, reference) if self.with_white_box else None
        budget, names = first.config["model"]["budget"], first.manifest["victim"]["class_names"]
        return {
            "format_version": FORMAT_VERSION,
            "victim": first.victim,
            "threat": first.threat.partition(" ")[0],
            **assess(self.stages, self.epsilon, budget, white_box, names),
            "white_box_asked": self.with_white_box,
        }

    def write(self) -> None:
        write_json(self.path / FILE, self.figures, indent=2)

    def faults(self, stored: Figures) -> list[str]:
        """Where the runs don't belong together, or don't give the `stored` figures."""
        found = [f"{FILE}: {key} is not what the runs give." for key in self._changed(stored)]
        pairs = zip(self.runs, self.radii, strict=False)
        for run, epsilon in [*pairs, *[(self.white_box, self.epsilon)] * bool(self.white_box)]:
            assert run is not None
            if not self._belongs(run, epsilon):
                found.append(f"{run.path} is of another experiment than this evaluation.")
        return found

    def _changed(self, stored: Figures) -> list[str]:
        def comparable(figures: Figures, key: str) -> Any:
            if key == "cautions":  # their words may change between releases
                return [caution["code"] for caution in figures[key]]
            # An interval's last digits depend on SciPy's release.
            return json.loads(json.dumps(figures.get(key)), parse_float=lambda x: f"{float(x):.8g}")

        return [k for k in self.figures if comparable(stored, k) != comparable(self.figures, k)]

    def _belongs(self, run: Run, epsilon: float) -> bool:
        first, model = self.runs[0], run.config["model"]
        differing = {name for name, _, _ in differences(first.config, run.config)} - _VARIED
        images = {(record["id"], record.get("clean_digest")) for record in first.records}
        return (
            not any(
                name.startswith(_COMPARED) and name != "model.threat.mask" for name in differing
            )
            and model["threat"]["init_args"]["epsilon"] == epsilon
            and (run is self.white_box or model["budget"] == first.config["model"]["budget"])
            and run.manifest["victim"]["fingerprint"] == first.manifest["victim"]["fingerprint"]
            and all(
                (r["id"], r.get("clean_digest")) in images
                for r in run.records
                if r["status"] != "error"
            )
        )


def has_survivors(run: Run) -> bool:
    return any(record["status"] == "survived" for record in run.records)


def _complete(folder: Path) -> Run:
    if (run := load_run(folder)).summary is None:
        raise InputError(
            f"{folder} is not complete. Resume it with the evaluate command that began it."
        )
    return run
