"""Constrained problems with known answers, and a stand-in for a federation that poses them."""

from typing import NamedTuple

import engineering
import numpy as np
from scipy.optimize import NonlinearConstraint

from fedopt.solver.constrained.solver import constrained_solver
from fedopt.solver.parts.constraints import Readings
from fedopt.solver.public_constraints import PublicConstraints


class Case(NamedTuple):
    outcome: object  # x -> the cost, the own equalities and the own inequalities.
    x0: list
    bounds: list
    public: list
    least: float


def _pooled(case):
    def outcome(x):
        whole = case.pooled(x)
        return whole.cost, whole.equalities, whole.inequalities

    totals = [
        NonlinearConstraint(lambda x, name=name: case.pooled(x).totals[name], -np.inf, upper)
        for name, upper in case.totals
    ]
    return Case(outcome, case.start, case.bounds, case.constraints() + totals, case.least)


CASES = {name: _pooled(case) for name, case in engineering.CASES.items()}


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
