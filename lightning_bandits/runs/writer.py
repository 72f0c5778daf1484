"""Stores finished images in the background, so that the attack never waits for the disk."""

import os
import queue
import threading
import time
from collections.abc import Collection
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

from lightning_bandits.core.outcomes import Outcome
from lightning_bandits.runs import records
from lightning_bandits.runs.curves import Curve
from lightning_bandits.runs.folder import Folder, json_bytes, write_whole
from lightning_bandits.runs.pictures import example_bytes, png_bytes
from lightning_bandits.runs.records import ATTACKED, Record

_WAITING = 256  # images; with more, the attack does wait
_THREADS = 4
_SYNC_EVERY = 30.0  # seconds

_Entry = tuple[Outcome, Curve | None]


class Writer:
    """Writes each image's files and then its record, at once, so that a kill can't take them.

    Only a power cut can, until they are synced: now and then, and on closing. `is_whole` tells.
    For the ids in `gallery` the clean image is kept too, so that a report needs no data set.
    """

    def __init__(self, folder: Folder, rank: int, examples: bool, gallery: Collection[str]) -> None:
        self._folder, self._results = folder, folder.results_of(rank)
        self._examples, self._gallery = examples, gallery
        self._queue: queue.Queue[_Entry | None] = queue.Queue(_WAITING)
        self._unsynced: list[Path] = []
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
        closing, synced = False, time.monotonic()
        with ThreadPoolExecutor(_THREADS) as pool:
            while not closing:
                group = [self._queue.get()]
                with suppress(queue.Empty):
                    while len(group) < _WAITING:
                        group.append(self._queue.get_nowait())
                entries = [entry for entry in group if entry is not None]
                closing = len(entries) < len(group)
                if self._failure:  # the last line may be torn, so nothing may follow it
                    continue
                try:
                    each = pool.map if len(entries) > 1 else map
                    records.append(self._results, list(each(self._write_files, entries)))
                    if closing or time.monotonic() - synced > _SYNC_EVERY:
                        self._sync(pool)
                        synced = time.monotonic()
                except Exception as error:
                    self._failure = error

    def _write_files(self, entry: _Entry) -> Record:
        (outcome, curve), folder = entry, self._folder
        id_ = outcome.id
        files = {folder.curve(id_): json_bytes(curve)} if curve else {}
        if self._examples and outcome.example is not None and outcome.clean is not None:
            files[folder.example(id_)] = example_bytes(outcome.example)
            files[folder.picture(id_)] = png_bytes(outcome.example)
            if id_ in self._gallery:
                files[folder.clean_picture(id_)] = png_bytes(outcome.clean)
        elif self._examples:  # an attempt that was killed before its record may have left these
            for path in (folder.example(id_), folder.picture(id_), folder.clean_picture(id_)):
                path.unlink(missing_ok=True)
        for path, content in files.items():
            write_whole(path, content, durable=False)
        self._unsynced.extend(files)
        return records.record_of(outcome)

    def _sync(self, pool: ThreadPoolExecutor) -> None:
        def sync_or_empty(path: Path) -> None:
            try:
                _sync(path)
            except OSError:
                os.truncate(path, 0)  # it may be damaged, and an empty file says so
                raise

        list(pool.map(sync_or_empty, self._unsynced))
        self._unsynced.clear()
        _sync(self._results)


def is_whole(folder: Folder, record: Record, examples: bool) -> bool:
    """Whether an image's files reached the disk. A power cut leaves some missing or empty."""
    id_ = record["id"]
    paths = [folder.curve(id_)] * (record["status"] in ATTACKED)
    if examples and record["status"] == "fooled":
        paths += [folder.example(id_), folder.picture(id_)]
        paths += [folder.clean_picture(id_)] * folder.clean_picture(id_).exists()
    return all(path.is_file() and path.stat().st_size for path in paths)


def _sync(path: Path) -> None:
    with path.open("r+b") as file:
        try:
            os.fsync(file.fileno())
        except OSError as error:
            error.filename = str(path)
            raise
