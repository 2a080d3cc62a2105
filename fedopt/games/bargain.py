"""Nash bargaining from any start: first into the region where all gain, then to the solution."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from fedopt.games.cooperation import BARGAINING_STAGES
from fedopt.solver.interface import Solver, Status
from fedopt.solver.parts.constraints import Readings
from fedopt.solver.parts.driver import Round, Rounds, Stages, rounds_of
from fedopt.support.arrays import Floats

_NO_AGREEMENT = (
    "No point was found at which every party does better than its disagreement cost. There may "
    "be none; if you know one, start there."
)


class Bargain(Stages):
    """A `Solver` for the sum of the parties' `bargaining_cost` at `stage`.

    It minimises the logarithms as soon as one round of them has a finite value. Until then it
    minimises one softened stage after another, and tries the logarithms again after each.
    """

    def __init__(self, x0: ArrayLike, make_solver: Callable[[Floats], Solver]) -> None:
        self._stage = 0
        self._make_solver = make_solver
        self._solver = make_solver(np.array(x0, dtype=float))
        self._earlier_nfev = 0
        super().__init__(self._run())

    @property
    def stage(self) -> int:
        return self._stage

    @property
    def radius(self) -> float:
        return self._solver.radius

    def _run(self) -> Rounds[bool]:
        """False if it found no allowed point at which all gain."""
        for softened in range(BARGAINING_STAGES):
            if softened:
                self._begin(softened)
                yield from rounds_of(self._solver)
                if self._solver.result().status == Status.INFEASIBLE:
                    return True
                self._begin(0)
            values = yield Round(self._solver.ask())
            self._solver.tell(values)
            if np.isfinite(values.cost if isinstance(values, Readings) else values).any():
                yield from rounds_of(self._solver)
                if not self._is_held_off_the_constraints():
                    return True
        return False

    def _is_held_off_the_constraints(self) -> bool:
        """The logarithms fail where a party loses, which may lie between x and a feasible point."""
        result = self._solver.result()
        return "maxcv" in result and result.status in (Status.INFEASIBLE, Status.STALLED)

    def result(self) -> OptimizeResult:
        result = self._solver.result()
        result.update(nfev=self._earlier_nfev + result.nfev, rounds=self._rounds)
        if self._outcome is False:
            result.update(success=False, status=int(Status.NO_FINITE_VALUE), message=_NO_AGREEMENT)
        return result

    def _begin(self, stage: int) -> None:
        so_far = self.result()
        self._earlier_nfev = so_far.nfev
        self._stage, self._solver = stage, self._make_solver(np.array(so_far.x))
