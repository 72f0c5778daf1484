"""What each part of Texture and Surrogate is worth, on paired images from the tuning set.

Each variant is a run folder, so the script resumes. Other flags go to `predict`.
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

UNTRAINED = (
    '[{"class_path":"lightning_bandits.victims.Factory",'
    '"init_args":{"factory":"scripts.benchmark_models.untrained_resnet18"}}]'
)
VARIANTS = {
    "whole": [],
    "no-gratings": ["--model.method.gratings=false"],
    "no-opening": ["--model.method.opening=0"],
    "no-learning": ["--model.method.learn=false"],
    "useless-surrogate": ["--model.method=Surrogate", f"--model.method.surrogates={UNTRAINED}"],
    "no-views": ["--model.method.views=false"],
    "no-soft-gates": ["--model.method.soft_gates=false"],
    "no-texture": ["--model.method.texture=false"],
}


class Setting(NamedTuple):
    config: str
    epsilon: str
    victim: str
    budget: int
    images: int  # misclassified ones included
    variants: str


SETTINGS = {
    "texture": Setting(
        "linf_texture", "0.05", "ResNet-18", 200, 100,
        "no-gratings no-opening no-learning useless-surrogate",
    ),
    "surrogate": Setting(
        "l2_surrogate", "5", "ResNet-50", 30, 30, "no-views no-soft-gates no-texture"
    ),
}  # fmt: skip


def table_row(output: Path, name: str, variant: str) -> list[str]:
    setting = SETTINGS[name]
    queries = paired_queries(output / f"{name}-{variant}", output / f"{name}-whole")
    costs = [np.minimum(side, setting.budget) for side in queries]
    cells = [f"`{setting.config}` {setting.epsilon}, {setting.victim}", variant.replace("-", " ")]
    if (ratio := interval(ratio_of_means, *costs)) is None:
        return [*cells, "not run", "", ""]
    fooled = f"{np.isfinite(queries[0]).sum()} of {len(queries[0])}"
    return [*cells, fooled, f"{costs[0].mean():.1f}", ratio.format(".2f") * (variant != "whole")]


def main() -> None:
    parser = parser_with_data(__doc__)
    parser.allow_abbrev = False
    parser.add_argument("--output", type=Path, default=Path("runs/ablation"))
    parser.add_argument("--settings", nargs="+", default=list(SETTINGS), choices=list(SETTINGS))
    parser.add_argument("--variants", nargs="*", default=list(VARIANTS), help="none: just print")
    options, passed_on = parser.parse_known_args()
    rows = []
    for name in options.settings:
        setting = SETTINGS[name]
        flags = attack_flags(setting.config, setting.victim, setting.epsilon, setting.budget)
        flags += [f"--data.limit={setting.images}", *data_flags(options), *passed_on]
        for variant in ["whole", *setting.variants.split()]:
            if variant in options.variants:
                predict(options.output / f"{name}-{variant}", [*flags, *VARIANTS[variant]])
            rows.append(table_row(options.output, name, variant))
    print_table("setting | variant | fooled | cost | over the whole method's", rows)


if __name__ == "__main__":
    main()
