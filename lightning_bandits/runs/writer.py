"""Stores finished images in the background, so that the attack never waits for the disk."""

import queue
import threading
from collections.abc import Collection
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from lightning_bandits.core.outcomes import Outcome
from lightning_bandits.runs import records
from lightning_bandits.runs.curves import Curve
from lightning_bandits.runs.folder import Folder, write_json, write_whole
from lightning_bandits.runs.pictures import png_bytes, write_example
from lightning_bandits.runs.records import Record

_WAITING = 256  # images; with more, the attack does wait
_THREADS = 4  # they mostly wait for the disk, which can then sync several files at once

_Entry = tuple[Outcome, Curve | None]


class Writer:
    """Writes each image's files and then its record, so an image that has one has everything.

    It starts on an image at once, and those that arrive meanwhile share one sync of the results.
    For the ids in `gallery` the clean image is kept too, so that a report needs no data set.
    """

    def __init__(self, folder: Folder, rank: int, examples: bool, gallery: Collection[str]) -> None:
        self._folder, self._results = folder, folder.results(rank)
        self._examples, self._gallery = examples, gallery
        self._queue: queue.Queue[_Entry | None] = queue.Queue(_WAITING)
        self._failure: Exception | None = None
        self._thread = threading.Thread(target=self._work, name="run folder", daemon=True)
        self._thread.start()

    def put(self, outcome: Outcome, curve: Curve | None) -> None:
        self.raise_if_failed()
        self._queue.put((outcome, curve))

    def raise_if_failed(self) -> None:
        if self._failure:
            raise self._failure

    def close(self) -> None:
        """Returns when all that was put is on the disk, or has failed."""
        if self._thread.is_alive():
            self._queue.put(None)
            self._thread.join()

    def _work(self) -> None:
        closing = False
        with ThreadPoolExecutor(_THREADS) as pool:
            while not closing:
                group = [self._queue.get()]
                with suppress(queue.Empty):
                    while len(group) < _WAITING:
                        group.append(self._queue.get_nowait())
                entries = [entry for entry in group if entry is not None]
                closing = len(entries) < len(group)
                # After a failure the last line may be torn, so nothing may follow it.
                if entries and not self._failure:
                    try:
                        records.append(self._results, list(pool.map(self._write_files, entries)))
                    except Exception as error:
                        self._failure = error

    def _write_files(self, entry: _Entry) -> Record:
        (outcome, curve), folder = entry, self._folder
        id_ = outcome.id
        if curve:
            write_json(folder.curve(id_), curve)
        if self._examples and outcome.example is not None and outcome.clean is not None:
            write_example(folder.example(id_), outcome.example)
            write_whole(folder.picture(id_), png_bytes(outcome.example))
            if id_ in self._gallery:
                write_whole(folder.clean_picture(id_), png_bytes(outcome.clean))
        elif self._examples:  # an attempt that was killed before its record may have left these
            for path in (folder.example(id_), folder.picture(id_), folder.clean_picture(id_)):
                path.unlink(missing_ok=True)
        return records.record_of(outcome)
