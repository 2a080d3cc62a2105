"""Standard errors from the curvature of a negative log-likelihood at its minimum.

Only second differences within one round are used, so each round's shift cancels. Steps are chosen
by how far they raise the loss, which makes them independent of the variables' units.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from fedopt.solver.interface import Solver, Status
from fedopt.solver.parts.driver import Driver, Round, Rounds, rounds_of
from fedopt.solver.parts.stencil import Stencil, pairs_of
from fedopt.support.arrays import Floats

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult


_MOST_POINTS = 2000
_MOST_SEARCH_ROUNDS = 12
# The second difference that each pass aims at; 1e-2 is a tenth of a standard error. The last two
# are for a loss that has few digits, or small kinks.
_RISES = (1e-2, 1e-3, 1e-2, 1e-1, 2e-1)
# Two passes must agree this well on the variance in every direction.
_AGREEMENT = 2e-2
# A bound is active if the loss cannot rise by this much between it and the answer.
_LEAST_RISE = 1e-6
# One pass stretches a direction by at most the root of this; its square counts as singular.
_MOST_STRETCH = 1e6

_STOPPED = "No standard errors: the run stopped before they were measured."
_NOT_DEFINITE = (
    "the Hessian is not positive definite. The data may not determine every variable: look for "
    "one that has no effect or repeats others"
)
_NOT_SMOOTH = (
    "the curvature changes with the step. The loss must be a smooth negative log-likelihood, "
    "computed to many digits, that determines every variable; least squares needs its sigma"
)


class _Unavailable(Exception):
    """Why there are no standard errors."""


class WithStandardErrors(Driver[str]):
    """A solver that, once `solver` has converged, measures the Hessian of the summed loss.

    Every round must have scale 1: additive noise is fine, multiplicative noise is not.
    """

    def __init__(self, solver: Solver, lower: ArrayLike, upper: ArrayLike) -> None:
        self._solver = solver
        self._lower = np.asarray(lower, dtype=float)
        self._upper = np.asarray(upper, dtype=float)
        self._covariance = np.full((len(self._lower),) * 2, np.nan)
        super().__init__(self._run())

    @property
    def radius(self) -> float:
        return self._solver.radius

    def result(self) -> OptimizeResult:
        inner = self._solver.result()
        remark = _STOPPED if self._outcome is None else self._outcome
        return type(inner)(
            inner,
            message=f"{inner.message.rstrip('.')}. {remark}".strip(),
            nfev=inner.nfev + self._nfev,
            rounds=self._rounds,
            covariance=self._covariance.copy(),
            standard_errors=np.sqrt(np.diag(self._covariance)),
        )

    def _run(self) -> Rounds[str]:
        """Returns a remark on the standard errors."""
        yield from rounds_of(self._solver)
        result = self._solver.result()
        if result.status != Status.CONVERGED:
            return _STOPPED
        return (yield from self._measure(np.array(result.x, dtype=float)))

    def _measure(self, x: Floats) -> Rounds[str]:
        probe = _Probe(x, self._lower, self._upper)
        try:
            steps = yield from probe.axis_steps()
            free = steps > 0
            covariance = yield from probe.covariance(np.diag(steps)[free])
        except _Unavailable as reason:
            return f"No standard errors: {reason}."
        on_bound = ~free & (self._lower < self._upper)
        covariance[on_bound, :] = covariance[:, on_bound] = np.nan
        self._covariance = covariance
        names = ", ".join(f"x[{index}]" for index in np.flatnonzero(on_bound))
        return names and f"No standard error for {names}: on a bound, and held there for the rest."


class _Probe:
    """Second differences around x, inside the box."""

    def __init__(self, x: Floats, lower: Floats, upper: Floats) -> None:
        self.x, self.lower, self.upper = x, lower, upper
        # Half the way to the nearer bound, because a point may be two steps from x.
        self.room: Floats = np.minimum(x - lower, upper - x) / 2

    def axis_steps(self) -> Rounds[Floats]:
        """For each variable, a step that raises the loss by about the first rise; 0 on a bound."""
        least = np.maximum(1e3 * np.spacing(np.abs(self.x)), 1e-100)
        first = np.maximum(1e-2 * np.abs(self.x), 1e-6)
        steps = np.where(self.room > least, np.minimum(first, self.room), 0.0)
        searching = np.flatnonzero(steps)
        for _ in range(_MOST_SEARCH_ROUNDS):
            if not searching.size:
                break
            rise = np.diag((yield from self._hessian(np.diag(steps)[searching], mixed=False)))
            tried, room = steps[searching], self.room[searching]
            factor = np.sqrt(_RISES[0] / np.maximum(np.abs(rise), 1e-8 * _RISES[0]))
            factor = np.where(np.isfinite(rise), np.maximum(factor, 1e-3), 0.1)
            cramped = (tried == room) & (factor > 1)
            on_bound = cramped & (np.abs(rise) < _LEAST_RISE) & (room < first[searching])
            steps[searching] = np.clip(tried * factor, least[searching], room) * ~on_bound
            if (cramped & ~on_bound & (rise <= 0)).any():
                raise _Unavailable(_NOT_DEFINITE)
            settled = cramped | ((factor > 0.5) & (factor < 2))
            if (~settled & (steps[searching] > 1e12 * np.maximum(first[searching], 1))).any():
                raise _Unavailable(_NOT_DEFINITE)
            searching = searching[~settled]
        if searching.size:
            raise _Unavailable(_NOT_SMOOTH)
        return steps

    def covariance(self, steps: Floats) -> Rounds[Floats]:
        """The inverse Hessian on the span of `steps`, which are rows.

        Each pass steps along the last one's principal axes, where the Hessian is near the identity
        and inverting it magnifies no error. A result counts only if two step sizes agree on it.
        """
        if not len(steps):
            return np.zeros((len(self.x), len(self.x)))
        units = np.abs(steps).max(axis=1)
        free = steps.any(axis=0)
        axes = steps / np.sqrt(_RISES[0])
        expected: Floats | None = None
        for rise in _RISES:
            with np.errstate(divide="ignore"):
                reach = (self.room[free] / np.abs(axes[:, free])).min(axis=1)
            lengths = np.minimum(np.sqrt(rise), reach)
            hessian = yield from self._hessian(axes * lengths[:, None])
            if not np.isfinite(hessian).all():
                raise _Unavailable("the objective failed at a point near the answer")
            hessian /= np.outer(lengths, lengths)
            curvatures, rotation = np.linalg.eigh(hessian)
            sizes = np.maximum(np.abs(curvatures), np.abs(curvatures).max() / _MOST_STRETCH)
            if not sizes.all():
                raise _Unavailable(_NOT_DEFINITE)
            axes = (rotation / np.sqrt(sizes)).T @ axes
            agrees = expected is not None and np.linalg.norm(hessian - expected, 2) < _AGREEMENT
            singular = np.linalg.cond(axes[:, free] / units) > _MOST_STRETCH
            if singular or (agrees and curvatures[0] <= 0):
                raise _Unavailable(_NOT_DEFINITE)
            if agrees:
                covariance: Floats = axes.T @ axes
                return covariance
            expected = np.diag(np.where(curvatures < 0, -1.0, 1.0))
        raise _Unavailable(_NOT_SMOOTH)

    def _hessian(self, steps: Floats, *, mixed: bool = True) -> Rounds[Floats]:
        """s_i' H s_j for the rows s of `steps`, from n(n + 1) new points; or its diagonal alone."""
        pairs = pairs_of(np.full((len(steps), len(steps)), mixed))
        stencil = Stencil(steps, np.full(len(steps), -1.0), pairs, mirrored=True)
        offsets, rises = stencil.offsets(), []
        for start in range(0, len(offsets), _MOST_POINTS - 1):
            points = np.vstack([self.x, self.x + offsets[start : start + _MOST_POINTS - 1]])
            points = np.clip(points, self.lower, self.upper)
            if len(np.unique(points, axis=0)) < len(points):
                raise _Unavailable("they are too small for floating point. Centre the variables")
            values = yield Round(points, np.zeros(1, dtype=np.intp))
            with np.errstate(invalid="ignore", over="ignore"):
                rises.append(values[1:] - values[0])
        with np.errstate(invalid="ignore", over="ignore"):
            return stencil.fit(np.concatenate(rises))[1]
