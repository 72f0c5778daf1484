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
    cost_figures,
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
    targeted: bool = False

    @property
    def auto(self) -> str:
        return self.ours.replace("texture", "auto")


ROWS = {
    "resnet18": Row("ResNet-18", "0.05", 1000, "linf_square", "linf_texture"),
    "resnet50": Row("ResNet-50", "0.05", 300, "linf_square", "linf_texture"),
    "vit": Row("ViT-B/16", "0.05", 300, "linf_square", "linf_texture"),
    "small": Row("ResNet-18", "4/255", 1000, "linf_square", "linf_texture"),
    "l2": Row("ResNet-18", "5", 1000, "l2_square", "l2_texture"),
    "lite0": Row("Lite0", "0.05", 1000, "linf_square", "linf_texture"),
    "lite0-small": Row("Lite0", "4/255", 1000, "linf_square", "linf_texture"),
    "lite0-l2": Row("Lite0", "5", 1000, "l2_square", "l2_texture"),
    "lite0-targeted": Row("Lite0", "0.05", 3000, "linf_square", "linf_texture", targeted=True),
}
SIDES = ["baseline", "ours", "auto"]


def folder(output: Path, name: str, side: str) -> Path:
    return output / f"{name}-{getattr(ROWS[name], side)}"


def table_row(output: Path, name: str, side: str) -> list[str]:
    """One of our attacks against the baseline; empty if either has not run."""
    row = ROWS[name]
    sides = paired_queries(folder(output, name, "baseline"), folder(output, name, side))
    costs = [np.minimum(queries, row.budget) for queries in sides]
    if (ratio := interval(ratio_of_means, *costs)) is None:
        return []
    threat = f"{'L2' if row.ours.startswith('l2') else 'L∞'} {row.epsilon}"
    cells = [threat + ", random targets" * row.targeted, row.victim, f"{row.budget:,}"]
    cells.append(str(len(costs[0])))
    for config, queries in zip((row.baseline, getattr(row, side)), sides, strict=True):
        cells.append(f"`{config}` {cost_figures(queries, row.budget)}")
    return [*cells, ratio.format(".2f")]


def main() -> None:
    parser = parser_with_data(__doc__)
    parser.allow_abbrev = False
    parser.add_argument("--output", type=Path, default=Path("runs/queries"))
    parser.add_argument("--rows", nargs="+", choices=list(ROWS), help="unset: all that can run")
    parser.add_argument("--sides", nargs="*", default=SIDES, choices=SIDES, help="none: just print")
    parser.add_argument("--offset", type=int, default=200, help="the first 200 served for tuning")
    parser.add_argument("--images", type=int, default=200, help="misclassified ones included")
    parser.add_argument(
        "--lite0", type=Path, help="EfficientNet-Lite0 as ONNX, on pixels in [0, 1]"
    )
    options, passed_on = parser.parse_known_args()
    possible = [name for name, row in ROWS.items() if options.lite0 or row.victim != "Lite0"]
    if not set(names := options.rows or possible) <= set(possible):
        parser.error("The rows for Lite0 need --lite0.")
    shared = [
        *data_flags(options),
        f"--data.offset={options.offset}",
        f"--data.limit={options.images}",
    ]
    for name in names:
        for side in options.sides:
            row = ROWS[name]
            flags = attack_flags(getattr(row, side), row.victim, row.epsilon, row.budget)
            flags += ["--model.target=random"] * row.targeted
            if row.victim == "Lite0":
                flags.append(f"--model.victim.path={options.lite0.resolve()}")
            predict(folder(options.output, name, side), [*flags, *shared, *passed_on])

    rows = (table_row(options.output, name, side) for name in names for side in SIDES[1:])
    print_table(
        "threat | victim | budget | attacked | baseline: cost, median, success | ours: the same "
        "| cost ratio",
        [row for row in rows if row],
    )


if __name__ == "__main__":
    main()
