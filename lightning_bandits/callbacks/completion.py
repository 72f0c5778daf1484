"""What a run folder says of its attack, and the steps that complete it."""

from dataclasses import replace
from typing import Any

import torch
from lightning.pytorch import Trainer

from lightning_bandits.callbacks.logs import write_final_board
from lightning_bandits.data import ImageNetDataModule
from lightning_bandits.errors import InputError
from lightning_bandits.module import AttackModule
from lightning_bandits.runs import records
from lightning_bandits.runs.describe import LENT_VICTIM, OWN_LOADER, arguments, describe
from lightning_bandits.runs.folder import FORMAT_VERSION, Folder, write_json, write_settings
from lightning_bandits.runs.inputs import inputs_of
from lightning_bandits.runs.load import Run
from lightning_bandits.runs.summary import summarise
from lightning_bandits.victims import Victim

_MODEL_SETTINGS = (
    "method",
    "threat",
    "budget",
    "count",
    "pixels",
    "target",
    "tiles",
    "defences",
    "randomised",
    "clip_probes",
    "tuned",
)


def config_of(
    module: AttackModule,
    data: ImageNetDataModule | None,
    trainer: Trainer,
    seed: int,
    precision: str,
    cosine: bool,
    examples: bool,
) -> dict[str, Any]:
    """`config.yaml`."""
    if isinstance(module.victim, Victim):
        victim = describe(module.victim)
    else:
        victim = {"class_path": LENT_VICTIM, "init_args": {"name": module.classifier.name}}
    model = {name: describe(getattr(module, name)) for name in _MODEL_SETTINGS}
    return {
        "seed_everything": describe(seed),
        "cosine": cosine,
        "examples": examples,
        "model": {"victim": victim} | model,
        "data": arguments(data) if data else dict(OWN_LOADER),
        "trainer": {
            "accelerator": trainer.strategy.root_device.type,
            "devices": trainer.num_devices,
            "num_nodes": trainer.num_nodes,
            "precision": precision,
        },
    }


def manifest_of(module: AttackModule) -> dict[str, Any]:
    """`run.json`."""
    assert module.opened is not None
    classifier, auditor, sample = module.opened
    return {
        "format_version": FORMAT_VERSION,
        "white_box": module.white_box,
        "victim": {
            "name": classifier.name,
            "fingerprint": classifier.fingerprint,
            "shape": list(sample.shape[1:]),
            "outputs": auditor.scorer.outputs,
            "randomised": auditor.randomised,
            "class_names": module.class_names,
        },
        "inputs": inputs_of(module.method, module.threat, sample),
    }


def complete(
    folder: Folder,
    manifest: dict[str, Any],
    config: dict[str, Any],
    device: torch.device,
    images: int,
) -> Run:
    """Draws the curves, merges the results and writes the summary. No rank may be writing."""
    run = Run(folder.path, config, manifest, records.read_all(folder), None)
    if len(run.records) < images:
        raise InputError(
            f"{folder.path} holds the results of {len(run.records):,} images, but the ranks "
            f"finished {images:,}. Every rank needs the same folder, on a shared file system."
        )
    write_final_board(run)
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else device.type
    summary = summarise(run, name)
    if folder.summary.exists():  # of the smaller run that this one extends
        folder.summary.unlink()
        write_settings(folder, manifest, config)
    records.merge(folder)
    write_json(folder.summary, summary, indent=2)
    return replace(run, summary=summary)
