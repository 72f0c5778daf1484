"""Works an evaluation's forecast and gate out again. `Evaluation.read` takes both as stored."""

from collections.abc import Iterator

from lightning_bandits.evaluation.figures import masking
from lightning_bandits.evaluation.folder import Evaluation
from lightning_bandits.evaluation.gate import meets_threshold
from lightning_bandits.evaluation.layout import FILE, PROBES
from lightning_bandits.evaluation.results import Result, of_kind
from lightning_bandits.evaluation.stages import estimated, labels_to_probe
from lightning_bandits.jobs.probes import read_probes


def check_verdict(evaluation: Evaluation) -> Iterator[str]:
    """The mismatches."""
    results, figures = evaluation.findings.results, evaluation.findings.figures
    wanted = labels_to_probe(results)
    probes = [record for record in read_probes(evaluation.path / PROBES) if record["id"] in wanted]
    for stored in of_kind(results, "forecast"):
        if not stored.probes and stored.estimate is None:
            continue
        if not probes:
            yield f"{PROBES} is missing or damaged. Give the evaluate command again."
            break
        if stored != estimated(Result("forecast", stored.epsilon), probes, results):
            yield f"{FILE}: the forecast at {stored.epsilon:.6g} is not what {PROBES} gives."
    cautions = [*figures["cautions"], *masking(results, figures["epsilon"])]
    if figures["gate"] == "passed" and not meets_threshold(figures | {"cautions": cautions}):
        yield f"{FILE}: the gate passed, though its figures and cautions don't allow that."
