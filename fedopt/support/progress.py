"""Progress as log records: brisk ones at DEBUG for a live line, and rare ones at INFO."""

import logging
import time
from collections.abc import Callable, Sequence

log = logging.getLogger("fedopt.progress")

_BRISK_SECONDS = 0.1
_FIRST_GAP_SECONDS = 2.0
_LONGEST_GAP_SECONDS = 300.0


class Ticker:
    def __init__(self, describe: Callable[[], str]) -> None:
        self._describe = describe
        self._brisk_at = 0.0
        self._gap = _FIRST_GAP_SECONDS
        self._logged_at = time.monotonic()
        self._logged = ""

    def tick(self, *, at_once: bool = False) -> None:
        now = time.monotonic()
        if (now < self._brisk_at and not at_once) or not log.isEnabledFor(logging.INFO):
            return
        self._brisk_at = now + _BRISK_SECONDS
        line = self._describe()
        # A long wait repeats itself less and less often; news never waits long.
        repeated = line == self._logged
        if now - self._logged_at < (self._gap if repeated else _FIRST_GAP_SECONDS):
            log.debug("%s", line)
            return
        self._gap = min(4 * self._gap, _LONGEST_GAP_SECONDS) if repeated else _FIRST_GAP_SECONDS
        self._logged, self._logged_at = line, now
        log.info("%s", line)


def some_of(names: Sequence[str], most: int = 5) -> str:
    return ", ".join(names[:most]) + f" and {len(names) - most} more" * (len(names) > most)
