"""The `verify` command."""

import argparse
import logging
import os
import pkgutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch

import lightning_bandits
from lightning_bandits import defences, victims
from lightning_bandits.cli.plain import PlainParser
from lightning_bandits.core.threats import Threat
from lightning_bandits.data import ImageNetDataModule
from lightning_bandits.errors import InputError
from lightning_bandits.jobs.verify import ImageChecks, check_bookkeeping
from lightning_bandits.runs import records
from lightning_bandits.runs.describe import LENT_VICTIM, OWN_LOADER
from lightning_bandits.runs.evaluation import Evaluation, is_evaluation
from lightning_bandits.runs.folder import Folder, read_json
from lightning_bandits.runs.load import Run, read_settings
from lightning_bandits.runs.shapes import SUMMARY
from lightning_bandits.victims.base import brief
from lightning_bandits.victims.opening import load_victim

log = logging.getLogger(__name__)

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
    if is_evaluation(options.run):
        return _verify_evaluation(options)
    return _verify_run(Folder(options.run), options)


def _verify_evaluation(options: argparse.Namespace) -> int:
    """Each run, that each took all the survivors of the one before, and the figures."""
    evaluation, stored = Evaluation.load(options.run)
    try:
        runs, mismatches = evaluation.runs, evaluation.faults(stored)
    except records.DamagedResults as error:
        return _verdict([str(error)])
    chain = list(zip(runs, [None, *(str(run.path) for run in runs)], strict=False))
    for run, earlier in chain + [(run, None) for run in [evaluation.white_box] if run]:
        print(f"{run.path}:")
        if _verify_run(Folder(run.path), options, {"survivors_of": earlier}):
            mismatches.append(f"{run.path} is not verified.")
    return _verdict(mismatches, "every run of the evaluation")


def _verify_run(
    folder: Folder, options: argparse.Namespace, selection: dict[str, str | None] | None = None
) -> int:
    manifest, config = read_settings(folder)
    if config["data"] == OWN_LOADER or config["model"]["victim"]["class_path"] == LENT_VICTIM:
        raise InputError(
            f"{folder.path} was made in Python from a plain model or a DataLoader, which verify "
            "can't build again. Check load_run(...).examples on your model, or run the attack with "
            "a victim such as Factory and an ImageNetDataModule."
        )
    _apply_moves(config, options)
    config["data"] |= selection or {}
    try:
        complete = folder.summary.exists()
        paths = [folder.results, *([] if complete else folder.ranks_results())]
        found = [record for path in paths for record in records.read_file(path, not complete)]
    except records.DamagedResults as error:
        return _verdict([str(error)])
    summary = read_json(folder.summary, SUMMARY) if complete else None
    run = Run(folder.path, config, manifest, found, summary)
    mismatches = list(check_bookkeeping(run))

    victim = _build(config["model"]["victim"], victims.Victim, options.allow_import)
    threat = _build(config["model"]["threat"], Threat, options.allow_import)
    around = [
        _build(spec, defences.Defence, options.allow_import)
        for spec in config["model"].get("defences") or ()
    ]
    _announce(victim, options.allow_import)
    if factory := config["data"].get("factory"):
        _ask_first(f"import and run {factory}", options.allow_import)
    with _stored_settings("the data"):
        data = ImageNetDataModule(**config["data"] | {"allow_low_accuracy": True})
    on_gpu = config["trainer"]["accelerator"] == "cuda" and torch.cuda.is_available()
    device, float64 = (
        torch.device("cuda" if on_gpu else "cpu"),
        config["trainer"]["precision"] == "64",
    )
    with _stored_settings("the victim"):
        classifier = load_victim(victim, device, float64, data.own_shape())
    opened = data.open_with(
        classifier,
        # A run that read top-k probabilities as logits stored its answers so.
        "logits" if manifest["victim"]["outputs"] == "logits" else victim.outputs,
        config["seed_everything"],
        device,
        manifest["victim"]["randomised"],
        around,
    )
    if opened.classifier.fingerprint != manifest["victim"]["fingerprint"]:
        mismatches.append("The victim's weights are not those that were attacked.")
    checks = ImageChecks(run, threat, opened)
    mismatches += checks(data)
    if not (mismatches or config["examples"]) and any(r["status"] == "fooled" for r in found):
        raise InputError(
            "Labels, counts and the summary hold, but the successes can't be verified: the run "
            "stored no examples. Repeat it with --examples true."
        )
    return _verdict(mismatches, f"{len(found):,} images, {checks.examples:,} examples")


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


def _build(spec: dict[str, Any], base: type, may_import: bool) -> Any:
    path = spec["class_path"]
    package, _, name = path.rpartition(".")
    ours = {module.__name__: module.__all__ for module in (lightning_bandits, victims, defences)}
    if name not in ours.get(package, ()):
        _ask_first(f"import {path}", may_import)
    with _stored_settings(path):
        kind = pkgutil.resolve_name(path)
        if not (isinstance(kind, type) and issubclass(kind, base)):
            raise TypeError(f"it is not a {base.__name__}")
        return kind(**spec["init_args"])


@contextmanager
def _stored_settings(built: str) -> Iterator[None]:
    """No parser has checked their types, as it has for flags."""
    try:
        yield
    except InputError:
        raise
    except (
        ImportError,
        AttributeError,
        TypeError,
        ValueError,
        LookupError,
        ArithmeticError,
    ) as error:
        raise InputError(
            f"Can't build {built} from the run's config.yaml: {brief(error)}\n"
            "Restore that file, or install what it names."
        ) from None


def _announce(victim: victims.Victim, allowed: bool) -> None:
    if code := victim.imports():
        _ask_first(f"import and run {code}", allowed)
    elif isinstance(victim, victims.KServe) and os.environ.get(victim.token_env):
        _ask_first(f"send the token in ${victim.token_env} to {victim.url}", allowed)
    elif isinstance(victim, victims.KServe) and victim.headers:
        _ask_first(f"send the headers {', '.join(victim.headers)} to {victim.url}", allowed)
    else:
        source = getattr(victim, "url", None) or getattr(victim, "path", None)
        name = source or getattr(victim, "name", "")
        log.info("About to import the %s back end, and load %s.", type(victim).__name__, name)


def _ask_first(action: str, allowed: bool) -> None:
    if not allowed:
        raise InputError(
            f"To verify this run, verify would {action}, as the run folder says. "
            "If you trust that, add --allow_import."
        )
    log.info("About to %s.", action)
