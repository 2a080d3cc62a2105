"""Turns a round's answers, and the coordinator's own f, into the values that the solver is told."""

import hashlib
import math
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fedopt.coordinator.deadline import Deadline
from fedopt.coordinator.journal import Journal
from fedopt.errors import ObjectiveError
from fedopt.objectives.evaluation import read_value
from fedopt.objectives.outages import Outages
from fedopt.privacy import ring
from fedopt.protocol.extras import calls_in
from fedopt.protocol.rows import as_rows, from_bytes
from fedopt.support.arrays import Floats
from fedopt.support.batching import Batching

# Below this, evaluating f first costs less than a second message to every party.
_QUICK_SECONDS = 3e-4


def point_digest(row: bytes) -> bytes:
    return hashlib.blake2b(row, digest_size=16).digest()


class PublicFunction:
    """f, evaluated once at each point of a run, however often the coordinator restarts."""

    def __init__(self, outages: Outages | None, journal: Journal, deadline: Deadline) -> None:
        self._outages, self._journal, self._deadline = outages, journal, deadline
        self._stored = journal.public_values()
        self._recent: dict[bytes, float] = {}
        self._commits = Batching()
        self.is_quick = outages is None

    def at(self, points: Floats) -> Floats:
        """For a solver that measures f's own curvature."""
        return np.array(self.values(as_rows(points + 0.0)))

    def values(self, rows: Sequence[bytes]) -> list[float]:
        if self._outages is None:
            return [0.0] * len(rows)
        began, recent = time.monotonic(), self._recent
        digests = {row: point_digest(row) for row in rows if row not in recent}
        new = [row for row, digest in digests.items() if digest not in self._stored]
        evaluations = self._outages.evaluate([*map(from_bytes, new)])
        in_time = self._deadline.limit(evaluations, len(new))
        try:
            for done, (place, returned) in enumerate(in_time, 1):
                digest = digests[new[place]]
                self._stored[digest] = read_value(returned)
                self._journal.add_public(digest, self._stored[digest])
                if done < len(new) and self._commits.is_due():  # The last shares the round's.
                    self._journal.flush()
        except ObjectiveError as error:
            raise ObjectiveError(f"the public function: {error}") from error.__cause__
        values = [recent[row] if row in recent else self._stored[digests[row]] for row in rows]
        self._recent = dict(zip(rows, values, strict=True))
        if new:
            self.is_quick = time.monotonic() - began < _QUICK_SECONDS
        return values


def is_failure(returned: Any) -> bool:
    return not read_value(returned) <= ring.LARGEST_VALUE


class Reading(NamedTuple):
    """F at each point less its least value, that least, and whether a value fell out of range."""

    told: Floats
    least: float
    sunk: bool


def add_up(answers: Sequence[bytes]) -> bytes | None:
    """None if the masks do not cancel."""
    lanes = ring.combine(len(answers[0]), answers)
    return None if calls_in(lanes) is None else lanes


def cost_lanes(lanes: bytes, points: int) -> bytes:
    """An answer or a sum, less what version 2 adds."""
    if len(lanes) == ring.answer_size(points):
        return lanes
    return lanes[: points * ring.LANE_BYTES] + lanes[-ring.LANE_BYTES :]


def read_sum(answers: Sequence[bytes], public: Sequence[float]) -> Reading | None:
    """None if the masks do not cancel."""
    lanes = add_up(answers)
    return None if lanes is None else read_costs(lanes, public)


def read_costs(lanes: bytes, public: Sequence[float]) -> Reading:
    totals = ring.unpack(lanes)
    if any(public):
        pairs = zip(totals, map(ring.to_fixed, public), strict=True)
        totals = [None if total is None or own is None else total + own for total, own in pairs]
    above, least = ring.above_least(totals)
    sunk = ring.reports_sinking(lanes) or (None in totals and any(map(ring.has_sunk, public)))
    return Reading(np.array(above), least, sunk)


def read_separately(answers: Sequence[bytes]) -> Reading:
    """A game's values: one row for each player, less the least of that row."""
    told = np.array([ring.above_least(ring.unpack(lanes))[0] for lanes in answers])
    return Reading(told, math.nan, any(map(ring.reports_sinking, answers)))
