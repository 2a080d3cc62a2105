"""A few Newton steps on measured slopes and curvature. Most of the budget goes to the last four.

They lie so near the answer that its error is their known noise, which gives honest intervals.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult
from scipy.special import chdtri

from fedopt.solver.interface import Status, status_fields
from fedopt.solver.noisy.design import Slope
from fedopt.solver.noisy.gauge import LANES
from fedopt.solver.parts.driver import Driver, Rounds
from fedopt.solver.regression.belief import Belief
from fedopt.solver.regression.probing import Bend, FailedError, Prober, Size
from fedopt.support.arrays import Floats
from fedopt.support.limits import MAX_POINTS_PER_ROUND

MOST_VARIABLES = math.isqrt((MAX_POINTS_PER_ROUND - LANES) // 2)

# Shares of the budget, in their order. The last slope takes what is left.
_LEVEL, _FIRST_BEND, _APPROACH = 0.004, 0.05, 0.02
_BENDS_AND_SLOPES = ((0.1, (0.06, 0.1)), (0.14, (0.18, 1.0)))
_MOST_DRIFT = 0.6
# Clipping may shorten a slope by about this share.
_CLIPPED = 0.1
# In its own noise: the curvature at which an interval has no end, and the least that gets one.
_DOUBT, _LOST = 2.0, 3.3
_MOST_LEVEL_ROUNDS, _MOST_APPROACHES = 16, 8
_MESSAGES = {
    Status.RUNNING: "The run has not ended.",
    Status.CONVERGED: "Converged: what is left is privacy noise, which the intervals include.",
    Status.BUDGET_SPENT: "The privacy budget ran out while the loss was still falling. Narrow "
    "the ranges, or leave out a term that separates the outcomes.",
    Status.BUDGET_TOO_SMALL: "The privacy budget is too small to determine any term. Use a larger "
    "epsilon, fewer terms, narrower ranges or more records.",
    Status.NO_FINITE_VALUE: "The loss had no value at an exact party. Check the ranges.",
}


class _Family(NamedTuple):
    """Residuals start at about `residual`. None exceeds both `floor` and `tail` times their mean.

    A step moves the predictors by at most `stride`, in the root mean square. For each 1 that it
    moves them, the curvature is in doubt by a further share of `drift`.
    """

    residual: float
    floor: float
    tail: float
    stride: float
    drift: float


FAMILIES = {
    "logistic": _Family(0.4, 0.9, 2.1, 3.0, 0.3),
    "poisson": _Family(1.0, 2.5, 5.0, 1.0, 0.7),
    "least-squares": _Family(0.5, 0.0, 3.5, math.inf, 0.0),
}


class PrivateNewton(Driver[Status]):
    """Its result has a `covariance` of sampling and noise together; NaN unless it converges.

    Args:
        rows: imagined rows of the design, whose second moments are the identity.
        x0: where the rate is about 1, for Poisson. Least squares' outcome has a spread of about 1.
        noise: the standard deviation of each value, if one round took the whole budget.
    """

    def __init__(self, x0: Floats, rows: Floats, loss: str, *, noise: float, clip: float) -> None:
        self._x = self._start = x0
        self._loss, self._family = loss, FAMILIES[loss]
        # The means, over the units, of the residuals' sizes and of the losses' second derivatives.
        self._residual = Size(self._family.residual, self._family.residual)
        self._weight = 0.25 if loss == "logistic" else 1.0
        self._constant: Floats = rows.mean(axis=0)  # The step that adds 1 to every predictor.
        self._prober = Prober(rows, noise, clip, is_quadratic=loss == "least-squares")
        self._caution = 1.0
        self._covariance = self._doubtful = np.full((len(x0), len(x0)), np.nan)
        super().__init__(self._run())

    @property
    def share(self) -> float:
        return 0.0 if self.done else self._prober.share

    @property
    def stage(self) -> int:
        return self._prober.stage

    def result(self) -> OptimizeResult:
        """`doubtful` is the part of the covariance that rests on curvature lost in the noise."""
        status = Status.RUNNING if self._outcome is None else self._outcome
        return OptimizeResult(
            x=self._x.copy(),
            fun=math.nan,
            **status_fields(status, _MESSAGES[status]),
            nfev=self._nfev,
            nit=self._rounds,
            rounds=self._rounds,
            covariance=self._covariance,
            doubtful=self._doubtful,
        )

    def _run(self) -> Rounds[Status]:
        try:
            if self._loss == "poisson":
                yield from self._find_the_level()
            bend = yield from self._bend(_FIRST_BEND)
            belief = Belief(bend, (yield from self._slope(_APPROACH)))
            yield from self._approach(belief)
            for bend_share, shares in _BENDS_AND_SLOPES:
                if self._loss == "logistic":  # Its residuals' mean size is twice that.
                    self._weight = self._residual.value / 2
                yield from self._bend(bend_share, belief)
                self._take_care_if_noise_is_slight(belief.bend)
                for share in shares:
                    expected, seen = belief.slope, (yield from self._slope(share))
                    belief.see_slope(seen)
                    self._step(belief)
        except FailedError:
            return Status.NO_FINITE_VALUE
        return self._conclude(belief, expected, seen)

    def _find_the_level(self) -> Rounds[None]:
        """By bisection: a rate may be anything, and Newton's steps on e^x misjudge the way."""
        stride, direction = 1.5, 0.0
        for _ in range(_MOST_LEVEL_ROUNDS):
            seen, _ = yield from self._prober.slope(self._x, self._family.floor, _LEVEL)
            rise, error = seen.along(self._constant)
            if abs(rise) < 2 * error or stride < 0.4:
                break
            stride *= 0.5 if rise * direction > 0 or stride < 1.5 else 1.0
            direction = -math.copysign(1.0, rise)
            self._x = self._x + direction * stride * self._constant
        # It began at a rate of 1. Small counts are mostly 0, and large ones nearly normal.
        self._weight = math.exp(self._constant @ (self._x - self._start))
        residual = min(2 * self._weight, math.sqrt(self._weight) + 0.3 * self._weight)
        self._residual = Size(residual, residual)

    def _approach(self, belief: Belief) -> Rounds[None]:
        """Cheap steps, until they are short or lost in the noise."""
        is_steady = False
        for _ in range(_MOST_APPROACHES):
            seen, residual = belief.slope, self._residual.value
            moved = self._step(belief)
            is_near = self._family.stride < math.inf and moved < 0.2
            if is_steady and (is_near or _is_like_noise(seen, 3 * seen.covariance)):
                break
            belief.see_slope((yield from self._slope(_APPROACH)))
            is_steady = 0.5 < self._residual.value / residual < 2

    def _step(self, belief: Belief) -> float:
        """Returns how far it moves the predictors, in the root mean square."""
        bend = belief.bend
        step = -bend.inverse @ belief.slope.gradient
        length = math.sqrt(step @ bend.hessian @ step / self._total_weight(bend))
        if length > self._family.stride:
            step, length = step * self._family.stride / length, self._family.stride
        belief.move(step, min(self._family.drift * length, _MOST_DRIFT), self._growth(bend, step))
        self._x = belief.x
        self._residual = self._residual.loosened(0.3 * self._weight * length)
        return length

    def _growth(self, bend: Bend, step: Floats) -> float:
        """Of the curvature over a step, by the mean predictor of the rows that have most of it."""
        if not self._family.drift or self._constant @ self._constant < 0.9:
            return 1.0
        mean = bend.hessian @ self._constant / self._total_weight(bend)
        level = mean @ (self._x - self._start + step / 2)
        return math.exp((mean @ step) * (1.0 if self._loss == "poisson" else -math.tanh(level / 2)))

    def _slope(self, share: float) -> Rounds[Slope]:
        seen, residual = yield from self._prober.slope(self._x, self._largest_residual(), share)
        if self._prober.gauge.is_overloaded:
            self._residual, clipped = Size(residual.value, residual.value), 1.0
        else:
            self._residual, clipped = self._residual.combined(residual), _CLIPPED
        # Only what stands out from the noise can have been shortened.
        gradient = seen.gradient
        real = max(1 - len(gradient) / _chi_squared(seen, seen.covariance), 0.0)
        shortened = clipped**2 * real * np.outer(gradient, gradient)
        return seen._replace(covariance=seen.covariance + shortened)

    def _largest_residual(self) -> float:
        return self._caution * max(self._family.floor, self._family.tail * self._residual.value)

    def _bend(self, share: float, belief: Belief | None = None) -> Rounds[Bend]:
        weight = self._weight
        largest = {"least-squares": weight, "logistic": min(3 * weight, max(weight, 0.25))}
        bend = yield from self._prober.curvature(
            self._x, largest.get(self._loss, 2 * weight), share
        )
        if belief:
            belief.see_bend(bend)
            bend = belief.bend
        self._prober.follow(bend.hessian / self._total_weight(bend))
        if units := self._prober.gauge.units():
            self._weight = self._total_weight(bend) / units
        return bend

    def _total_weight(self, bend: Bend) -> float:
        """Without an intercept, the imagined rows' mean must serve."""
        hessian = bend.hessian
        if self._constant @ self._constant < 0.9:
            return float(np.trace(hessian)) / len(hessian)
        return float(self._constant @ hessian @ self._constant)

    def _variance(self) -> float:
        """Of a residual, over the likelihood's: least squares' σ², as for normal errors."""
        return 1.7 * math.hypot(*self._residual) ** 2 if self._loss == "least-squares" else 1.0

    def _take_care_if_noise_is_slight(self, bend: Bend) -> None:
        """Then a little more of it is worth less clipping."""
        left = self._prober.unspent
        noise = self._prober.slope_variance(bend.inverse, self._largest_residual(), left)
        self._caution = min(max(math.sqrt(0.3 * len(self._x) * self._variance() / noise), 1), 3)

    def _conclude(self, belief: Belief, expected: Slope, last: Slope) -> Status:
        bend, slope = belief.bend, belief.slope
        inverse, back = bend.inverse, np.linalg.inv(bend.axes)
        noise = slope.covariance + np.outer(slope.gradient, slope.gradient)
        # The Hessian's own noise acts on the variances themselves.
        likely = np.maximum(bend.values, 1.2 * _DOUBT * bend.noise)
        factors = np.maximum(bend.held / likely, 1) / (1 - (_DOUBT * bend.noise / likely) ** 2)
        widened = bend.axes.T * factors @ back.T
        covariance = self._variance() * inverse + inverse @ noise @ inverse
        covariance = widened @ covariance @ widened.T
        if (bend.values < bend.held).mean() > 0.5 or not self._prober.gauge.is_readable:
            return Status.BUDGET_TOO_SMALL
        slack = expected.covariance + last.covariance + self._variance() * bend.hessian
        if not _is_like_noise(last, 2 * slack):
            return Status.BUDGET_SPENT
        lost = bend.axes.T * (bend.values < _LOST * bend.noise) @ back.T
        self._covariance, self._doubtful = covariance, lost @ covariance @ lost.T
        return Status.CONVERGED


def _chi_squared(seen: Slope, covariance: Floats) -> float:
    return float(seen.gradient @ np.linalg.solve(covariance, seen.gradient))


def _is_like_noise(seen: Slope, covariance: Floats) -> bool:
    return bool(_chi_squared(seen, covariance) < chdtri(len(seen.x), 1e-3))
