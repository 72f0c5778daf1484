"""What the experiment scripts share: their data flags, and resumable runs of `predict`."""

import argparse
import subprocess
import sys
from pathlib import Path

import torch
from torch import Tensor

from lightning_bandits.data import ImageNetDataModule
from lightning_bandits.runs.load import Run, load_run
from lightning_bandits.victims import Classifier

REPO = Path(__file__).resolve().parent.parent


def parser_with_data(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--root", type=Path, required=True, help="ImageNet validation images")
    parser.add_argument("--labels", type=Path, help="their label file, if the layout needs one")
    return parser


def data_flags(options: argparse.Namespace) -> list[str]:
    labels = ["--data.labels", str(options.labels.resolve())] if options.labels else []
    return ["--data.root", str(options.root.resolve()), *labels]


def predict(output: Path, flags: list[str]) -> Run:
    """Runs or resumes `predict`; exits as it did if it fails."""
    command = [sys.executable, "-m", "lightning_bandits", "predict", *flags]
    status = subprocess.run([*command, "--output", str(output.resolve())], cwd=REPO).returncode
    if status:
        sys.exit(status)
    return load_run(output)


def correct_images(
    options: argparse.Namespace, classifier: Classifier, count: int
) -> tuple[list[str], Tensor, Tensor, int]:
    """The first `count` correctly classified images past the 200 that served for tuning.

    Returns their ids, pixels and labels, and how many images were read to find them.
    """
    data = ImageNetDataModule(str(options.root), options.labels and str(options.labels), offset=200)
    data.open(classifier, seed=0)
    ids, images, labels = [], [], []
    for read, batch in enumerate(data.batches([item.id for item in data.items], 1), 1):
        if classifier(batch.images / 255).argmax() == batch.labels:
            ids += batch.ids
            images.append(batch.images / 255)
            labels.append(batch.labels)
        if len(ids) == count:
            return ids, torch.cat(images), torch.cat(labels), read
    sys.exit(f"Only {len(ids)} images are classified correctly, and {count} are needed.")
