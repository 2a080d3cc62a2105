"""Nash bargaining from any start: first into the region where all gain, then to the solution."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from fedopt.arrays import Floats
from fedopt.games.cooperation import BARGAINING_STAGES
from fedopt.solver.interface import Solver, Status, radius_of

_NO_AGREEMENT = (
    "No point was found at which every party does better than its disagreement cost. There may "
    "be none; if you know one, start there."
)


class Bargain:
    """A `Solver` for the sum of the parties' `bargaining_cost` at `stage`.

    It minimises the logarithms as soon as one round of them has a finite value. Until then it
    minimises one softened stage after another, and tries the logarithms again after each.
    """

    def __init__(self, x0: ArrayLike, make_solver: Callable[[Floats], Solver]) -> None:
        self.stage = 0
        self._make_solver = make_solver
        self._solver = make_solver(np.array(x0, dtype=float))
        self._softened = 0
        self._all_gain = self._gave_up = False
        self._nfev = self._rounds = 0  # Of the solvers before this one.

    @property
    def done(self) -> bool:
        return self._gave_up or self._solver.done

    @property
    def radius(self) -> float:
        return radius_of(self._solver)

    def ask(self) -> Floats:
        return self._solver.ask()

    def tell(self, values: Floats) -> None:
        self._solver.tell(values)
        if self.stage:
            if self._solver.done:
                self._begin(0)
        elif self._all_gain or np.isfinite(values).any():
            self._all_gain = True
        elif self._softened + 1 < BARGAINING_STAGES:
            self._softened += 1
            self._begin(self._softened)
        else:
            self._gave_up = True

    def result(self) -> OptimizeResult:
        result = self._solver.result()
        result.update(nfev=self._nfev + result.nfev, rounds=self._rounds + result.rounds)
        if self._gave_up:
            result.update(success=False, status=int(Status.NO_FINITE_VALUE), message=_NO_AGREEMENT)
        return result

    def _begin(self, stage: int) -> None:
        so_far = self.result()
        self._nfev, self._rounds = so_far.nfev, so_far.rounds
        self.stage, self._solver = stage, self._make_solver(np.array(so_far.x))
