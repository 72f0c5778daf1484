"""The `evaluate` command."""

from collections.abc import Sequence

from jsonargparse import Namespace

from lightning_bandits.cli import predict
from lightning_bandits.cli.configs import parse_yaml
from lightning_bandits.cli.parser import Parser
from lightning_bandits.core.threats import Pixels, as_written
from lightning_bandits.errors import InputError
from lightning_bandits.evaluation.folder import FILE, PAGE
from lightning_bandits.evaluation.request import Request
from lightning_bandits.evaluation.stages import BUDGET, EPSILON, plan
from lightning_bandits.jobs import launch
from lightning_bandits.jobs.evaluation import EvaluationJob
from lightning_bandits.methods.auto import Auto
from lightning_bandits.report.evaluation import in_words, write_page

_FOR_PREDICT = (
    "cosine", "data.survivors_of", "model.count", "model.target", "model.tiles",
    "model.clip_probes", "model.method", "trainer.num_nodes",
)  # fmt: skip
_DEFAULTS = (
    "--model.method=Auto", f"--model.budget={BUDGET}", "--cosine=false",
    f"--model.threat.epsilon={as_written(EPSILON)}", "--model.method.surrogates=public",
)  # fmt: skip


def build_parser() -> Parser:
    parser = predict.build_parser(
        "evaluate",
        "Measures robust accuracy with our strongest attacks, and writes evaluation.json and "
        "report.html. The threat is Linf, and --model.threat.epsilon is 8/255 unless given. "
        "For images of 64 pixels or more it downloads three small public networks to guide the "
        "attack, unless --model.method.surrogates is '[]'. For a victim's settings, see "
        "--model.victim.help Factory, say. Exits with 1 if the gate fails or is inconclusive.",
        method={"class_path": "lightning_bandits.Auto"},
        budget=BUDGET,
    )
    parser.add_argument("--epsilons", help="More radii for the curve, as '[2/255, 4/255]'.")
    parser.add_argument(
        "--white_box",
        type=bool | None,
        help="Unset: the white-box attack runs too, if the victim has gradients. True: it must. "
        "False: your attacker sees only answers.",
    )
    parser.add_argument(
        "--min_robust_accuracy",
        type=float | None,
        help="The gate: a fraction that robust accuracy must reach at the threat's own epsilon.",
    )
    parser.add_argument("--accept", help="Cautions in spite of which the gate may pass: '[CODE]'.")
    parser.hide(_FOR_PREDICT)
    return parser


@launch.quiet_lightning()
def main(argv: Sequence[str]) -> int:
    settings = predict.read(build_parser(), [*_DEFAULTS, *argv])
    _check(settings)
    attack = settings.model.attack
    accepted = _listed(settings.accept, "--accept")
    request = Request(settings.white_box, settings.min_robust_accuracy, accepted)
    stages = plan(attack, _radii(settings.epsilons), request)
    with EvaluationJob(stages, request, *predict.job_arguments(settings, "evaluation")) as job:
        if launch.is_started_by_rank_0():
            job.follow()
            return 0
        if job.others_wait:
            raise InputError(
                "evaluate starts its own processes. Run it as a single task, with "
                "--trainer.devices N for the devices of its node. To use several nodes, use "
                "predict."
            )
        evaluation = job.lead(attack.rules.threat.epsilon)
        write_page(evaluation, job.output / PAGE)
    print(f"\nWrote {job.output / FILE} and {job.output / PAGE}.\n\n{in_words(evaluation)}")
    return int(evaluation.figures["gate"] in ("failed", "inconclusive"))


def _listed(given: object, flag: str) -> list[str]:
    found = parse_yaml(given, flag) if isinstance(given, str) else given
    if isinstance(found, str):
        found = found.split(",")
    listed = found if isinstance(found, list) else [] if found is None else [found]
    return [str(item).strip() for item in listed]


def _radii(given: object) -> list[float]:
    listed = _listed(given, "--epsilons")
    try:
        return list(map(Pixels, listed))
    except InputError as error:
        raise InputError(f"--epsilons is a list such as '[2/255, 4/255]', but {error}") from None


def _check(settings: Namespace) -> None:
    attack = settings.model.attack
    if type(attack.method) is not Auto or attack.targeted or attack.rules.count != "all":
        raise InputError(
            "evaluate runs Auto, untargeted, and counts every query. For another method, a target "
            "or another way of counting, use predict."
        )
    if settings.data.survivors_of:
        raise InputError("Robust accuracy is of a whole test set. Leave --data.survivors_of out.")
