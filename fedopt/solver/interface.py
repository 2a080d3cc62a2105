"""What the coordinator needs from a solver, and how a run can end."""

from __future__ import annotations

import math
from enum import IntEnum
from typing import TYPE_CHECKING, Protocol

from fedopt.arrays import Floats

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult


class Status(IntEnum):
    """`result.status`. Only CONVERGED is a success. The numbers are public."""

    RUNNING = -1
    CONVERGED = 0
    MAXFEV = 1
    CALLBACK = 2
    NO_FINITE_VALUE = 3
    UNBOUNDED = 4
    STALLED = 5
    BUDGET_SPENT = 6
    BUDGET_TOO_SMALL = 7
    DEADLINE = 8
    NO_EQUILIBRIUM = 9


class Solver(Protocol):
    """Used as `while not solver.done: solver.tell(answer(solver.ask()))`.

    A solver is a deterministic function of its arguments and of what it was told, because a run
    resumes by telling a new solver the journal's values. An optional `radius` attribute is shown
    as progress.
    """

    @property
    def done(self) -> bool: ...

    def ask(self) -> Floats:
        """All points of the round, one per row, distinct. The same until `tell` is called."""

    def tell(self, values: Floats) -> None:
        """One value per point; in a game, one row of them per player. NaN is a failed point.

        Each round has its own unknown shift and positive scale.
        """

    def result(self) -> OptimizeResult:
        """The best point so far. Valid at any time, also before the first `tell`."""


def radius_of(solver: Solver) -> float:
    radius = getattr(solver, "radius", None)
    return math.nan if radius is None else float(radius)
