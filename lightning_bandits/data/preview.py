"""Tells what a Trainer doesn't tell `predict_step`: which batch is the last, and its indices."""

import copy
from collections.abc import Callable, Iterator
from itertools import chain, pairwise
from typing import Any

from torch.utils.data import DataLoader, IterableDataset

_END = object()


class Recorder:
    """A batch sampler that keeps the indices of each batch that it has given."""

    def __init__(self, batch_sampler: Any) -> None:
        self._batch_sampler, self.sampler = batch_sampler, batch_sampler.sampler
        self.given: list[list[Any]] = []

    def __len__(self) -> int:
        return len(self._batch_sampler)

    def __iter__(self) -> Iterator[list[Any]]:
        self.given = []
        for indices in self._batch_sampler:
            self.given.append(indices)
            yield indices


class Previewed:
    """A loader that is read one batch ahead, since a stream may end short of its own length.

    Attributes:
        batches: How many there are, from the moment that the last one is handed out.
        recorder: None unless the loader draws its batches by index.
        first_batches: Those of a stream that `read_ahead` has read.
    """

    def __init__(self, loader: Any) -> None:
        self._loader = loader
        self.batches: int | None = None
        self.recorder: Recorder | None = None
        self.first_batches: list[Any] = []
        self._begun: Iterator[Any] | None = None
        indexed = isinstance(loader, DataLoader) and not isinstance(loader.dataset, IterableDataset)
        if indexed and hasattr(loader.batch_sampler, "sampler"):
            self._loader, self.recorder = copy.copy(loader), Recorder(loader.batch_sampler)
            vars(self._loader)["batch_sampler"] = self.recorder  # a DataLoader refuses setattr

    def __getattr__(self, name: str) -> Any:
        """Lightning looks at the loader's sampler and dataset."""
        return getattr(vars(self).get("_loader"), name)

    def __len__(self) -> int:
        return len(self._loader)

    def read_ahead(self, enough: Callable[[list[Any]], bool]) -> None:
        """Before the loop, since a stream may not start again. The loop still gets every batch."""
        self._begun = iter(self._loader)
        while not enough(self.first_batches) and (batch := next(self._begun, _END)) is not _END:
            self.first_batches.append(batch)

    def __iter__(self) -> Iterator[Any]:
        rest = self._loader if self._begun is None else self._begun
        batches = chain(self.first_batches, rest, [_END])
        for count, (batch, following) in enumerate(pairwise(batches), 1):
            self.batches = count if following is _END else None
            yield batch
