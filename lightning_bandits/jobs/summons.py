"""How rank 0 calls the other ranks to a further attempt: the next stage, or the same run again.

They may have waited for days, so the call is a file in the command's folder, not a collective.
"""

import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from lightning_bandits.jobs.ranks import POLL
from lightning_bandits.runs.folder import write_whole
from lightning_bandits.runs.locks import Locks


class Summons:
    def __init__(self, output: Path, locks: Locks) -> None:
        self._output, self._locks, self._file = output, locks, output / ".summons"
        self._answered = ""

    def send(self, run: Path, attempt: int) -> None:
        write_whole(self._file, self._words(run, attempt).encode(), durable=False)

    def withdraw(self) -> None:
        self._file.unlink(missing_ok=True)

    def answered(self, run: Path, attempt: int) -> None:
        self._answered = self._words(run, attempt)

    def runs(self) -> Iterator[Path]:
        """The folder of each attempt that this rank is called to, for as long as rank 0 lives."""
        while self._locks.is_alive(0):
            words = self._answered
            with suppress(FileNotFoundError):
                words = self._file.read_text()
            if words == self._answered:
                time.sleep(POLL / 5)
            else:
                yield self._output / words.split()[1]

    def _words(self, run: Path, attempt: int) -> str:
        return f"{attempt} {run.relative_to(self._output)}"
