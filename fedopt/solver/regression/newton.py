"""A few Newton steps on measured slopes and curvature. Most of the budget goes to the last four.

They lie so near the answer that its error is their known noise, which gives honest intervals.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult
from scipy.special import chdtri

from fedopt.solver.interface import Status
from fedopt.solver.noisy.design import Slope
from fedopt.solver.noisy.gauge import LANES
from fedopt.solver.parts.driver import Driver, Rounds
from fedopt.solver.regression.probing import Bend, FailedError, Prober
from fedopt.support.arrays import Floats
from fedopt.support.limits import MAX_POINTS_PER_ROUND

MOST_VARIABLES = math.isqrt((MAX_POINTS_PER_ROUND - LANES) // 2)

# Shares of the budget, in their order. The last slope takes what is left.
_LEVEL, _FIRST_BEND, _APPROACH, _BEND = 0.004, 0.04, 0.02, 0.22
_LAST_SLOPES = (0.06, 0.1, 0.16, 1.0)
# Over a step, the curvature changes by about this share.
_DRIFT = 0.1
_BOLDER = 1.5
_MOST_LEVEL_ROUNDS, _MOST_APPROACHES = 16, 8
_MESSAGES = {
    Status.RUNNING: "The run has not ended.",
    Status.CONVERGED: "Converged to within the privacy noise, which the intervals include.",
    Status.BUDGET_SPENT: "The privacy budget ran out while the loss was still falling. Narrow "
    "the ranges, or leave out a term that separates the outcomes.",
    Status.BUDGET_TOO_SMALL: "The privacy budget is too small to determine any term. Use a larger "
    "epsilon, fewer terms, narrower ranges or more records.",
    Status.NO_FINITE_VALUE: "The loss had no value at an exact party. Check the ranges.",
}


class _Family(NamedTuple):
    """A residual is at most the larger of `floor`, and `tail` times their mean size.

    A step moves the predictors by at most `stride`, in the root mean square.
    """

    floor: float
    tail: float
    stride: float


FAMILIES = {
    "logistic": _Family(0.8, 1.9, 3.0),
    "poisson": _Family(2.5, 5.0, 1.0),
    "least-squares": _Family(0.0, 3.5, math.inf),
}


class PrivateNewton(Driver[Status]):
    """Its result has a `covariance` of sampling and noise together, with NaN where it is unknown.

    Args:
        rows: imagined rows of the design, whose second moments are the identity.
        residual: a guess at the mean size of the residuals at x0.
        noise: the standard deviation of each value, if one round took the whole budget.
    """

    def __init__(
        self, x0: Floats, rows: Floats, loss: str, *, residual: float, noise: float, clip: float
    ) -> None:
        self._x, self._loss, self._family, self._residual = x0, loss, FAMILIES[loss], residual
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
            success=status is Status.CONVERGED,
            status=int(status),
            message=_MESSAGES[status],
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
            bend = yield from self._bend(_FIRST_BEND, self._guessed_weight())
            yield from self._approach(bend)
            bend = yield from self._bend(_BEND, self._mean_weight(bend), _BOLDER)
            self._take_care_if_noise_is_slight(bend)
            seen: list[Slope] = []
            for share in _LAST_SLOPES:
                seen.append((yield from self._slope(share)))
                pooled = _pooled(seen, bend)
                self._step(bend.inverse, pooled)
        except FailedError:
            return Status.NO_FINITE_VALUE
        return self._conclude(bend, seen, pooled)

    def _find_the_level(self) -> Rounds[None]:
        """A rate may be anything, and Newton's steps on e^x are too short or far too long."""
        stride, direction = 1.5, 0.0
        for _ in range(_MOST_LEVEL_ROUNDS):
            rise, error = (yield from self._slope(_LEVEL)).along(self._constant)
            is_level = abs(rise) < max(0.25 * self._residual * self._prober.gauge.units(), error)
            if is_level and not self._prober.gauge.is_overloaded:
                break
            stride *= 0.5 if rise * direction > 0 or stride < 1.5 else 1.0
            direction = -math.copysign(1.0, rise)
            self._x = self._x + direction * stride * self._constant

    def _approach(self, bend: Bend) -> Rounds[None]:
        """Cheap steps. The change in slope along each corrects the curvature's size."""
        inverse, hessian, before = bend.inverse, bend.hessian, None
        stiffness = 1.0
        for _ in range(_MOST_APPROACHES):
            residual, seen = self._residual, (yield from self._slope(_APPROACH))
            if before is not None and self._loss != "least-squares":
                step = seen.x - before.x
                (now, error), (then, _) = seen.along(step), before.along(step)
                if abs(now) > 3 * error:
                    wanted = (now - then) / float(step @ hessian @ step)
                    stiffness = min(max(wanted, stiffness / 2), 3 * stiffness)
            self._step(inverse / stiffness, seen)
            before, moved = seen, float(np.linalg.norm(self._x - seen.x))
            is_near = self._family.stride < math.inf and moved < 0.2
            is_steady = 0.5 < self._residual / residual < 2
            if is_steady and (is_near or _is_like_noise(seen, 3 * seen.covariance)):
                break

    def _step(self, inverse: Floats, seen: Slope) -> None:
        step = -inverse @ seen.gradient
        self._x = self._x + step / max(float(np.linalg.norm(step)) / self._family.stride, 1.0)

    def _slope(self, share: float) -> Rounds[Slope]:
        seen, residual = yield from self._prober.slope(self._x, self._largest_residual(), share)
        self._residual = residual or self._residual
        return seen

    def _largest_residual(self) -> float:
        return self._caution * max(self._family.floor, self._family.tail * self._residual)

    def _bend(self, share: float, weight: float, boldness: float = 1.0) -> Rounds[Bend]:
        """`weight` is the mean, over the units, of their losses' second derivatives."""
        largest = {"least-squares": weight, "logistic": min(3 * weight, max(weight, 0.25))}
        bend = yield from self._prober.curvature(
            self._x, largest.get(self._loss, 2 * weight) / boldness, share
        )
        self._prober.follow(bend.hessian / self._total_weight(bend))
        return bend

    def _guessed_weight(self) -> float:
        if self._loss == "poisson":  # Where counts are small; and where they are nearly normal.
            return max(self._residual / 2, math.pi / 2 * self._residual**2)
        return 0.25 if self._loss == "logistic" else 1.0

    def _mean_weight(self, bend: Bend) -> float:
        units = self._prober.gauge.units()
        if self._loss == "logistic":
            return max(self._residual / 2, 1e-3)
        return self._total_weight(bend) / units if units else self._guessed_weight()

    def _total_weight(self, bend: Bend) -> float:
        """Without an intercept, the imagined rows' mean must serve."""
        hessian = bend.hessian
        if self._constant @ self._constant < 0.9:
            return float(np.trace(hessian)) / len(hessian)
        return float(self._constant @ hessian @ self._constant)

    def _variance(self) -> float:
        """Of a residual, over the likelihood's: least squares' σ², as for normal errors."""
        return 1.7 * self._residual**2 if self._loss == "least-squares" else 1.0

    def _take_care_if_noise_is_slight(self, bend: Bend) -> None:
        """Then a little more of it is worth less clipping."""
        left = self._prober.unspent
        noise = self._prober.slope_variance(bend.inverse, self._largest_residual(), left)
        self._caution = min(max(math.sqrt(0.3 * len(self._x) * self._variance() / noise), 1), 3)

    def _conclude(self, bend: Bend, seen: list[Slope], pooled: Slope) -> Status:
        inverse, back = bend.inverse, np.linalg.inv(bend.axes)
        # The Hessian's own noise acts on the last step, and on the variances themselves.
        noise = pooled.covariance + _missed(bend, self._x - pooled.x)
        doubts = bend.noise / np.maximum(bend.values, bend.noise)
        widened = bend.axes.T * np.sqrt(1 + 3 * doubts**2) @ back.T
        covariance = self._variance() * inverse + inverse @ noise @ inverse
        covariance = widened @ covariance @ widened.T
        is_lost = bend.values < 0.5 * bend.noise
        if (bend.values < bend.held).mean() > 0.5 or not self._prober.gauge.is_readable:
            return Status.BUDGET_TOO_SMALL
        slack = seen[-2].covariance + seen[-1].covariance + self._variance() * bend.hessian
        if not _is_like_noise(seen[-1], 2 * slack):
            return Status.BUDGET_SPENT
        lost = bend.axes.T * is_lost @ back.T
        self._covariance, self._doubtful = covariance, lost @ covariance @ lost.T
        return Status.CONVERGED


def _pooled(seen: list[Slope], bend: Bend) -> Slope:
    """The slope where the last one was measured, from them all."""
    x = seen[-1].x
    weights = [np.linalg.inv(each.covariance + _missed(bend, x - each.x)) for each in seen]
    moved = [each.gradient + bend.hessian @ (x - each.x) for each in seen]
    covariance = np.linalg.inv(np.sum(weights, axis=0))
    return Slope(x, covariance @ np.einsum("kij,kj->i", weights, moved), covariance)


def _missed(bend: Bend, step: Floats) -> Floats:
    """The covariance of the error in the Hessian times a step."""
    back, change = np.linalg.inv(bend.axes), bend.hessian @ step
    by_noise = bend.noise**2 * np.sum((step @ back) ** 2) * back @ back.T
    missed: Floats = by_noise + _DRIFT**2 * np.outer(change, change)
    return missed


def _is_like_noise(seen: Slope, covariance: Floats) -> bool:
    squared = seen.gradient @ np.linalg.solve(covariance, seen.gradient)
    return bool(squared < chdtri(len(seen.x), 1e-3))
