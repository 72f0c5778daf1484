"""The `evaluate` command."""

from collections.abc import Sequence
from pathlib import Path

from jsonargparse import Namespace

from lightning_bandits.cli import predict
from lightning_bandits.cli.configs import parse_yaml
from lightning_bandits.cli.parser import Parser
from lightning_bandits.core.threats import Pixels, as_written
from lightning_bandits.errors import InputError
from lightning_bandits.evaluation.folder import open_earlier
from lightning_bandits.evaluation.layout import FILE, IMAGES, PAGE
from lightning_bandits.evaluation.plan import BUDGET, EPSILON
from lightning_bandits.evaluation.request import TOLERANCE, Request
from lightning_bandits.jobs import launch
from lightning_bandits.jobs.evaluation import EvaluationJob
from lightning_bandits.methods.auto import Auto
from lightning_bandits.report.evaluation import in_words

_FOR_PREDICT = (
    "cosine", "data.survivors_of", "model.count", "model.target", "model.tiles",
    "model.clip_probes", "model.method",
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
    parser.add_argument(
        "--baseline",
        type=str | None,
        help="A gate: the folder of an earlier version's evaluation, than which this must be no "
        "worse.",
    )
    parser.add_argument(
        "--tolerance",
        type=float,
        default=TOLERANCE,
        help="The loss against --baseline that the interval must rule out, as a fraction.",
    )
    parser.add_argument(
        "--replay", type=str | None, help="An evaluation's folder. Its examples are tried first."
    )
    parser.add_argument(
        "--smallest_epsilon",
        type=bool,
        default=False,
        help="Also look for each image's nearest example, for the whole curve over epsilon.",
    )
    parser.hide(_FOR_PREDICT)
    return parser


@launch.quiet_lightning()
def main(argv: Sequence[str]) -> int:
    settings = predict.read(build_parser(), [*_DEFAULTS, *argv])
    _check(settings)
    wanted = settings.model.attack, _radii(settings.epsilons), _request(settings)
    with EvaluationJob(*wanted, *predict.job_arguments(settings, "evaluation")) as job:
        if not job.trainer.is_global_zero:
            job.follow(job.attack_in)
            return 0
        found = job.lead().findings
    print(f"\nWrote {job.output / FILE}, with {PAGE} and {IMAGES} beside it.\n\n{in_words(found)}")
    return int(found.figures["gate"] in ("failed", "inconclusive"))


def _request(settings: Namespace) -> Request:
    output = Path(settings.output).expanduser() if settings.output else None
    baseline, replay = (
        None if path is None else open_earlier(path, output)
        for path in (settings.baseline, settings.replay)
    )
    gate = settings.min_robust_accuracy, _listed(settings.accept, "--accept"), baseline
    return Request(settings.white_box, *gate, settings.tolerance, replay, settings.smallest_epsilon)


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
    if settings.smallest_epsilon and not settings.examples:
        raise InputError(
            "--smallest_epsilon starts from the stored examples, and each radius needs one to be "
            "verified. Leave --examples false out."
        )
    if settings.data.survivors_of:
        raise InputError("Robust accuracy is of a whole test set. Leave --data.survivors_of out.")
