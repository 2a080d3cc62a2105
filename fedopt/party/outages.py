"""Tells an objective that fails everywhere for a while from one that fails at some points."""

import logging
import time
from collections.abc import Iterator, Sequence
from typing import Any

from fedopt.errors import ObjectiveError
from fedopt.objectives.evaluation import read_value
from fedopt.objectives.outcome import Outcome
from fedopt.party.context import PartyContext
from fedopt.party.outcomes import has_failed
from fedopt.privacy.ring import LARGEST_VALUE
from fedopt.support.arrays import Floats

log = logging.getLogger("fedopt.party")

_FIRST_PAUSE_SECONDS = 0.5
_LONGEST_PAUSE_SECONDS = 60.0
# A point that meets this many outages is taken to cause them, by crashing a server, say.
_MOST_ATTEMPTS = 4


class Outages:
    """Evaluates as the context does, but gives a failure only once the objective is known to be up.

    `worked` is a point at which the objective has had a value.
    """

    def __init__(self, context: PartyContext, worked: Floats | None) -> None:
        self._context, self._worked = context, worked

    def evaluate(self, points: Sequence[Floats]) -> Iterator[tuple[int, Any]]:
        places = [*range(len(points))]
        for attempt in range(1, _MOST_ATTEMPTS + 1):
            failures: dict[int, Any] = {}
            yield from self._successes(points, places, failures)
            if not failures or self._worked is None:
                break
            self._context.ledger.flush()
            places, only_last_failed = [*failures], [*failures] == places[-1:]
            if self._waited_out(self._worked):
                continue
            if only_last_failed or attempt == _MOST_ATTEMPTS:
                break
            # An outage may have come and gone within the round.
            first = places.pop(0)
            del failures[first]
            yield from self._successes(points, [first], failures)
            if first in failures:
                break
        yield from failures.items()

    def _successes(
        self, points: Sequence[Floats], places: Sequence[int], failures: dict[int, Any]
    ) -> Iterator[tuple[int, Any]]:
        # Copies, since an objective may change its argument.
        for at, returned in self._context.evaluate([points[place].copy() for place in places]):
            if _is_failure(returned):
                failures[places[at]] = returned
            else:
                self._worked = points[places[at]]
                yield places[at], returned

    def _waited_out(self, worked: Floats) -> bool:
        """Whether there was an outage. It is over by now."""
        if self._works_at(worked):
            return False
        problem = (
            "the objective now fails at a point where it worked before, so something that it "
            "needs may be down, such as a licence server"
        )
        log.warning("Waiting, since %s. None of these failures is kept.", problem)
        give_up, pause = time.monotonic() + self._context.outage_seconds, _FIRST_PAUSE_SECONDS
        while time.monotonic() + pause < give_up:
            time.sleep(pause)
            if self._works_at(worked):
                log.warning("The objective works again.")
                return True
            pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)
        raise ObjectiveError(f"{problem}.")

    def _works_at(self, point: Floats) -> bool:
        [(_, returned)] = self._context.evaluate([point.copy()])
        return not _is_failure(returned)


def _is_failure(returned: Any) -> bool:
    if isinstance(returned, Outcome):
        return has_failed(returned)
    return not read_value(returned) <= LARGEST_VALUE
