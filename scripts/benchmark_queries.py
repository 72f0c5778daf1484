"""Our attacks' cost against the baselines', on paired images, with 95% bootstrap intervals.

Each side of a row is a run folder, so the script resumes, and a larger --images extends it. Other
flags go to `predict`.
"""

import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

from lightning_bandits.runs.intervals import Values, interval, ratio_of_means
from lightning_bandits.runs.load import load_run
from lightning_bandits.runs.records import ATTACKED
from scripts.experiments import data_flags, parser_with_data, predict

VICTIMS = {
    "ResNet-18": "--model.victim.name resnet18.a1_in1k",
    "ResNet-50": "--model.victim.name resnet50.a1_in1k",
    "ViT-B/16": "--model.victim Transformers --model.victim.name google/vit-base-patch16-224",
    "blurred ResNet-18": "--model.victim Factory --model.victim.factory scripts.blurred.resnet18 "
    "--model.victim.crop_pct 0.95 --model.victim.interpolation bicubic",
}


class Row(NamedTuple):
    victim: str
    epsilon: str
    budget: int
    baseline: str
    ours: str
    target: float


ROWS = {
    "resnet18": Row("ResNet-18", "0.05", 1000, "linf_square", "linf_texture", 4),
    "resnet50": Row("ResNet-50", "0.05", 1000, "linf_square", "linf_texture", 4),
    "vit": Row("ViT-B/16", "0.05", 300, "linf_square", "linf_texture", 1.5),
    "blurred": Row("blurred ResNet-18", "0.05", 1000, "linf_square", "linf_texture", 1),
    "small": Row("ResNet-18", "4/255", 1000, "linf_square", "linf_texture", 2),
    "l2": Row("ResNet-18", "5", 1000, "l2_square", "l2_texture", 2),
    "l2-surrogate": Row("ResNet-50", "5", 300, "l2_gfcs", "l2_surrogate", 2),
    "linf-surrogate": Row("ResNet-50", "0.05", 300, "linf_square", "linf_surrogate", 15),
}
# No method knows its budget, so a run with a larger one holds the result for a smaller one.
BORROWED = {("linf-surrogate", "baseline"): "resnet50"}


def folder(output: Path, name: str, side: str) -> Path:
    name = BORROWED.get((name, side), name)
    return output / f"{name}-{getattr(ROWS[name], side)}"


def paired_queries(output: Path, name: str) -> tuple[Values, Values]:
    """Each side's queries to success, or infinity, on the images that both have attacked."""
    paths = [folder(output, name, side) for side in ("baseline", "ours")]
    if not all((path / "summary.json").exists() for path in paths):
        return np.array([]), np.array([])  # an unfinished run lacks just its hardest images
    baseline, ours = (
        {
            record["id"]: record["queries"] if record["status"] == "fooled" else np.inf
            for record in load_run(path).records
            if record["status"] in ATTACKED
        }
        for path in paths
    )
    ids = sorted(baseline.keys() & ours.keys())
    return np.array([baseline[i] for i in ids], float), np.array([ours[i] for i in ids], float)


def table_row(output: Path, name: str) -> list[str]:
    row, sides = ROWS[name], paired_queries(output, name)
    costs = [np.minimum(side, row.budget) for side in sides]
    ratio = interval(ratio_of_means, *costs)
    threat = "L2" if row.ours.startswith("l2") else "Linf"
    cells = [f"{threat} {row.epsilon}", row.victim, f"{row.budget:,}", str(len(costs[0]))]
    if ratio is None:
        return [*cells, "not run", "", "", str(row.target), ""]
    for config, side, cost in zip((row.baseline, row.ours), sides, costs, strict=True):
        figures = f"{cost.mean():.1f}, {np.median(cost):g}, {np.mean(side <= row.budget):.0%}"
        cells.append(f"`{config}` {figures}")
    return [
        *cells,
        ratio.format(".2f"),
        str(row.target),
        "yes" if ratio.value >= row.target else "no",
    ]


def main() -> None:
    parser = parser_with_data(__doc__)
    parser.allow_abbrev = False
    parser.add_argument("--output", type=Path, default=Path("runs/queries"))
    parser.add_argument("--rows", nargs="+", default=list(ROWS), choices=list(ROWS))
    parser.add_argument("--sides", nargs="*", default=["baseline", "ours"], help="none: just print")
    parser.add_argument("--offset", type=int, default=200, help="the first 200 served for tuning")
    parser.add_argument("--images", type=int, default=200, help="misclassified ones included")
    options, passed_on = parser.parse_known_args()
    shared = [
        *data_flags(options),
        f"--data.offset={options.offset}",
        f"--data.limit={options.images}",
    ]
    for name in options.rows:
        for side in options.sides:
            row = ROWS[BORROWED.get((name, side), name)]
            flags = ["--config", getattr(row, side), *VICTIMS[row.victim].split(), "--cosine=false"]
            flags += [f"--model.threat.epsilon={row.epsilon}", f"--model.budget={row.budget}"]
            predict(folder(options.output, name, side), [*flags, *shared, *passed_on])

    print("\n| threat | victim | budget | attacked | baseline: cost, median, success "
          "| ours: the same | cost ratio | target | met |")  # fmt: skip
    for cells in [["---"] * 9, *(table_row(options.output, name) for name in options.rows)]:
        print(f"| {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
