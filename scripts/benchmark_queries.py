"""Our attacks' cost against the baselines', on paired images, with 95% bootstrap intervals.

Each side of a row is a run folder, so the script resumes, and a larger --images extends it. Other
flags go to `predict`.
"""

import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

from lightning_bandits.runs.intervals import interval, ratio_of_means
from scripts.experiments import (
    attack_flags,
    data_flags,
    paired_queries,
    parser_with_data,
    predict,
    print_table,
)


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
SIDES = ["baseline", "ours"]
# No method knows its budget, so a run with a larger one holds the result for a smaller one.
BORROWED = {("linf-surrogate", "baseline"): "resnet50"}


def folder(output: Path, name: str, side: str) -> Path:
    name = BORROWED.get((name, side), name)
    return output / f"{name}-{getattr(ROWS[name], side)}"


def table_row(output: Path, name: str) -> list[str]:
    row, sides = ROWS[name], paired_queries(*(folder(output, name, side) for side in SIDES))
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
    parser.add_argument("--sides", nargs="*", default=SIDES, help="none: just print")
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
            flags = attack_flags(getattr(row, side), row.victim, row.epsilon, row.budget)
            predict(folder(options.output, name, side), [*flags, *shared, *passed_on])

    print_table(
        "threat | victim | budget | attacked | baseline: cost, median, success | ours: the same "
        "| cost ratio | target | met",
        [table_row(options.output, name) for name in options.rows],
    )


if __name__ == "__main__":
    main()
