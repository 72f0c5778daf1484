"""The HTML page. Everything that it shows is inside it."""

import base64
import io
from collections.abc import Iterator
from itertools import islice
from typing import Any

import yaml
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure
from torch import Tensor

from lightning_bandits.report import formats, plots
from lightning_bandits.report.comparison import Comparison, Entry
from lightning_bandits.runs.pictures import magnification, magnified, png_bytes

GALLERY = 3  # examples from each run


def render_page(comparison: Comparison) -> str:
    entries = comparison.entries
    loss, cosine = plots.curve_plots(entries)
    figures = {
        "Success against the query limit.": plots.success_plot(entries),
        "Mean queries against success rate, as the limit grows.": plots.queries_plot(entries),
        "Mean loss. A finished image stays in at its last value.": loss,
        "Mean cosine of the gradient estimate, over the images still under attack.": cosine,
    }
    environment = Environment(
        loader=PackageLoader(__package__, "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template("page.html.jinja").render(
        comparison=comparison,
        headers=formats.headers(comparison),
        rows=[formats.cells(row) for row in comparison.rows],
        show=formats.show,
        plots={caption: _plot_uri(figure) for caption, figure in figures.items()},
        gallery=[item for entry in entries for item in _gallery(entry)],
        images=_outcomes(entries),
        dump=lambda value: yaml.safe_dump(value, sort_keys=False, allow_unicode=True),
    )


def _plot_uri(figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="svg", metadata={"Date": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(buffer.getvalue()).decode()}"


def _picture_uri(image: Tensor) -> str:
    return f"data:image/png;base64,{base64.b64encode(png_bytes(image)).decode()}"


def _gallery(entry: Entry) -> Iterator[dict[str, Any]]:
    """The run's first successes, not its best."""
    for record, clean, example in islice(entry.run.pictured(), GALLERY):
        id_, gain = record["id"], magnification(example - clean)
        yield {
            "entry": entry,
            "id": id_,
            "queries": entry.needed[id_],
            "panels": [
                (f"clean: {entry.class_name(record['label'])}", _picture_uri(clean)),
                (f"perturbation × {gain:.3g}", _picture_uri(magnified(example - clean))),
                (f"result: {entry.class_name(record['final_prediction'])}", _picture_uri(example)),
            ],
        }


def _outcomes(entries: list[Entry]) -> Iterator[list[str]]:
    """For each image: its id, its label, and how each run ended on it."""

    def outcome(entry: Entry, id_: str) -> str:
        if (record := entry.by_id.get(id_)) is None:
            return "not in this run"
        if record["status"] == "fooled":
            return f"fooled in {entry.needed[id_]:,}"
        return f"error: {record['error']}" if record["status"] == "error" else record["status"]

    for id_ in sorted(set().union(*(entry.by_id for entry in entries))):
        first = next(entry for entry in entries if id_ in entry.by_id)
        label = first.by_id[id_]["label"]
        name = "" if label is None else first.class_name(label)
        yield [id_, name, *(outcome(entry, id_) for entry in entries)]
