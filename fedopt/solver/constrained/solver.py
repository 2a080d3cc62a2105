"""Minimisation under constraints, as ask and tell."""

import math
from typing import Any, Protocol

import numpy as np
from scipy.optimize import OptimizeResult

from fedopt.errors import SetupError
from fedopt.solver.arguments import read_start_and_bounds
from fedopt.solver.ask_tell import Minimiser
from fedopt.solver.choosing import choose_options
from fedopt.solver.constrained.full import ConstrainedFullRun
from fedopt.solver.constrained.run import ConstrainedRun
from fedopt.solver.full.pattern import Pattern
from fedopt.solver.options import Options
from fedopt.solver.parts.constraints import Constraints, Readings
from fedopt.solver.parts.method import Method
from fedopt.solver.parts.readout import Readout
from fedopt.support.arrays import Floats

_MOST_WITH_ALL_PAIRS = 88  # Variables, whose stencil fits one round.


class ConstrainedMethod(Method, Protocol):
    """It is sent each round's cost, and finds the constraints in its `Readout`.

    Its `answer` is its centre at any time, and every round holds that.
    """

    @property
    def prices(self) -> Floats | None:
        """Of the linear rows and then the readout's, in the readout's unit; None if unknown."""


class ConstrainedMinimiser(Minimiser):
    """Drives a method that was built on `readout`. `tell` takes `Readings`, or the cost alone."""

    def __init__(
        self,
        options: Options,
        method: ConstrainedMethod,
        constraints: Constraints,
        readout: Readout,
    ) -> None:
        self._constraints, self._readout, self._priced = constraints, readout, method
        self._levels = np.full(readout.level_count, math.nan)  # At the best point.
        with np.errstate(all="ignore"):
            super().__init__(options, method)

    def tell(self, values: Any) -> None:
        self._require_running()
        readings = values if isinstance(values, Readings) else Readings.of_public(np.ravel(values))
        count = len(self._round.points)
        if any(np.shape(part)[-1] != count for part in readings):
            raise SetupError(f"tell() needs one column for each of the {count} rows of ask().")
        with np.errstate(all="ignore"):
            super().tell(self._readout.take(self._round, readings))
        self._follow_centre()

    def result(self) -> OptimizeResult:
        result, constraints, prices = super().result(), self._constraints, self._priced.prices
        result.maxcv = constraints.violation(result.x, self._levels)
        result.prices = np.full(len(constraints.order), math.nan)
        if prices is not None:
            result.prices = prices[constraints.order] * self._readout.unit + 0.0
        return result

    def _record(self, told: Floats) -> None:
        super()._record(told)
        self._follow_centre()

    def _follow_centre(self) -> None:
        """Before the method has a centre: the cheapest of the points that break the least."""
        readout, point = self._readout, self._run.answer
        if np.isnan(readout.table[0]).all():
            return
        if point is None or point not in readout or math.isnan(readout.at(point[None])[0, 0]):
            points = readout.points
            linear = self._constraints.region(points[0], points[0]).excess(self._in_full(points))
            worst = np.hstack((readout.broken(points), linear)).max(axis=1, initial=0.0)
            worst[np.isnan(readout.table[0])] = math.inf
            point = points[np.lexsort((readout.table[0], worst.round(9)))[0]]
        (column,) = readout.columns(point[None])
        self._x, self._fun = point.copy(), float(self._last_values[column])
        self._levels = readout.table[1 : 1 + readout.level_count, column]


def constrained_solver(
    x0: Any,
    constraints: Constraints,
    pattern: Pattern | None = None,
    *,
    bounds: Any = None,
    **given: Any,
) -> ConstrainedMinimiser:
    """For public constraints and the parties' own. The options are those of `DFOp`."""
    start = constraints.start_from(*read_start_and_bounds(x0, bounds))
    if pattern and len(constraints.level_lower) and len(start) <= _MOST_WITH_ALL_PAIRS:
        pattern = pattern._replace(all_pairs=True)  # A public function may use any two variables.
    options, full = choose_options(start, pattern, bounds=bounds, **given)
    readout = Readout(constraints)
    method: ConstrainedMethod = (
        ConstrainedFullRun(options, constraints, readout, full)
        if full
        else ConstrainedRun(options, constraints, readout)
    )
    return ConstrainedMinimiser(options, method, constraints, readout)
