"""Tells a function that fails everywhere for a while from one that fails at some points."""

import logging
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from fedopt.errors import ObjectiveError
from fedopt.support.arrays import Floats

log = logging.getLogger("fedopt")

BRIEF_SECONDS = 10.0  # Where somebody waits for the result, as in a simulation.

_FIRST_PAUSE_SECONDS = 0.5
_LONGEST_PAUSE_SECONDS = 60.0
# A point that meets this many outages is taken to cause them, by crashing a server, say.
_MOST_ATTEMPTS = 4
# Once this many points have failed twice, there is a bad region, and a lone failure is believed.
_MOST_CONFIRMED = 3


@dataclass
class Outages:
    """Evaluates as `call` does, but gives a failure only once the function is known to be up.

    `worked` is a point at which it has had a value. `store` keeps the values so far, before a wait
    of up to `seconds`.
    """

    call: Callable[[Sequence[Floats]], Iterator[tuple[int, Any]]]
    is_failure: Callable[[Any], bool]
    _: KW_ONLY
    name: str = "the objective"
    worked: Floats | None = None
    seconds: float = BRIEF_SECONDS
    store: Callable[[], None] = lambda: None
    _has_warned = False
    _confirmed = 0

    def evaluate(self, points: Sequence[Floats]) -> Iterator[tuple[int, Any]]:
        places = [*range(len(points))]
        for attempt in range(1, _MOST_ATTEMPTS + 1):
            failures: dict[int, Any] = {}
            yield from self._successes(points, places, failures)
            if not failures or self.worked is None:
                break
            self.store()
            places, is_lone = [*failures], [*failures] == places[-1:]
            if self._waited_out(self.worked):
                continue
            if attempt == _MOST_ATTEMPTS or (is_lone and self._confirmed >= _MOST_CONFIRMED):
                break
            # An outage may have come and gone before that trial.
            first = places.pop(0)
            del failures[first]
            yield from self._successes(points, [first], failures)
            if first in failures:
                self._confirmed += 1
                break
        if failures and self.worked is None and not self._has_warned:
            self._has_warned = True
            log.warning(
                "So far %s has failed at every point. That counts as a bad start, though "
                "something that it needs may be down.",
                self.name,
            )
        yield from failures.items()

    def _successes(
        self, points: Sequence[Floats], places: Sequence[int], failures: dict[int, Any]
    ) -> Iterator[tuple[int, Any]]:
        # Copies, since a function may change its argument.
        for at, returned in self.call([points[place].copy() for place in places]):
            if self.is_failure(returned):
                failures[places[at]] = returned
            else:
                self.worked = points[places[at]]
                yield places[at], returned

    def _waited_out(self, worked: Floats) -> bool:
        """Whether there was an outage. It is over by now."""
        if self._works_at(worked):
            return False
        problem = (
            f"{self.name} now fails at a point where it worked before, so something that it "
            "needs may be down, such as a licence server"
        )
        log.warning("Waiting, since %s. None of these failures is kept.", problem)
        give_up, pause = time.monotonic() + self.seconds, _FIRST_PAUSE_SECONDS
        while time.monotonic() + pause < give_up:
            time.sleep(pause)
            if self._works_at(worked):
                log.warning("The outage of %s is over.", self.name)
                return True
            pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)
        raise ObjectiveError(f"{problem}.")

    def _works_at(self, point: Floats) -> bool:
        [(_, returned)] = self.call([point.copy()])
        return not self.is_failure(returned)
