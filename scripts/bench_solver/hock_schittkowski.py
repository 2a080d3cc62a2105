"""The constrained Hock–Schittkowski problems with up to 15 variables, from S2MPJ, as typed."""

import functools
from dataclasses import dataclass

import cutest
import numpy as np
from problem import Problem
from scipy.optimize import LinearConstraint, NonlinearConstraint

_ABSENT = {25, 38, 45, 58, 82, 94, 110, 115}  # They have bounds alone, or S2MPJ lacks them.
NUMBERS = [number for number in range(6, 119) if number not in _ABSENT]
# The solver's constants were chosen without running these.
HELD_OUT = NUMBERS[1::3]


@dataclass(frozen=True)
class ConstrainedProblem(Problem):
    linear: LinearConstraint | None = None
    nonlinear: NonlinearConstraint | None = None

    def violation(self, x, levels):
        """`levels` are the nonlinear constraints' values at x."""
        parts = [(x, self.lower, self.upper)]
        if self.linear:
            parts.append((self.linear.A @ x, self.linear.lb, self.linear.ub))
        if self.nonlinear:
            parts.append((levels, self.nonlinear.lb, self.nonlinear.ub))
        values, lower, upper = map(np.concatenate, zip(*parts, strict=True))
        return float(np.maximum(lower - values, values - upper).max(initial=0.0))


@functools.cache
def load(number):
    native = cutest.native_problem(f"HS{number}")
    box = cutest.load(f"HS{number}", bounded=True) if number != 8 else None
    groups = np.array(native.congrps, dtype=int)
    lower = np.where(native.clower <= -1e20, -np.inf, native.clower).ravel()
    upper = np.where(native.cupper >= 1e20, np.inf, native.cupper).ravel()
    probe = native.x0.ravel() + np.linspace(0.01, 0.02, native.n)
    np.testing.assert_allclose(
        cutest.group_values(native, groups)(probe), native.cx(probe).ravel(), rtol=1e-9
    )
    is_linear = np.isin(np.arange(len(groups)), getattr(native, "lincons", []))
    linear = nonlinear = None
    if is_linear.any():
        rows = cutest.group_values(native, groups[is_linear])
        origin = np.array(rows(np.zeros(native.n)))
        matrix = native.cJx(probe)[1].toarray()[is_linear]
        np.testing.assert_allclose(matrix @ probe + origin, rows(probe), rtol=1e-9, atol=1e-9)
        linear = LinearConstraint(matrix, lower[is_linear] - origin, upper[is_linear] - origin)
    if not is_linear.all():
        rest = cutest.group_values(native, groups[~is_linear])
        nonlinear = NonlinearConstraint(rest, lower[~is_linear], upper[~is_linear])
    endless = np.full(native.n, np.inf)
    fun, sides = (box.fun, (box.lower, box.upper)) if box else (lambda x: -1.0, (-endless, endless))
    x0 = np.clip(native.x0.ravel().astype(float), *sides)
    return ConstrainedProblem(f"HS{number}", fun, x0, *sides, linear=linear, nonlinear=nonlinear)
