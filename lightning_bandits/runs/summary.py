"""`summary.json`, and the same for a person to read."""

import platform
import shlex
import sys
from importlib.metadata import version
from typing import Any

from lightning_bandits import __version__
from lightning_bandits.runs.attempts import read_tallies
from lightning_bandits.runs.folder import FORMAT_VERSION, Folder
from lightning_bandits.runs.load import Run
from lightning_bandits.runs.metrics import figures

LIBRARIES = ("torch", "torchvision", "lightning", "torchmetrics", "timm", "pillow")


def summarise(run: Run, device: str) -> dict[str, Any]:
    model = run.config["model"]
    tallies = read_tallies(Folder(run.path))
    versions = {"lightning_bandits": __version__, "python": platform.python_version()}
    seconds: dict[int, float] = {}
    for (attempt, _), tally in tallies.items():
        seconds[attempt] = max(seconds.get(attempt, 0), tally.seconds)
    return {
        "format_version": FORMAT_VERSION,
        "versions": versions | {name: _version_of(name) for name in LIBRARIES},
        "device": device,
        "white_box": run.manifest["white_box"],
        "budget": model["budget"],
        "count": model["count"],
        **figures(run.records, model),
        "audit_passes": sum(tally.audit_passes for tally in tallies.values()),
        "retried_requests": sum(tally.retries for tally in tallies.values()),
        "seconds": round(sum(seconds.values()), 1),
    }


def _version_of(library: str) -> str:
    """From the module where it is loaded, since reading a package's metadata is slow."""
    module = sys.modules.get("PIL" if library == "pillow" else library)
    return str(getattr(module, "__version__", None) or version(library)).partition("+")[0]


def closing_words(run: Run) -> str:
    summary, model = run.summary, run.config["model"]
    assert summary is not None

    def show(key: str, form: str) -> str:
        return "undefined" if summary[key] is None else format(summary[key], form)

    counted = "every query" if model["count"] == "all" else "probes only, as in the paper"
    rows = {
        "Clean accuracy": f"{show('clean_accuracy', '.1%')} ({summary['images']:,} images)",
        "Success rate": f"{show('success_rate', '.1%')} "
        f"({summary['fooled']:,} of {summary['attacked']:,} attacked)",
        "Queries to fool": f"mean {show('mean_queries', ',.1f')}, "
        f"median {show('median_queries', ',.1f')} (counting {counted})",
        "Cost": f"{show('cost', ',.1f')} (mean queries, a failure counting {model['budget']:,})",
        "Not counted": f"{summary['audit_passes']:,} audit passes, "
        f"{summary['retried_requests']:,} retried requests",
    }
    if failed := [record for record in run.records if record["status"] == "error"]:
        rows["Errors"] = f"{len(failed):,}, such as {failed[0]['id']}: {failed[0]['error']}"
    rows["Results"] = str(run.path)
    rows["Curves"] = f"tensorboard --logdir {shlex.quote(str(run.path))}"
    title = f"{run.method} against {run.victim}, {run.threat}"
    return "\n".join([title, *(f"  {name:<17}{text}" for name, text in rows.items())])
