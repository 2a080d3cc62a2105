"""The moment at which a coordinator stops, even in the middle of its own f."""

import contextlib
import math
import signal
import sys
import threading
import time
from collections.abc import Iterator
from typing import TypeVar

from fedopt.coordinator.endings import EarlyEndError
from fedopt.solver.interface import Status

T = TypeVar("T")

_LONGEST_ALARM_SECONDS = 1e8


class _Interruption(BaseException):
    """No Exception, which f might catch, or be blamed for."""


class Deadline:
    def __init__(self, seconds: float | None) -> None:
        self._at = time.monotonic() + (math.inf if seconds is None else seconds)

    @property
    def left(self) -> float:
        return self._at - time.monotonic()

    def ending(self, awaited: str) -> EarlyEndError:
        return EarlyEndError(
            Status.DEADLINE,
            f"The deadline passed while waiting for {awaited}. Run the same command again to "
            "resume.",
        )

    def limit(self, evaluations: Iterator[T], count: int) -> Iterator[T]:
        """Stops between two of f's evaluations, and within one where a signal can."""
        for _ in range(count):
            try:
                with _alarm(self.left):
                    finished = next(evaluations)
            except _Interruption:
                raise self.ending("the public function") from None
            yield finished


@contextlib.contextmanager
def _alarm(seconds: float) -> Iterator[None]:
    if seconds <= 0:
        raise _Interruption
    if (
        seconds > _LONGEST_ALARM_SECONDS
        or sys.platform == "win32"
        or threading.current_thread() is not threading.main_thread()
        or signal.getsignal(signal.SIGALRM) != signal.SIG_DFL  # The program has its own use for it.
    ):
        yield
        return
    signal.signal(signal.SIGALRM, _interrupt)
    try:
        signal.setitimer(signal.ITIMER_REAL, seconds)
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, signal.SIG_DFL)


def _interrupt(*_: object) -> None:
    raise _Interruption
