"""How rank 0 calls the other ranks to each attempt: a run, a stage, or the same one again.

They meet once, at the first. After that they may wait for days, so a call is a file in the
command's folder, and not a collective.
"""

import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from lightning.pytorch import Trainer

from lightning_bandits.errors import RankError, explain
from lightning_bandits.jobs import launch
from lightning_bandits.jobs.ranks import POLL
from lightning_bandits.runs.folder import write_whole
from lightning_bandits.runs.locks import Locks


class Summons:
    def __init__(self, trainer: Trainer, output: Path, locks: Locks) -> None:
        self._trainer, self._output, self._locks = trainer, output, locks
        self._file, self._met = output / ".summons", False
        self._launched = launch.others_are_running(trainer)

    def send(self, run: Path, attempt: int) -> None:
        if self._trainer.world_size > 1:
            words = f"{attempt} {run.relative_to(self._output)}"
            write_whole(self._file, words.encode(), durable=False)
            self._meet()

    def withdraw(self) -> None:
        self._file.unlink(missing_ok=True)

    def dismiss(self, error: BaseException | None) -> None:
        """Ranks that a launcher started would wait for ever if rank 0 ended without a word."""
        if self._launched and isinstance(error, Exception | None):
            self._meet((explain(error) or (3, "Rank 0 failed. See its log.")) if error else None)

    def runs(self) -> Iterator[Path]:
        """On the other ranks: the folder of each attempt, for as long as rank 0 lives."""
        self._meet()
        answered = words = ""
        while self._locks.is_alive(0):
            with suppress(FileNotFoundError):
                words = self._file.read_text()
            if words == answered:
                time.sleep(POLL / 5)
            else:
                answered = words
                yield self._output / words.split()[1]

    def _meet(self, failure: tuple[int, str] | None = None) -> None:
        """Starts this node's other ranks if no launcher has, and hands all rank 0's `failure`."""
        if self._met:
            return
        self._met, strategy = True, self._trainer.strategy
        assert strategy.launcher is not None
        with launch.passing_on(self._output):
            strategy.launcher.launch(strategy.setup_environment)
        failure = strategy.broadcast(failure)
        if failure and not self._trainer.is_global_zero:
            raise RankError(failure[1], failure[0])
