"""Streams images as batches."""

import os
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from lightning_bandits.data.images import open_image
from lightning_bandits.data.items import Item
from lightning_bandits.data.sources.base import Entry, Source, UnreadableImage
from lightning_bandits.victims.base import Preprocessing

_FEW_IMAGES = 64


class Batch(NamedTuple):
    """Some images of a run. One with no ids marks the end of the stream."""

    ids: list[str]
    images: Tensor  # uint8 [N, C, H, W]; zeros where there is an error
    labels: Tensor  # int64 [N]; -1: use the victim's prediction
    targets: Tensor  # int64 [N]; -1: none
    errors: list[str | None]


class Batches(Dataset[Batch]):
    """Element i is the i-th whole batch, decoded when it is asked for."""

    def __init__(
        self,
        source: Source,
        rows: Sequence[tuple[Item, Entry]],
        preprocessing: Preprocessing,
        batch_size: int,
        sentinel: bool = False,
    ) -> None:
        self.source = source
        self.preprocessing = preprocessing
        self.groups = [
            rows[start : start + batch_size] for start in range(0, len(rows), batch_size)
        ]
        if sentinel:
            self.groups.append([])

    def __len__(self) -> int:
        return len(self.groups)

    def __getitem__(self, index: int) -> Batch:
        group = self.groups[index]
        items = [item for item, _ in group]
        images = torch.zeros((len(group), *self.preprocessing.shape), dtype=torch.uint8)
        errors = [item.error for item in items]
        for row, (item, entry) in enumerate(group):
            if item.error is None:
                try:
                    images[row] = self.preprocessing(open_image(self.source, entry))
                except UnreadableImage as error:
                    errors[row] = str(error)
        return Batch(
            ids=[item.id for item in items],
            images=images,
            labels=_classes([item.label for item in items]),
            targets=_classes([item.target for item in items]),
            errors=errors,
        )


def make_loader(batches: Batches, num_workers: int | None) -> DataLoader[Batch]:
    if num_workers is None:
        num_workers = default_workers(sum(map(len, batches.groups)))
    return DataLoader(
        batches,
        batch_size=None,
        num_workers=num_workers,
        persistent_workers=num_workers > 0,  # or Lightning warns, where workers are spawned
        generator=torch.Generator(),  # or each pass draws a seed from the global generator
    )


def default_workers(images: int) -> int:
    """An image is decoded once and queried hundreds of times, so two workers are plenty."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return 0 if images <= _FEW_IMAGES or (cores or 1) <= 2 else 2


def _classes(values: Sequence[int | None]) -> Tensor:
    return torch.tensor([-1 if value is None else value for value in values], dtype=torch.int64)
