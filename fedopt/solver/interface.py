"""What the coordinator needs from a solver, and how a run can end."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from enum import IntEnum
from typing import TYPE_CHECKING, Any

from fedopt.solver.parts.constraints import Readings
from fedopt.support.arrays import Floats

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
    INFEASIBLE = 10


def status_fields(status: Status, message: str | None) -> dict[str, Any]:
    """What a result says of how its run has ended."""
    return {"success": status == Status.CONVERGED, "status": int(status), "message": message}


class Solver(ABC):
    """Used as `while not solver.done: solver.tell(answer(solver.ask()))`.

    A solver is a deterministic function of its arguments and of what it was told, because a run
    resumes by telling a new solver the journal's values.
    """

    @property
    @abstractmethod
    def done(self) -> bool: ...

    @abstractmethod
    def ask(self) -> Floats:
        """All points of the round, one per row, distinct. The same until `tell` is called."""

    @abstractmethod
    def tell(self, values: Floats | Readings) -> None:
        """One value per point; in a game, one row of them per player. NaN is a failed point.

        Each round has its own unknown shift and positive scale. A solver that was given
        `Constraints` takes `Readings`.
        """

    @abstractmethod
    def result(self) -> OptimizeResult:
        """The best point so far. Valid at any time, also before the first `tell`.

        With `Constraints` it has `maxcv` over the public ones, and `prices`: one for each row as
        given, positive at an upper limit and negative at a lower one. They are on the scale of the
        last round's cost, so a caller whose rounds were scaled must discard them.
        """

    @property
    def radius(self) -> float:
        """How far the next step may go, to show as progress."""
        return math.nan

    @property
    def share(self) -> float:
        """The part of the run's record-level budget that the present round spends."""
        return 0.0

    @property
    def stage(self) -> int:
        """Which stage of a sweep or a bargain the present round belongs to."""
        return 0
