"""The `verify` command."""

import argparse
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from lightning_bandits.cli.plain import PlainParser
from lightning_bandits.data.imageset import ImageSet
from lightning_bandits.errors import InputError
from lightning_bandits.evaluation.folder import Evaluation
from lightning_bandits.evaluation.layout import evaluation_around, is_evaluation
from lightning_bandits.jobs import rebuild
from lightning_bandits.jobs.verify import ImageChecks, check_bookkeeping, read_as_it_lies
from lightning_bandits.jobs.verify_verdict import check_verdict
from lightning_bandits.runs.load import Run
from lightning_bandits.runs.records import DamagedResults
from lightning_bandits.session import Session

MOVABLE = (
    "data.root", "data.labels", "data.meta", "data.class_names", "data.survivors_of",
    "model.victim.name", "model.victim.path", "model.victim.checkpoint", "model.victim.url",
    "model.threat.mask",
)  # fmt: skip


def main(argv: Sequence[str]) -> int:
    parser = PlainParser(
        prog="lightning-bandits verify",
        description="Checks a run's every claim against the clean images and the plain victim. "
        "Exits with 1, and names the images, if something is off.",
    )
    parser.add_argument("run", type=Path, help="the folder of a run or of an evaluation")
    parser.add_argument(
        "--allow_import",
        action="store_true",
        help="import and run the code that the folder names, as a Factory victim needs, or send "
        "a token to the server that it names",
    )
    for name in MOVABLE:
        parser.add_argument(f"--{name}", metavar="NEW", help="if it has moved")
    options = parser.parse_args(argv)
    try:
        if is_evaluation(options.run):
            return _verify_evaluation(options)
        run = _read(options.run, options)
    except DamagedResults as error:
        return _verdict([str(error)])
    session, images = rebuild.session_of(run, options.allow_import)
    if not run.whole and evaluation_around(run.path):  # other stages decide what is left to it
        images = _held_by(run, images)
    return _verify_run(run, session, images, options.allow_import)


def _verify_evaluation(options: argparse.Namespace) -> int:
    """The figures, and every run against the one victim and the images that were left to it."""
    evaluation, mismatches = Evaluation.read(options.run)
    mismatches += check_verdict(evaluation)
    first = _read(evaluation.first.path, options)
    session, everything = rebuild.session_of(first, options.allow_import)
    for stored in evaluation.runs.values():
        print(f"{stored.path}:")
        run = _read(stored.path, options)
        images = everything if stored is evaluation.first else _held_by(run, everything)
        if _verify_run(run, session, images, options.allow_import):
            mismatches.append(f"{run.path} is not verified.")
    return _verdict(mismatches, "every run of the evaluation")


def _held_by(run: Run, images: ImageSet) -> ImageSet:
    return images.only(sorted(set(images.ids) & {record["id"] for record in run.records}))


def _read(path: Path, options: argparse.Namespace) -> Run:
    _apply_moves((run := read_as_it_lies(path)).config, options)
    return run


def _verify_run(run: Run, session: Session, images: ImageSet, may_import: bool) -> int:
    checks = ImageChecks(run, rebuild.threat_of(run, may_import), session)
    mismatches = [*check_bookkeeping(run), *checks(images)]
    if not (mismatches or run.config["examples"]) and run.totals["fooled"]:
        raise InputError(
            "Labels, counts and the summary hold, but the successes can't be verified: the run "
            "stored no examples. Repeat it with --examples true."
        )
    return _verdict(mismatches, f"{len(run.records):,} images, {checks.examples:,} examples")


def _verdict(mismatches: list[str], checked: str = "") -> int:
    if mismatches:
        print(*mismatches, f"NOT verified: {len(mismatches)} mismatch(es).", sep="\n")
    else:
        print(f"Verified: {checked} and the summary.")
    return int(bool(mismatches))


def _apply_moves(config: dict[str, Any], options: argparse.Namespace) -> None:
    data, root = config["data"], getattr(options, "data.root")
    for name in ("labels", "meta", "class_names"):  # they may have moved along with the images
        if (
            root
            and data.get("root")
            and isinstance(data.get(name), str)
            and not Path(data[name]).exists()
        ):
            moved = Path(root).resolve() / os.path.relpath(data[name], data["root"])
            data[name] = str(moved.resolve()) if moved.exists() else data[name]
    for name in MOVABLE:
        if (value := getattr(options, name)) is not None:
            section, *inner, key = name.split(".")
            (config[section][inner[0]]["init_args"] if inner else data)[key] = value
