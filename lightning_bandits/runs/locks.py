"""Who is working in a run folder. Rank K locks byte K of one file for as long as it lives.

The system frees a POSIX lock when its process dies, however that happens, and a forked loader
worker doesn't inherit it.
"""

import errno
import fcntl
import os
import time

from lightning_bandits.errors import InputError
from lightning_bandits.runs.folder import Folder

PATIENCE = 5.0  # seconds for the other ranks of a killed run to notice and leave


class Locks:
    def __init__(self, folder: Folder) -> None:
        self._folder = folder
        self._file: int | None = None

    def claim_folder(self) -> None:
        """Takes rank 0's lock, once no rank of an earlier attempt is left."""
        deadline = time.monotonic() + PATIENCE
        leading = self._try(0)
        while leading and not self._try(1, length=0) and time.monotonic() < deadline:
            time.sleep(0.1)
        if not (leading and self._try(1, length=0)):
            raise InputError(
                f"Another process is running in {self._folder.path}. Wait for it to end, or "
                "choose another --output."
            )
        fcntl.lockf(self._open(), fcntl.LOCK_UN, 0, 1)

    def claim_rank(self, rank: int) -> None:
        if not self._try(rank):
            raise InputError(f"Another process is running in {self._folder.path} as rank {rank}.")

    def is_alive(self, rank: int) -> bool:
        """Whether another process holds that rank's lock."""
        if not self._try(rank, kind=fcntl.LOCK_SH):
            return True
        fcntl.lockf(self._open(), fcntl.LOCK_UN, 1, rank)
        return False

    def release(self) -> None:
        if self._file is not None:
            os.close(self._file)
            self._file = None

    def _open(self) -> int:
        if self._file is None:
            self._folder.path.mkdir(parents=True, exist_ok=True)
            self._file = os.open(self._folder.lock, os.O_RDWR | os.O_CREAT, 0o666)
        return self._file

    def _try(self, start: int, length: int = 1, kind: int = fcntl.LOCK_EX) -> bool:
        file = self._open()
        try:
            fcntl.lockf(file, kind | fcntl.LOCK_NB, length, start)
        except OSError as error:
            if error.errno in (errno.EACCES, errno.EAGAIN):
                return False
            raise InputError(
                f"The file system of {self._folder.path} has no working locks ({error.strerror}). "
                "Choose an --output on one that has."
            ) from None
        return True
