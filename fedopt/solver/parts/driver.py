"""A method is written as a generator of rounds. The driver turns that into ask and tell."""

from collections.abc import Generator
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar

import numpy as np

from fedopt.errors import SetupError
from fedopt.solver.arguments import read_numbers
from fedopt.solver.interface import Solver
from fedopt.support.arrays import Floats, Indices, Mask

T = TypeVar("T")


class Round(NamedTuple):
    """Points to evaluate. The first len(repeated) are those rows of the round before."""

    points: Floats
    repeated: Indices = np.zeros(0, dtype=np.intp)


Rounds: TypeAlias = Generator[Round, Floats, T]
"""Yields rounds, is sent each one's values (NaN for a failed point), and returns a T."""


def key_of(point: Floats) -> bytes:
    return (point + 0.0).tobytes()  # Adding 0 turns -0.0 into 0.0.


def in_batches(whole: Round, batch: int | None) -> Rounds[Floats]:
    """Builds a round up by at most `batch` new points at a time. The last holds them all."""
    points, repeated = whole
    while batch and (count := len(repeated) + batch) < len(points):
        yield Round(points[:count], repeated)
        repeated = np.arange(count)
    return (yield Round(points, repeated))


def in_full(points: Floats, x0: Floats | None, free: Mask | None) -> Floats:
    """A copy of one point or several, with the variables that are not `free` put back from x0."""
    if x0 is None or points.shape[-1] == len(x0):
        return points.copy()
    whole = np.tile(x0, (*points.shape[:-1], 1))
    whole[..., free] = points
    return whole


def rounds_of(solver: Solver) -> Rounds[None]:
    """Runs a solver as one part of a longer method. It counts its own points."""
    while not solver.done:
        points = solver.ask()
        solver.tell((yield Round(points, np.arange(len(points)))))


class Driver(Solver, Generic[T]):
    """Drives a method that moves the `free` variables of x0. `_outcome` is what it returned."""

    def __init__(
        self, method: Rounds[T], x0: Floats | None = None, free: Mask | None = None
    ) -> None:
        self._method, self._x0, self._free = method, x0, free
        self._outcome: T | None = None
        self._nfev = self._rounds = 0
        self._advance(None)

    @property
    def done(self) -> bool:
        return self._outcome is not None

    def ask(self) -> Floats:
        """All points of the round, one per row: those kept from the last round, then the new."""
        self._require_running()
        return self._in_full(self._round.points)

    def tell(self, values: Any) -> None:
        """One value for each row of `ask()`, all under one increasing transformation.

        NaN, an infinity or a value above 1e200 marks a failed point.
        """
        self._require_running()
        is_ready = type(values) is np.ndarray and values.dtype == np.float64
        told = self._shaped(values.copy() if is_ready else read_numbers("values", values))
        self._rounds += 1
        self._nfev += len(self._round.points) - len(self._round.repeated)
        self._take(told)

    def _shaped(self, told: Floats) -> Floats:
        count = len(self._round.points)
        if told.size != count or (told.ndim > 1 and count not in told.shape):
            raise SetupError(
                f"tell() needs one value for each of the {count} rows of ask(), "
                f"not shape {told.shape}. Points of earlier rounds need a value again."
            )
        return told.ravel()

    def _take(self, told: Floats) -> None:
        self._advance(told)

    def _advance(self, told: Floats | None) -> None:
        try:
            self._pose(next(self._method) if told is None else self._method.send(told))
        except StopIteration as end:
            self._outcome = end.value

    def _pose(self, wanted: Round) -> None:
        self._round = wanted

    def _in_full(self, points: Floats) -> Floats:
        return in_full(points, self._x0, self._free)

    def _require_running(self) -> None:
        if self.done:
            raise SetupError("The run has ended. Check `done` before ask() or tell().")


class Stages(Driver[bool]):
    """Runs one solver after another by `rounds_of`, and hands each what it is told as it is."""

    def tell(self, values: Any) -> None:
        self._require_running()
        self._rounds += 1
        self._advance(values)
