"""The solver for answers with record-level noise. It also plans how the budget is spent."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from fedopt.arrays import Floats
from fedopt.errors import SetupError
from fedopt.solver.box import with_fixed_variables
from fedopt.solver.interface import Status
from fedopt.solver.noisy.design import Box
from fedopt.solver.noisy.plan import Plan
from fedopt.solver.noisy.search import Search
from fedopt.solver.options import DEFAULT_RHOBEG, Options, read_options

_MESSAGES = {
    Status.RUNNING: "The run has not ended.",
    Status.CONVERGED: "x is a minimum to within the privacy noise.",
    Status.BUDGET_SPENT: "The privacy budget ran out while the loss was still falling. "
    "Start nearer to the minimum, or give scale.",
    Status.BUDGET_TOO_SMALL: "The privacy budget is too small to learn anything: no slope stood "
    "out from the noise, so x is x0. Use a larger epsilon, a smaller clip or more records.",
    Status.MAXFEV: "maxfev allows too few rounds to reach a minimum. Raise it.",
    Status.NO_FINITE_VALUE: "The objective failed at or around x0. Start where it has a value.",
}
# Beyond this a value cannot be squared and weighted without overflow.
_LARGEST_VALUE = 1e60


class NoiseAware:
    """An ask/tell solver for a sum with Gaussian noise on every value.

    Args:
        noise: The standard deviation of each value, if one round took the run's whole budget.
        clip: The least clip among the parties.
    """

    def __init__(
        self,
        x0: Any,
        *,
        noise: float,
        clip: float,
        bounds: Any = None,
        rhobeg: float | None = None,
        maxfev: int | None = None,
        scale: Any = None,
    ) -> None:
        if not (0 < noise < math.inf and 0 < clip < math.inf):
            raise SetupError(f"noise and clip must be positive, not {noise!r} and {clip!r}.")
        options = read_options(x0, bounds=bounds, rhobeg=rhobeg, maxfev=maxfev, scale=scale)
        self._x0, self._free = options.x0, options.free
        start, box = options.x0[options.free], Box(options.lower, options.upper)
        self._plan = Plan(len(start), options.maxfev)
        self._search = Search(start, _scales(options), box, self._plan, noise, clip)
        self._rounds = self._search.run()
        self._status = Status.RUNNING
        self._advance(None)

    @property
    def done(self) -> bool:
        return self._status is not Status.RUNNING

    @property
    def share(self) -> float:
        """The part of the run's budget that the present `ask()` spends."""
        return 0.0 if self.done else self._plan.share

    def ask(self) -> Floats:
        self._require_running()
        return with_fixed_variables(self._points, self._x0, self._free)

    def tell(self, values: Floats) -> None:
        self._require_running()
        told = np.asarray(values, dtype=float)
        if told.shape != (len(self._points),):
            raise SetupError(f"tell needs {len(self._points)} values, one for each point asked.")
        self._advance(np.where(np.abs(told) < _LARGEST_VALUE, told, np.nan))

    def result(self) -> OptimizeResult:
        return OptimizeResult(
            x=with_fixed_variables(self._search.best, self._x0, self._free),
            fun=math.nan,
            success=self._status is Status.CONVERGED,
            status=int(self._status),
            message=_MESSAGES[self._status],
            nfev=self._plan.nfev,
            nit=self._plan.rounds,
            rounds=self._plan.rounds,
        )

    def _advance(self, values: Floats | None) -> None:
        try:
            self._points = next(self._rounds) if values is None else self._rounds.send(values)
        except StopIteration as end:
            self._status = end.value

    def _require_running(self) -> None:
        if self.done:
            raise SetupError("the run has ended. Check `done` first, then call result().")


def _scales(options: Options) -> Floats:
    """A small entry of x0 is more often a weak effect than a small unit, so it sets no scale."""
    if not options.sizes_are_guessed:
        return options.first_steps
    least = np.minimum(DEFAULT_RHOBEG, 0.4 * options.upper - 0.4 * options.lower)
    return np.maximum(options.first_steps, least)
