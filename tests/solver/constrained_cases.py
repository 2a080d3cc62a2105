"""Constrained problems with known answers, and a stand-in for a federation that poses them."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint

from fedopt.solver.constrained.solver import constrained_solver
from fedopt.solver.parts.constraints import Readings
from fedopt.solver.public_constraints import PublicConstraints


class Case(NamedTuple):
    outcome: object  # x -> the cost, the own equalities and the own inequalities.
    x0: list
    bounds: list
    public: list
    least: float


def _dispatch(power):
    a, b, c = np.array([[561, 310, 78], [7.92, 7.85, 7.97], [0.001562, 0.00194, 0.00482]])
    return (a + b * power + c * power**2).sum(), [], []


def _emissions(power):
    return power @ (np.array([0.9, 0.5, 0.2]) + np.array([6e-4, 4e-4, 2e-4]) * power)


def _sellar(x):
    z1, z2, w, y1, y2 = x
    a, b = z1**2 + z2 + w - 0.2 * y2, np.sqrt(y1) + z1 + z2
    return z2 + w**2 + a + np.exp(-b), [a - y1, b - y2], [3.16 - a, b - 24]


def _reducer(x):
    b, m, z = x[:3]
    cost = 0.7854 * b * m**2 * (3.3333 * z**2 + 14.9334 * z - 43.0934)
    needs = [27 - b * m**2 * z, 397.5 - b * m**2 * z**2]
    for span, d, t, s, k in zip(
        x[3:5], x[5:], (16.9e6, 157.5e6), (110, 85), (1.5, 1.1), strict=True
    ):
        cost += d**2 * (7.4777 * d + 0.7854 * span - 1.508 * b)
        stress = np.sqrt((745 * span / (m * z)) ** 2 + t)
        needs += [1.93 * span**3 - m * z * d**4, stress - s * d**3, k * d + 1.9 - span]
    return cost, [], needs


_BOX = np.array([(2.6, 0.7, 17, 7.3, 7.3, 2.9, 5), (3.6, 0.8, 28, 8.3, 8.3, 3.9, 5.5)])
CASES = {
    "dispatch": Case(
        _dispatch,
        [300, 200, 100],
        [(150, 600), (100, 400), (50, 200)],
        [LinearConstraint([1, 1, 1], 850, 850), NonlinearConstraint(_emissions, -np.inf, 640)],
        8204.332430,
    ),
    "Sellar": Case(
        _sellar,
        [5, 2, 1, 1, 1],
        [(-10, 10), (0, 10), (0, 10), (0.1, 50), (-10, 50)],
        [],
        3.18339395,
    ),
    "speed reducer": Case(
        _reducer,
        _BOX.mean(axis=0),
        _BOX.T,
        [NonlinearConstraint(lambda x: [x[1] * x[2], x[0] / x[1]], [-np.inf, 5], [40, 12])],
        2994.471066,
    ),
}


def solve(case, seed=None, **options):
    """Inequalities stay dormant until broken. With a seed, every scale and shift is drawn."""
    public, rng = PublicConstraints(case.public, case.x0, case.bounds), np.random.default_rng(seed)
    solver = constrained_solver(public.start, public.constraints, bounds=case.bounds, **options)
    awake, scales = [], 10 ** rng.uniform(-6, 6, (2, 200, 1)) if seed else np.ones((2, 200, 1))
    while not solver.done:
        points = solver.ask()
        cost, equal, unequal = (
            np.array(part).T for part in zip(*map(case.outcome, points), strict=True)
        )
        awake += [row for row in np.flatnonzero((unequal > 0).any(axis=1)) if row not in awake]
        if seed:
            cost = (cost - np.nanmin(cost)) * 10 ** rng.uniform(-3, 3)
        own = equal * scales[0, : len(equal)], unequal[awake] * scales[1, awake]
        solver.tell(Readings(cost, public.levels(points), *own))
    return solver.result()
