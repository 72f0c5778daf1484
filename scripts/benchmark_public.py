"""Auto with public networks, beside attacks from queries alone and GFCS with the same networks.

Each side of a row is a run folder, so the script resumes. Other flags go to `predict`.
"""

import argparse
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

from lightning_bandits.core.threats import Pixels
from lightning_bandits.runs.intervals import Values, interval, proportion, ratio_of_means
from scripts.experiments import (
    attack_flags,
    data_flags,
    paired_queries,
    parser_with_data,
    predict,
    print_table,
)

SHORT = 100  # the budget of GFCS and of the ablation, which are slow where they fail


class Row(NamedTuple):
    victim: str
    norm: str
    epsilon: str
    budget: int
    images: int  # misclassified ones included
    sides: str = "square alone gfcs public"
    coarse: bool = False
    targeted: bool = False

    @property
    def short(self) -> int:
        return min(SHORT, self.budget)

    def __str__(self) -> str:
        threat = f"{'L2' if self.norm == 'l2' else 'L∞'} {self.epsilon}"
        name = self.victim + " with 10 classes" * self.coarse
        return f"{name}, {threat}" + ", random targets" * self.targeted


ROWS = {
    "lite0-2": Row("Lite0", "linf", "2/255", 1000, 62, "alone gfcs public"),
    "coarse-2": Row("Lite0", "linf", "2/255", 1000, 48, "alone gfcs public", coarse=True),
    "lite0-4": Row("Lite0", "linf", "4/255", 1000, 80),
    "lite0-l2": Row("Lite0", "l2", "5", 1000, 80),
    "lite0-targeted": Row("Lite0", "linf", "0.05", 3000, 42, targeted=True),
    "lite0-large": Row("Lite0", "linf", "0.05", 1000, 200, "alone gfcs public"),
    "vit": Row("ViT-B/16", "linf", "8/255", 50, 20, "alone gfcs public"),
}
SIDES = ["square", "alone", "gfcs", "public"]
# Of `Surrogate`, on the first row's first images.
ABLATED_IMAGES = 30
VARIANTS = {
    "whole": [],
    "no-views": ["--model.method.views=false"],
    "no-soft-gates": ["--model.method.soft_gates=false"],
    "no-long-opening": ["--model.method.first_steps=1"],
    "no-steps-from-probes": ["--model.method.step_size=1e-9"],
    "no-MobileNet": ["--model.method.surrogates=[resnet18.a1_in1k, convnext_atto.d2_in1k]"],
}


def flags_for(row: Row, side: str, options: argparse.Namespace) -> list[str]:
    config = {"square": "square", "gfcs": "surrogate", "ablation": "surrogate"}.get(side, "auto")
    budget = row.short if side in ("gfcs", "ablation") else row.budget
    flags = attack_flags(f"{row.norm}_{config}", row.victim, row.epsilon, budget)
    if side == "gfcs" and row.norm == "l2":
        flags.append("--model.method=GFCS")
    elif side == "gfcs":  # a step of epsilon did best on tuning images
        flags.append("--model.method=scripts.benchmark_methods.SignedGFCS")
        flags.append(f"--model.method.step_size={Pixels(row.epsilon)}")
    flags += ["--model.method.surrogates=public"] * (side not in ("square", "alone"))
    flags += ["--model.target=random"] * row.targeted
    flags += [*data_flags(options), f"--data.offset={options.offset}", f"--data.limit={row.images}"]
    if row.coarse:
        flags.append(f"--model.victim.path={options.coarse.resolve()}")
        flags += [f"--data.labels={options.coarse_labels.resolve()}", "--data.numbering=from0"]
    elif row.victim == "Lite0":
        flags.append(f"--model.victim.path={options.lite0.resolve()}")
    return flags


def left_and_cost(queries: Values, budget: int) -> str:
    """The attacked images that survive, with their share's interval, and the cost."""
    if not (share := proportion(left := int((queries > budget).sum()), len(queries))):
        return "not run"
    return f"{left} ({share.format('.0%')}), {np.minimum(queries, budget).mean():.1f}"


def saving(theirs: Path, ours: Path, budget: int) -> str:
    costs = (np.minimum(queries, budget) for queries in paired_queries(theirs, ours))
    return ratio.format(".1f") if (ratio := interval(ratio_of_means, *costs)) else "not run"


def print_tables(output: Path, names: list[str]) -> None:
    full, short = [], []
    for name in names:
        row, folder = ROWS[name], {side: output / f"{name}-{side}" for side in SIDES}
        ran = {side: paired_queries(folder[side])[0] for side in SIDES}
        cells = [str(row), f"{row.budget:,}", str(len(ran["public"]))]
        cells += [left_and_cost(ran[side], row.budget) for side in ("square", "alone", "public")]
        full.append(cells + [saving(folder[s], folder["public"], row.budget) for s in SIDES[:2]])
        cells = [str(row), *(left_and_cost(ran[side], row.short) for side in ("gfcs", "public"))]
        short.append([*cells, saving(folder["gfcs"], folder["public"], row.short)])
    print_table(
        "victim, threat | budget | attacked | `Square` | `Auto` from queries alone | `Auto` with "
        "public networks | its saving over `Square` | over `Auto` from queries alone",
        full,
    )
    print_table("victim, threat | `GFCS` with public networks | `Auto` with them | saving", short)
    rows = []
    for variant in VARIANTS:
        ablated, whole = output / f"ablation-{variant}", output / "ablation-whole"
        cells = [variant.replace("-", " "), left_and_cost(paired_queries(ablated)[0], SHORT)]
        rows.append([*cells, saving(ablated, whole, SHORT) * (variant != "whole")])
    print_table("variant | images left, cost | over the whole method's cost", rows)


def main() -> None:
    parser = parser_with_data(__doc__)
    parser.allow_abbrev = False
    parser.add_argument("--output", type=Path, default=Path("runs/public"))
    parser.add_argument("--rows", nargs="*", default=list(ROWS), choices=list(ROWS))
    parser.add_argument("--sides", nargs="*", default=SIDES, choices=SIDES, help="none: just print")
    parser.add_argument("--variants", nargs="*", default=list(VARIANTS), choices=list(VARIANTS))
    parser.add_argument("--offset", type=int, default=200, help="the first 200 served for tuning")
    for flag, words in {
        "--lite0": "EfficientNet-Lite0 as ONNX, on pixels in [0, 1]",
        "--coarse": "the same, with its classes pooled into 10",
        "--coarse_labels": "a label file with those 10 classes",
    }.items():
        parser.add_argument(flag, type=Path, required=True, help=words)
    options, passed_on = parser.parse_known_args()
    for name in options.rows:
        for side in options.sides:
            if side in ROWS[name].sides.split():
                flags = flags_for(ROWS[name], side, options)
                predict(options.output / f"{name}-{side}", [*flags, *passed_on])
    for variant in options.variants:
        flags = flags_for(ROWS["lite0-2"]._replace(images=ABLATED_IMAGES), "ablation", options)
        predict(options.output / f"ablation-{variant}", [*flags, *VARIANTS[variant], *passed_on])
    print_tables(options.output, options.rows)


if __name__ == "__main__":
    main()
