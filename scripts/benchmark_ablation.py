"""What each part of Texture is worth, on paired images from the tuning set.

Each variant is a run folder, so the script resumes. Other flags go to `predict`.
"""

import sys
from pathlib import Path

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

BUDGET, IMAGES = 200, 100  # misclassified images included
VARIANTS = {
    "whole": [],
    "no-gratings": ["--model.method.gratings=false"],
    "no-opening": ["--model.method.opening=0"],
    "no-learning": ["--model.method.learn=false"],
}


def table_row(output: Path, variant: str) -> list[str]:
    queries = paired_queries(output / f"texture-{variant}", output / "texture-whole")
    costs, name = [np.minimum(side, BUDGET) for side in queries], variant.replace("-", " ")
    if (ratio := interval(ratio_of_means, *costs)) is None:
        return [name, "not run", "", ""]
    fooled = f"{np.isfinite(queries[0]).sum()} of {len(queries[0])}"
    return [name, fooled, f"{costs[0].mean():.1f}", ratio.format(".2f") * (variant != "whole")]


def main() -> None:
    parser = parser_with_data(__doc__)
    parser.allow_abbrev = False
    parser.add_argument("--output", type=Path, default=Path("runs/ablation"))
    parser.add_argument("--variants", nargs="*", default=list(VARIANTS), help="none: just print")
    options, passed_on = parser.parse_known_args()
    flags = attack_flags("linf_texture", "ResNet-18", "0.05", BUDGET)
    flags += [f"--data.limit={IMAGES}", *data_flags(options), *passed_on]
    for variant in filter(options.variants.__contains__, VARIANTS):
        predict(options.output / f"texture-{variant}", [*flags, *VARIANTS[variant]])
    rows = [table_row(options.output, variant) for variant in VARIANTS]
    print_table("variant | fooled | cost | over the whole method's", rows)


if __name__ == "__main__":
    main()
