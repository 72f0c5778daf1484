"""Brings a victim and its data together, as every command that runs a victim must."""

from typing import NamedTuple

import torch
from torch import Tensor

from lightning_bandits.core.isolation import full_float32
from lightning_bandits.core.scores import Scorer
from lightning_bandits.core.threats import LEVELS
from lightning_bandits.data import ImageNetDataModule
from lightning_bandits.victims import Classifier, Victim

SAMPLE = 8


class Opened(NamedTuple):
    classifier: Classifier
    scorer: Scorer  # of the plain model, knowing what its outputs are
    sample: Tensor  # the first few clean images
    classes: int


def open_victim(
    victim: Victim,
    data: ImageNetDataModule,
    seed: int,
    device: torch.device,
    float64: bool = False,
) -> Opened:
    """Loads the victim, selects the images, and stops if the labels or the outputs look wrong."""
    classifier = victim.load().to(device)
    if float64 and next(classifier.parameters(), None) is not None:
        classifier.double().input_dtype = torch.float64
    data.open(classifier, seed)
    sample = _first_images(data, classifier).to(device)
    scorer = Scorer(classifier, victim.outputs)
    with full_float32():
        classes = scorer.inspect(sample)
        data.check_accuracy(classifier, lambda images: scorer(images.to(device)).cpu())
    return Opened(classifier, scorer, sample, classes)


def _first_images(data: ImageNetDataModule, classifier: Classifier) -> Tensor:
    images: list[Tensor] = []
    ids = [item.id for item in data.items if not item.error]
    for start in range(0, len(ids), SAMPLE):
        for batch in data.batches(ids[start : start + SAMPLE], SAMPLE):
            rows = zip(batch.images, batch.errors, strict=True)
            images += [image for image, error in rows if not error]
        if images:
            return torch.stack(images).float() / LEVELS
    # With no readable image the run still completes, and records each image's error.
    return torch.full((1, *classifier.preprocessing.shape), 0.5)
