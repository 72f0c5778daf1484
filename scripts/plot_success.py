"""The README's plot: success against the query limit, on the images that all the runs attacked.

Unlike a report, it counts every query in every run, whatever the run's own counting.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
from matplotlib.ticker import PercentFormatter

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

from lightning_bandits import load_run
from lightning_bandits.report.plotting import add_legend, line_style, new_figure
from scripts.experiments import paired_queries


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", nargs="+", type=Path, help="of one victim and one threat")
    parser.add_argument("--output", type=Path, default=Path("docs/figures/success.png"))
    options = parser.parse_args()
    runs, queries = [load_run(path) for path in options.runs], paired_queries(*options.runs)
    if not len(queries[0]):
        parser.error("The runs must be complete, and share an attacked image.")
    limits = np.arange(1, min(run.config["model"]["budget"] for run in runs) + 1)
    figure, (axes,) = new_figure()
    for index, needed in enumerate(queries):
        rates = (needed[:, None] <= limits).mean(0)
        axes.step(limits, rates, where="post", **line_style(index))
    axes.set(xscale="log", xlabel="query limit", ylim=(0, 1.02))
    axes.set_ylabel(f"fooled, of {len(queries[0])} images")
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    add_legend(axes, [run.method for run in runs])
    figure.savefig(options.output, dpi=130)


if __name__ == "__main__":
    main()
