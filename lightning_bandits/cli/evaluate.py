"""The `evaluate` command: a `predict` run for each radius, on the survivors of the one before."""

import logging
import os
import shlex
import signal
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

from jsonargparse import Namespace
from lightning.pytorch import Trainer

from lightning_bandits.api import protocol
from lightning_bandits.cli import predict
from lightning_bandits.cli.configs import parse_yaml
from lightning_bandits.cli.flags import spelled_out
from lightning_bandits.cli.parser import Parser
from lightning_bandits.core.threats import Pixels, as_written
from lightning_bandits.errors import InputError, RankError
from lightning_bandits.jobs import launch
from lightning_bandits.methods.auto import Auto
from lightning_bandits.module import PRECISIONS
from lightning_bandits.report.evaluation import in_words, write_page
from lightning_bandits.runs.evaluation import (
    FILE,
    PAGE,
    RUNS,
    WHITE_BOX,
    Evaluation,
    has_survivors,
    stage_folders,
)
from lightning_bandits.runs.folder import Folder
from lightning_bandits.runs.load import load_run
from lightning_bandits.runs.robustness import gate
from lightning_bandits.victims import KServe, Onnx
from lightning_bandits.victims.opening import load_victim

log = logging.getLogger(__name__)

_OWN = ("epsilons", "white_box", "min_robust_accuracy", "output")
_FOR_PREDICT = (
    "cosine", "data.survivors_of", "model.count", "model.target", "model.tiles",
    "model.clip_probes", "model.method", "trainer.num_nodes",
)  # fmt: skip
_DEFAULTS = (
    "--model.method=Auto", f"--model.budget={protocol.BUDGET}", "--cosine=false",
    f"--model.threat.epsilon={as_written(protocol.EPSILON)}",
)  # fmt: skip
_WHITE_BOX = (
    "--model.method=PGD", "--model.method.each_rival=true",
    f"--model.budget={protocol.WHITE_BOX_BUDGET}",
)  # fmt: skip


def build_parser() -> Parser:
    parser = predict.build_parser(
        "evaluate",
        "Measures robust accuracy with our strongest black-box attack, and writes evaluation.json "
        "and report.html. The threat is Linf, and --model.threat.epsilon is 8/255 unless given. "
        "For a victim's settings, see --model.victim.help Factory, say. Exits with 1 if the gate "
        "fails.",
        method={"class_path": "lightning_bandits.Auto"},
        budget=protocol.BUDGET,
    )
    parser.add_argument("--epsilons", help="More radii for the curve, as '[2/255, 4/255]'.")
    parser.add_argument(
        "--white_box", type=bool, default=False, help="Add the white-box reference, shown apart."
    )
    parser.add_argument(
        "--min_robust_accuracy",
        type=float | None,
        help="The gate: a fraction that robust accuracy must reach at the threat's own epsilon.",
    )
    parser.hide(_FOR_PREDICT)
    return parser


@launch.quiet_lightning()
def main(argv: Sequence[str]) -> int:
    settings = build_parser().read([*_DEFAULTS, *argv])
    trainer = launch.build_trainer(dict(vars(settings.trainer)))
    _check(settings, trainer)
    module = settings.model
    threats = protocol.threats_at(module.threat, _radii(settings.epsilons), module.pixels)
    radii, output = (
        [t.epsilon for t in threats],
        predict.choose_output(settings.output, trainer, "evaluation"),
    )
    _claim(output, radii)
    again = [*argv] if settings.output else [*argv, "--output", str(output)]
    given = [f"--{name}={value}" for name, value, _ in spelled_out(argv) if name not in _OWN]

    def attack(folder: Path, epsilon: float, *flags: str) -> None:
        flags = *_DEFAULTS, *given, f"--model.threat.epsilon={epsilon!r}", *flags
        resume = shlex.join([*predict.program(), "evaluate", *again])
        run = predict.attack if trainer.world_size == 1 else _in_processes
        run([*flags, f"--output={folder}"], resume)

    with_gradients = settings.white_box and _has_gradients(settings, trainer)
    earlier = None
    for number, (epsilon, folder) in enumerate(
        zip(radii, stage_folders(output, radii), strict=True), 1
    ):
        log.info("\nAuto at epsilon %s (%d of %d)", as_written(epsilon), number, len(radii))
        attack(folder, epsilon, *[f"--data.survivors_of={earlier}"] * bool(earlier))
        if not has_survivors(load_run(earlier := folder)):
            break
    if with_gradients:
        log.info("\nThe white-box reference")
        attack(output / RUNS / WHITE_BOX, module.threat.epsilon, *_WHITE_BOX)

    evaluation = Evaluation(output, radii, module.threat.epsilon, settings.white_box)
    evaluation.write()
    write_page(evaluation, output / PAGE)
    print(f"\n{in_words(evaluation)}\nWrote {output / FILE} and {output / PAGE}.")
    if settings.min_robust_accuracy is None:
        return 0
    passed, words = gate(evaluation.figures, settings.min_robust_accuracy)
    print(words)
    return int(not passed)


