"""The `predict` command."""

import logging
import os
import shlex
import sys
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path

import torch
from lightning.pytorch import Trainer

from lightning_bandits.cli.parser import Parser
from lightning_bandits.cli.trainer import REFUSED, UNUSED
from lightning_bandits.core.rng import derive_seed
from lightning_bandits.errors import InputError, TurnedRandom
from lightning_bandits.jobs import launch
from lightning_bandits.jobs.runner import Runner
from lightning_bandits.module import AttackModule
from lightning_bandits.runs.load import Run
from lightning_bandits.runs.summary import closing_words
from lightning_bandits.victims.speed.allocator import keep_freed_memory

log = logging.getLogger(__name__)


_DESCRIPTION = (
    "Attacks images, and stores the results in a run folder. Start from a shipped config: --config "
    "linf_auto. A class's own settings are listed by, for example, --model.method.help Bandits."
)


def build_parser(
    command: str = "predict", description: str = _DESCRIPTION, **defaults: object
) -> Parser:
    """`defaults` are for the settings under --model."""
    parser = Parser(prog=f"lightning-bandits {command}", description=description)
    parser.add_shared_flags()
    parser.add_argument(
        "--output",
        type=str | None,
        help="The results' folder. Given again, the run resumes. Unset: a new one under runs/.",
    )
    parser.add_argument(
        "--cosine",
        type=bool,
        default=True,
        help="Sample the cosine of the gradient estimate with the true gradient.",
    )
    parser.add_argument(
        "--examples", type=bool, default=True, help="Store the examples, which verify needs."
    )
    defaults = {
        "method": {"class_path": "lightning_bandits.Texture"},
        "threat": {"class_path": "lightning_bandits.Linf"},
    } | defaults
    # These are --model.victim without plain modules, and flags of the run, the data and the victim.
    elsewhere = {"victim", "seed", "batch_size", "outputs"}
    parser.add_class_arguments(AttackModule, "model", default=defaults, skip=elsewhere)
    parser.add_victim_flags()
    parser.add_class_arguments(Trainer, "trainer", skip=UNUSED, instantiate=False)
    parser.refused = REFUSED
    return parser


def main(argv: Sequence[str]) -> int:
    if launch.is_started_by_rank_0():
        launch.die_with_parent()
    elif launch.EVALUATION in os.environ:
        launch.die_with_parent(launch.EVALUATION)
    if run := attack(argv, os.environ.get(launch.RESUME)):
        print(closing_words(run))
    return 0


@launch.quiet_lightning()
def attack(argv: Sequence[str], resume_command: str | None = None) -> Run | None:
    """The complete run, on rank 0."""
    settings = build_parser().read(argv)
    trainer = launch.build_trainer(dict(vars(settings.trainer)))
    if not trainer.is_global_zero:
        logging.getLogger("lightning_bandits").setLevel(logging.ERROR)
    output = choose_output(settings.output, trainer, type(settings.model.method).__name__)
    again = [*argv] if settings.output else [*argv, "--output", str(output)]
    keep_freed_memory()
    torch.manual_seed(derive_seed(settings.seed_everything, trainer.global_rank))  # a victim's own
    runner = Runner(
        settings.model,
        settings.data,
        trainer,
        output,
        resume_command=resume_command or shlex.join([*program(), "predict", *again]),
        seed=settings.seed_everything,
        precision=launch.precision_name(settings.trainer.precision),
        cosine=settings.cosine,
        examples=settings.examples,
        progress_bar=settings.trainer.enable_progress_bar is not False,
    )
    try:
        return runner.run()
    except TurnedRandom:
        if trainer.world_size > 1:
            raise
        log.warning("The victim has proved to be random, so the successes so far are judged again.")
        return attack(again, resume_command)


def choose_output(given: str | None, trainer: Trainer, name: str) -> Path:
    if launch.is_started_by_rank_0():
        return Path(os.environ[launch.OUTPUT])
    if given:
        return Path(given).expanduser()
    if given == "":
        raise InputError("--output is empty. Give a folder, or leave the flag out.")
    if launch.others_are_running(trainer):
        raise InputError("Ranks that a launcher starts need --output: a folder that all can reach.")
    return Path("runs", f"{datetime.now():%Y%m%d-%H%M%S}-{name.lower()}-{os.getpid()}")


def program() -> list[str]:
    """How the user started this program."""
    if script := os.environ.get("LIGHTNING_BANDITS_COMMAND"):
        return [script]
    if Path(sys.argv[0]).name == "lightning-bandits":
        return [sys.argv[0]]
    return [sys.executable, "-m", "lightning_bandits"]
