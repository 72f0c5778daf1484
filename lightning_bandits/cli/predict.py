"""The `predict` command."""

import logging
import os
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime
from pathlib import Path

import torch
from jsonargparse import Namespace
from lightning.pytorch import Trainer

from lightning_bandits.callbacks.store import Recording
from lightning_bandits.cli.parser import Parser
from lightning_bandits.cli.trainer import REFUSED, UNUSED
from lightning_bandits.core.rng import derive_seed
from lightning_bandits.data.module import ImageNetDataModule
from lightning_bandits.errors import InputError
from lightning_bandits.jobs import launch
from lightning_bandits.jobs.job import Job
from lightning_bandits.module import AttackModule
from lightning_bandits.runs.summary import closing_words
from lightning_bandits.settings import Conditions
from lightning_bandits.victims.speed.allocator import keep_freed_memory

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
    elsewhere = {"victim", "seed", "batch_size", "outputs", "abstain"}
    parser.add_class_arguments(AttackModule, "model", default=defaults, skip=elsewhere)
    parser.add_victim_flags()
    parser.add_class_arguments(Trainer, "trainer", skip=UNUSED, instantiate=False)
    parser.refused = REFUSED
    return parser


@launch.quiet_lightning()
def main(argv: Sequence[str]) -> int:
    settings = read(build_parser(), argv)
    attack = settings.model.attack
    with Job(*job_arguments(settings, type(attack.method).__name__)) as job:
        if job.trainer.is_global_zero:
            print(closing_words(job.run(job.output, attack)))
        else:
            job.follow(lambda _: attack)
    return 0


def read(parser: Parser, argv: Sequence[str]) -> Namespace:
    """Lightning starts the other ranks with the same command line, so they come here too."""
    if launch.is_started_by_rank_0():
        launch.die_with_parent()
    return parser.read(argv)


def job_arguments(
    settings: Namespace, name: str
) -> tuple[Conditions, ImageNetDataModule, Recording, Path, bool]:
    """Readies this process as one of a job's ranks. `name` is for a new folder."""
    trainer, seed = launch.build_trainer(dict(vars(settings.trainer))), settings.seed_everything
    if not trainer.is_global_zero:
        logging.getLogger("lightning_bandits").setLevel(logging.ERROR)
    keep_freed_memory()
    torch.manual_seed(derive_seed(seed, trainer.global_rank))  # for a victim's own draws
    precision = launch.precision_name(settings.trainer.precision)
    return (
        replace(settings.model.conditions, seed=seed),
        settings.data,
        Recording(trainer, precision, settings.cosine, settings.examples),
        _choose_output(settings.output, trainer, name),
        settings.trainer.enable_progress_bar is not False,
    )


def _choose_output(given: str | None, trainer: Trainer, name: str) -> Path:
    if launch.is_started_by_rank_0():
        return Path(os.environ[launch.OUTPUT])
    if given:
        return Path(given).expanduser()
    if given == "":
        raise InputError("--output is empty. Give a folder, or leave the flag out.")
    if launch.others_are_running(trainer):
        raise InputError("Ranks that a launcher starts need --output: a folder that all can reach.")
    return Path("runs", f"{datetime.now():%Y%m%d-%H%M%S}-{name.lower()}-{os.getpid()}")
