"""Quadratic models of a cost and its constraints, and one number that ranks points under them."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fedopt.support.arrays import Floats

# Each time that the violation falls to this share of what it was, the penalty may fall to that.
_PROGRESS, _DECAY = 0.9, 0.5


class LocalProblem(NamedTuple):
    """Minimise g·d + ½ d·H·d, while each row's c + J·d + ½ d·C·d is between its limits."""

    gradient: Floats
    hessian: Floats
    values: Floats
    jacobian: Floats
    curvatures: Floats  # One Hessian for each row.
    lower: Floats
    upper: Floats
    # The relative error of each row's slope. Rows that near to parallel are taken as repeats.
    doubts: Floats | float = 1e-7

    @classmethod
    def of_slope(cls, gradient: Floats) -> LocalProblem:
        """A linear cost, and no rows."""
        flat, none = np.zeros((1, len(gradient), len(gradient))), np.zeros(0)
        return cls(gradient, flat[0], none, flat[0, :0], flat[:0], none, none)

    def without_cost(self) -> LocalProblem:
        return self._replace(gradient=0 * self.gradient, hessian=0 * self.hessian)

    def rise(self, step: Floats) -> float:
        return float(step.dot(self.gradient + 0.5 * self.hessian.dot(step)))

    def rows(self, step: Floats) -> Floats:
        rows: Floats = self.values + (self.jacobian + 0.5 * (self.curvatures @ step)).dot(step)
        return rows

    def broken(self) -> Floats:
        """By how much each row is outside its limits, at the zero step."""
        broken: Floats = np.abs(self.values - np.clip(self.values, self.lower, self.upper))
        return broken

    def lagrangian(self, multipliers: Floats) -> Floats:
        """Its Hessian."""
        used = multipliers.nonzero()[0]
        bend = multipliers[used].dot(self.curvatures[used].reshape(-1, self.hessian.size))
        hessian: Floats = self.hessian + bend.reshape(self.hessian.shape)
        return hessian

    def seen_from(self, step: Floats, measured: Floats) -> LocalProblem:
        """The same models around the end of `step`, where the rows proved to be `measured`.

        Its step is the second-order correction.
        """
        return self._replace(
            gradient=self.gradient + self.hessian.dot(step),
            values=measured,
            jacobian=self.jacobian + self.curvatures @ step,
        )

    def row_scales(self, radius: float) -> Floats:
        """About how fast each row changes, so that a violation over its scale is a distance."""
        broken = self.broken()
        bends = np.sqrt(np.einsum("ijk,ijk->i", self.curvatures, self.curvatures))
        scales = np.linalg.norm(self.jacobian, axis=1) + np.sqrt(broken * bends) / 4
        scales += 0.1 * radius * bends
        return np.where(scales > 0, scales, np.where(broken > 0, broken, 1.0))


class Merit(NamedTuple):
    """cost + penalty · ‖violations / scales‖. It compares the points of one round.

    The penalty and the multipliers are on the cost's scale, and `rescaled` follows that to another
    round. Multiplying the cost or a row by a positive number then changes no decision.
    """

    lower: Floats
    upper: Floats
    scales: Floats
    multipliers: Floats  # Positive at an upper limit, and negative at a lower one.
    penalty: float
    mark: float = math.inf  # The violation below which the scales may change and the penalty fall.

    @classmethod
    def of(cls, problem: LocalProblem, radius: float, before: Merit | None = None) -> Merit:
        """Carries on from `before`, whose rows must be the problem's first.

        It changes only as the violation falls, or steps could lead round in circles.
        """
        scales, multipliers = problem.row_scales(radius), np.zeros(len(problem.values))
        merit = cls(problem.lower, problem.upper, scales, multipliers, 0.0)
        if before is not None:
            count = len(before.scales)
            multipliers[:count] = before.multipliers
            if before.violation(problem.values[:count]) > before.mark:
                scales[:count] = before.scales
                return merit._replace(penalty=before.penalty, mark=before.mark)
            merit = merit._replace(penalty=_DECAY * before.penalty)
        return merit._replace(mark=_PROGRESS * float(merit.violation(problem.values)))

    def rescaled(self, factor: float) -> Merit:
        return self._replace(multipliers=factor * self.multipliers, penalty=factor * self.penalty)

    def distances(self, rows: Floats) -> Floats:
        """The signed violations over their scales. `rows` has a column for each point, if many."""
        distances: Floats = (rows.T - np.clip(rows.T, self.lower, self.upper)) / self.scales
        return distances

    def violation(self, rows: Floats) -> Floats:
        violation: Floats = np.sqrt(np.square(self.distances(rows)).sum(axis=-1))
        return violation

    def __call__(self, cost: Floats | float, rows: Floats) -> Floats:
        return cost + self.penalty * self.violation(rows)