def _radii(given: object) -> list[float]:
    found = parse_yaml(given, "--epsilons") if isinstance(given, str) else given
    if isinstance(found, str):
        found = found.split(",")
    listed = found if isinstance(found, list) else [] if found is None else [found]
    try:
        return [Pixels(str(epsilon)) for epsilon in listed]
    except InputError as error:
        raise InputError(f"--epsilons is a list such as '[2/255, 4/255]', but {error}") from None


def _check(settings: Namespace, trainer: Trainer) -> None:
    module, least = settings.model, settings.min_robust_accuracy
    if type(module.method) is not Auto or module.target is not None or module.count != "all":
        raise InputError(
            "evaluate runs Auto, untargeted, and counts every query. For another method, a target "
            "or another way of counting, use predict."
        )
    if settings.data.survivors_of:
        raise InputError("Robust accuracy is of a whole test set. Leave --data.survivors_of out.")
    if least is not None and not 0 <= least <= 1:
        raise InputError(f"--min_robust_accuracy is a fraction: write 0.4 for 40%, not {least:g}.")
    if settings.white_box and isinstance(module.victim, Onnx | KServe):
        raise InputError(
            f"--white_box needs gradients, and a victim of the kind {type(module.victim).__name__} "
            "has none. Leave it out, or give the PyTorch model."
        )
    if launch.others_are_running(trainer):
        raise InputError(
            "evaluate starts its own processes. Run it as a single task, with --trainer.devices N "
            "for the devices of its node. To use several nodes, use predict."
        )


def _claim(output: Path, radii: list[float]) -> None:
    """Refuses a folder in which something else would be overwritten or mixed in."""
    if output.exists() and not output.is_dir():
        raise InputError(f"--output {output} is a file. Give a folder.")
    begun = sorted((output / RUNS).glob("[0-9]*-epsilon-*"))
    others = [output / FILE, output / PAGE, Folder(output).manifest]
    if not begun and (taken := next(filter(os.path.lexists, others), None)):
        raise InputError(
            f"{output} already holds {taken.name}, from something else. Choose another --output."
        )
    wanted = {folder.name.partition("-")[0]: folder for folder in stage_folders(output, radii)}
    for folder in begun:
        if wanted.get(folder.name.partition("-")[0], folder) != folder:
            raise InputError(
                f"{output} holds an evaluation at other radii, such as {folder.name}. Each builds "
                "on the one below it, so only larger ones can be added. Choose another --output."
            )


def _has_gradients(settings: Namespace, trainer: Trainer) -> bool:
    """A model whose gradients are all zero is no error here, but a finding."""
    precision = PRECISIONS[launch.precision_name(settings.trainer.precision)]
    module, device = settings.model, trainer.strategy.root_device
    if any(defence.leaves_only_labels for defence in module.defences or ()):
        raise InputError("--white_box needs scores, which LabelsOnly hides. Leave one out.")
    shape = settings.data.own_shape()
    return load_victim(module.victim, device, precision.itemsize == 8, shape).differentiable


def _in_processes(flags: Sequence[str], resume_command: str) -> None:
    """Lightning starts the other ranks from its own command line, and only once in a process."""
    command = [sys.executable, "-m", "lightning_bandits", "predict", *flags]
    told = {launch.EVALUATION: str(os.getpid()), launch.RESUME: resume_command}
    with subprocess.Popen(command, env=os.environ | told, stdout=subprocess.DEVNULL) as process:
        try:
            status = process.wait()
        except BaseException:
            process.send_signal(signal.SIGTERM)
            process.wait()
            raise
    if status:
        raise RankError(
            "The evaluation has stopped, for the cause above.", status if status > 1 else 3
        )
