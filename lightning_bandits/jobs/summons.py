"""How rank 0 calls the other ranks to each attempt: a run, a stage, or the same one again.

They may have waited for days, so a call is a file in the command's folder, and not a collective.
"""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from lightning.pytorch import Trainer
from torch import distributed

from lightning_bandits.errors import InputError, RankError, explain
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
        """On rank 0: returns once every rank is ready."""
        if self._trainer.world_size > 1:
            words = f"{attempt} {run.relative_to(self._output)}"
            write_whole(self._file, words.encode(), durable=False)
            self._meet()
            self._roll_call()

    def withdraw(self) -> None:
        self._file.unlink(missing_ok=True)

    def greet(self, error: Exception | None = None) -> None:
        """On rank 0, if it has no attempt for now: ranks that a launcher started wait for word."""
        if self._launched:
            self._meet(error)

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

    @contextmanager
    def getting_ready(self) -> Iterator[None]:
        """If this block fails on one rank, every rank raises."""
        try:
            yield
        except Exception as error:
            self._roll_call(error)
            raise
        self._roll_call()

    def _meet(self, error: Exception | None = None) -> None:
        """Once: starts this node's other ranks, unless a launcher has, and joins all of them."""
        if self._met:
            return
        self._met, strategy = True, self._trainer.strategy
        assert strategy.launcher is not None
        with launch.passing_on(self._output):
            strategy.launcher.launch(strategy.setup_environment)
        self._roll_call(error)
        if not error:
            with self.getting_ready():
                self._take_lock(self._trainer.global_rank)

    def _take_lock(self, rank: int) -> None:
        if not self._locks.is_alive(0):
            raise InputError(
                f"This rank can't see rank 0 at work in {self._output}. Every node needs the same "
                "--output, on a shared file system whose locks reach across nodes."
            )
        self._locks.claim(rank)

    def _roll_call(self, error: Exception | None = None) -> None:
        """Raises another rank's error, unless this one has its own."""
        own = (explain(error) or (3, repr(error))) if error else None
        failures = [own] * self._trainer.world_size
        distributed.all_gather_object(failures, own)
        for rank, failure in enumerate(failures):
            if failure and not own:
                raise RankError(f"Rank {rank}: {failure[1]}", failure[0])
