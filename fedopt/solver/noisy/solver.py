"""The solver for answers with record-level noise. It also plans how the budget is spent."""

import math
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from fedopt.errors import SetupError
from fedopt.solver.arguments import read_start_and_bounds
from fedopt.solver.interface import Status, status_fields
from fedopt.solver.noisy.limits import Limits
from fedopt.solver.noisy.plan import Plan
from fedopt.solver.noisy.search import Search
from fedopt.solver.options import DEFAULT_RHOBEG, Options, read_options
from fedopt.solver.parts.constraints import Constraints
from fedopt.solver.parts.driver import Driver
from fedopt.solver.parts.verdict import listed
from fedopt.support.arrays import Floats

_MESSAGES = {
    Status.RUNNING: "The run has not ended.",
    Status.CONVERGED: "x is a minimum to within the privacy noise.",
    Status.BUDGET_SPENT: "The privacy budget ran out while the loss was still falling. "
    "Start nearer to the minimum, or give scale.",
    Status.BUDGET_TOO_SMALL: "The privacy budget is too small to learn anything: no slope stood "
    "out from the noise, so x is x0. Use a larger epsilon, a smaller clip or more records.",
    Status.STALLED: "x may be far from a minimum: the budget ran out before the search had learnt "
    "how the loss curves along {}. Centre each column of the data, and give each variable a scale "
    "of about 1 over its column's spread.",
    Status.MAXFEV: "maxfev allows too few rounds to reach a minimum. Raise it.",
    Status.NO_FINITE_VALUE: "The objective failed at or around x0. Start where it has a value.",
}
_ROUGH = (
    "x is only a rough answer: the privacy noise is so large that much of the possible gain may be "
    "left. Use a larger epsilon, more records or fewer variables."
)
# Beyond this a value cannot be squared and weighted without overflow.
_LARGEST_VALUE = 1e60


class NoiseAware(Driver[Status]):
    """An ask/tell solver for a sum with Gaussian noise on every value.

    Args:
        noise: The standard deviation of each value, if one round took the run's whole budget.
        clip: The least clip among the parties.
        constraints: Linear ones alone.
    """

    def __init__(
        self,
        x0: Any,
        *,
        noise: float,
        clip: float,
        bounds: Any = None,
        constraints: Constraints | None = None,
        rhobeg: float | None = None,
        maxfev: int | None = None,
        scale: Any = None,
    ) -> None:
        if not (0 < noise < math.inf and 0 < clip < math.inf):
            raise SetupError(f"noise and clip must be positive, not {noise!r} and {clip!r}.")
        start, lower, upper = read_start_and_bounds(x0, bounds)
        self._constraints = constraints = constraints or Constraints.none(len(start))
        x0 = constraints.start_from(start, lower, upper)
        options = read_options(x0, bounds=bounds, rhobeg=rhobeg, maxfev=maxfev, scale=scale)
        start = options.x0[options.free]
        limits = Limits(
            constraints.free_region(options), constraints.keep_feasible, _scales(options)
        )
        self._numbers = np.flatnonzero(options.free)
        self._plan = Plan(len(start), options.maxfev)
        self._search = Search(start, limits, self._plan, noise, clip)
        super().__init__(self._search.run(), options.x0, options.free)

    @property
    def share(self) -> float:
        return 0.0 if self.done else self._plan.share

    def _take(self, told: Floats) -> None:
        self._advance(np.where(np.abs(told) < _LARGEST_VALUE, told, np.nan))

    def result(self) -> OptimizeResult:
        status = Status.RUNNING if self._outcome is None else self._outcome
        message = _ROUGH if self._search.is_rough else _MESSAGES[status]
        result = OptimizeResult(
            x=self._in_full(self._search.best),
            fun=math.nan,
            **status_fields(status, message.format(listed(self._numbers[self._search.doubted]))),
            nfev=self._plan.nfev,
            nit=self._plan.rounds,
            rounds=self._plan.rounds,
        )
        if len(self._constraints.matrix):
            result.maxcv = self._constraints.violation(result.x, np.zeros(0))
            result.prices = self._search.prices + 0.0
        return result


def _scales(options: Options) -> Floats:
    """A small entry of x0 is more often a weak effect than a small unit, so it sets no scale."""
    if not options.sizes_are_guessed:
        return options.first_steps
    least = np.minimum(DEFAULT_RHOBEG, 0.4 * options.upper - 0.4 * options.lower)
    return np.maximum(options.first_steps, least)
