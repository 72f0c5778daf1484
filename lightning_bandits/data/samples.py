"""The clean images to which the surrogates' heads are fitted, from each kind of data."""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader

from lightning_bandits.data.imageset import ImageSet
from lightning_bandits.data.items import evenly_spaced
from lightning_bandits.data.preview import Previewed
from lightning_bandits.data.tensors import as_images, batch_parts
from lightning_bandits.surrogates.calibration import BATCH, SAMPLE, Sample


def of_tensors(images: Tensor) -> Sample:
    return lambda: (images[rows] for rows in _in_batches(list(range(len(images)))))


def of_image_set(images: ImageSet) -> Sample:
    """From the selected images, so every run of an evaluation has the same."""

    def read() -> Iterator[Tensor]:
        ids = [id_ for id_ in images.selected if not images.by_id[id_].error]
        for batch in images.unlabelled_batches(chain(*_in_batches(ids)), BATCH):
            yield batch.readable().images

    return read


def of_loader(loader: Previewed, all_gather: Callable[[Any], list[Any]]) -> Sample:
    """The same on every rank, all of which must call it. Of a stream, rank 0's first images."""
    if loader.recorder is None:
        first = [_images_in(batch).cpu() for batch in loader.first_batches]
        streams = all_gather(torch.cat(first)[:SAMPLE] if first else None)
        return of_tensors(next((part for part in streams if part is not None), torch.empty(0)))
    with torch.random.fork_rng(devices=[]):
        indices = sorted(set(chain(*all_gather(list(loader.recorder.sampler)))))

    def read() -> Iterator[Tensor]:
        batches = DataLoader(
            loader.dataset,
            batch_sampler=_in_batches(indices),
            collate_fn=loader.collate_fn,
            generator=torch.Generator(),  # or it would draw from the global one
        )
        return map(_images_in, batches)

    return read


def enough(batches: Iterable[Any]) -> bool:
    """Whether these first batches of a stream hold a whole sample."""
    return sum(len(_images_in(batch)) for batch in batches) >= SAMPLE


def _images_in(batch: Any) -> Tensor:
    return as_images(batch_parts(batch, 2)[0])


def _in_batches(ids: list[Any]) -> list[list[Any]]:
    """Up to `SAMPLE` at even steps. Each batch spans them all, as they may be sorted by class."""
    chosen = evenly_spaced(ids, SAMPLE)
    count = -(-len(chosen) // BATCH)
    return [chosen[start::count] for start in range(count)]
