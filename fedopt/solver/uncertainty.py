"""Standard errors from the curvature of a negative log-likelihood at its minimum.

Only second differences within one round are used, so each round's shift cancels. Steps are chosen
by how far they raise the loss, which makes them independent of the variables' units.
"""

from __future__ import annotations

from collections.abc import Generator
from typing import TYPE_CHECKING, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fedopt.arrays import Floats
from fedopt.solver.interface import Solver, Status

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

T = TypeVar("T")
Rounds: TypeAlias = Generator[Floats, Floats, T]
"""Yields each round's points, is sent their values, and returns what it found."""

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


class WithStandardErrors:
    """A solver that, once `solver` has converged, measures the Hessian of the summed loss.

    Every round must have scale 1: additive noise is fine, multiplicative noise is not.
    """

    def __init__(self, solver: Solver, lower: ArrayLike, upper: ArrayLike) -> None:
        self._solver = solver
        self._lower = np.asarray(lower, dtype=float)
        self._upper = np.asarray(upper, dtype=float)
        self._measurement: Rounds[None] | None = None
        self._points: Floats | None = None
        self._covariance: Floats | None = None
        self._remark = "No standard errors: the run stopped before they were measured."
        self._rounds = 0
        self._evaluations = 0
        self._start_if_converged()

    @property
    def done(self) -> bool:
        return self._solver.done and self._points is None

    @property
    def radius(self) -> float | None:
        return getattr(self._solver, "radius", None)

    def ask(self) -> Floats:
        return self._solver.ask() if self._points is None else self._points.copy()

    def tell(self, values: Floats) -> None:
        if self._measurement is None or self._points is None:
            self._solver.tell(values)
            self._start_if_converged()
            return
        self._rounds += 1
        self._evaluations += len(self._points) - 1  # The answer itself is not a new point.
        try:
            self._points = self._measurement.send(np.asarray(values, dtype=float))
        except StopIteration:
            self._points = None

    def result(self) -> OptimizeResult:
        inner = self._solver.result()
        size = len(inner.x)
        covariance = np.full((size, size), np.nan) if self._covariance is None else self._covariance
        return type(inner)(
            inner,
            message=f"{inner.message.rstrip('.')}. {self._remark}".strip(),
            nfev=inner.nfev + self._evaluations,
            rounds=inner.rounds + self._rounds,
            covariance=covariance.copy(),
            standard_errors=np.sqrt(np.diag(covariance)),
        )

    def _start_if_converged(self) -> None:
        if self._solver.done and (result := self._solver.result()).status == Status.CONVERGED:
            self._measurement = self._measure(np.array(result.x, dtype=float))
            self._points = next(self._measurement, None)

    def _measure(self, x: Floats) -> Rounds[None]:
        probe = _Probe(x, self._lower, self._upper)
        try:
            steps = yield from probe.axis_steps()
            free = steps > 0
            covariance = yield from probe.covariance(np.diag(steps)[free])
        except _Unavailable as reason:
            self._remark = f"No standard errors: {reason}."
            return
        on_bound = ~free & (self._lower < self._upper)
        covariance[on_bound, :] = covariance[:, on_bound] = np.nan
        self._covariance, self._remark = covariance, ""
        if on_bound.any():
            names = ", ".join(f"x[{index}]" for index in np.flatnonzero(on_bound))
            self._remark = (
                f"No standard error for {names}: on a bound, and held there for the rest."
            )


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
            rise = yield from self._second_differences(np.diag(steps), searching)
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

    def _hessian(self, steps: Floats) -> Rounds[Floats]:
        """s_i' H s_j, from (s_i + s_j)' H (s_i + s_j) and the diagonal: n(n + 1) new points."""
        first, second = np.triu_indices(len(steps))
        upper = np.zeros((len(steps), len(steps)))
        upper[first, second] = yield from self._second_differences(steps, first, second)
        diagonal = np.diag(upper)
        with np.errstate(invalid="ignore"):
            mixed = np.triu(upper - diagonal - diagonal[:, None], 1) / 2
        hessian: Floats = mixed + mixed.T + np.diag(diagonal)
        return hessian

    def _second_differences(
        self, steps: Floats, first: NDArray[np.intp], second: NDArray[np.intp] | None = None
    ) -> Rounds[Floats]:
        """F(x + d) + F(x - d) - 2 F(x), with d one of the steps or the sum of two."""
        second = first if second is None else second
        differences = []
        per_round = (_MOST_POINTS - 1) // 2
        for start in range(0, len(first), per_round):
            i, j = first[start : start + per_round], second[start : start + per_round]
            moves = steps[i] + (i != j)[:, None] * steps[j]
            points = np.clip(
                np.vstack([self.x, self.x + moves, self.x - moves]), self.lower, self.upper
            )
            if len(np.unique(points, axis=0)) < len(points):
                raise _Unavailable("they are too small for floating point. Centre the variables")
            values = yield points
            with np.errstate(invalid="ignore", over="ignore"):
                differences.append((values[1:] - values[0]).reshape(2, -1).sum(axis=0))
        return np.concatenate(differences)
