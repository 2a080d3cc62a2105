"""Makes answers take a fixed time, so that their timing says nothing of the party's data."""

import logging
import math
import time
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")

log = logging.getLogger("fedopt.party")


def padded(work: Callable[[], T], seconds: float | None) -> T:
    """Returns or raises after `seconds`; or, if the work takes longer, after a multiple of them."""
    if seconds is None:
        return work()
    began = time.monotonic()
    try:
        result = work()
    except Exception:  # Not `finally`: Ctrl-C should not wait.
        _wait(began, seconds)
        raise
    _wait(began, seconds)
    return result


def _wait(began: float, seconds: float) -> None:
    taken = time.monotonic() - began
    if taken > seconds:
        log.warning(
            "An answer took %.3g s, and the coordinator can see about how long. Raise "
            "answer_seconds from %g.",
            taken,
            seconds,
        )
    due = began + seconds * (math.floor(taken / seconds) + 1)
    time.sleep(max(due - time.monotonic(), 0.0))
