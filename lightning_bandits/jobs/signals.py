"""Turns SIGINT and SIGTERM into an exception. Any write may safely be cut off."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

from lightning_bandits.errors import Stopped

SIGNALS = (signal.SIGINT, signal.SIGTERM)

_received: list[int] = []


def take_over() -> None:
    """Installs the handlers; again after Lightning's, which waits on a collective."""
    owner = os.getpid()

    def stop(number: int, frame: FrameType | None) -> None:
        if os.getpid() == owner:  # a forked loader worker is ended by its parent
            _received.append(number)
            raise Stopped(number)

    if threading.current_thread() is threading.main_thread():
        for number in SIGNALS:
            signal.signal(number, stop)


def raise_if_received() -> None:
    """An exception that is raised inside a finaliser is dropped, so long loops ask again."""
    if _received:
        raise Stopped(_received[0])


@contextmanager
def stoppable() -> Iterator[None]:
    before = {number: signal.getsignal(number) for number in SIGNALS}
    take_over()
    try:
        yield
    except Exception:
        raise_if_received()  # the failure came of being cut off
        raise
    finally:
        _received.clear()
        if threading.current_thread() is threading.main_thread():
            for number, handler in before.items():
                signal.signal(number, handler)
