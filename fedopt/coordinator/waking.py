"""Changes solver when the first of the parties' own constraints wakes.

Until then the coordinator cannot tell that there are any, so the run is the one without them.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import OptimizeResult

from fedopt.solver.interface import Solver
from fedopt.solver.parts.constraints import Readings
from fedopt.support.arrays import Floats


class UntilWoken(Solver):
    """`constrained(x, spent)` makes the next solver, when `spent` points have been evaluated."""

    def __init__(self, free: Solver, constrained: Callable[[Floats, int], Solver]) -> None:
        self._solver = free
        self._constrained: Callable[[Floats, int], Solver] | None = constrained

    @property
    def done(self) -> bool:
        return self._solver.done

    @property
    def radius(self) -> float:
        return self._solver.radius

    def ask(self) -> Floats:
        return self._solver.ask()

    def tell(self, values: Floats | Readings) -> None:
        if self._constrained and isinstance(values, Readings):
            asked, so_far, make = self._solver.ask(), self._solver.result(), self._constrained
            # No point so far broke anything, so the best of them is a feasible start.
            heir, self._constrained = None if so_far.nfev else make(so_far.x, 0), None
            if heir is None or not np.array_equal(asked, heir.ask()):
                self._solver = make(so_far.x, so_far.nfev + len(asked))
                return
            self._solver = heir  # It begins with this very round.
        self._solver.tell(values)

    def result(self) -> OptimizeResult:
        return self._solver.result()
