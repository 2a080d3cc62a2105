"""Steps onto the constraints, and the test of whether they hold."""

import numpy as np

from fedopt.solver.constrained.fit import Fit
from fedopt.solver.parts.constrained_step import constrained_step
from fedopt.solver.parts.driver import Rounds
from fedopt.solver.parts.merit import LocalProblem
from fedopt.support.arrays import Floats

MOST_STEPS = 10
# No success breaks a public constraint by more than this, unless its rounding does.
FEASIBLE = 1e-6


class Mending:
    """`x` starts at the fit's centre, and `problem` is always around it."""

    def __init__(self, fit: Fit, problem: LocalProblem) -> None:
        self._fit, self.x, self.problem = fit, fit.centre, problem

    def restore(self, *, on_its_face: bool = False) -> Rounds[None]:
        """The shortest steps onto the constraints, whatever they cost.

        Where noise makes one miss, the next aims inside the limit. `on_its_face`, x stays on the
        bounds and linear rows that it is on.
        """
        fit, lower, upper = self._fit, self.problem.lower, self.problem.upper
        merit, margins = fit.merit._replace(lower=lower, upper=upper), np.zeros(len(lower))
        for _ in range(MOST_STEPS):
            if self.is_feasible(tightly=True):
                break
            aim = self.problem.without_cost()._replace(lower=lower + margins, upper=upper - margins)
            limits = fit.space.limits(self.x, fit.frame.axes)
            if on_its_face:
                room = np.minimum(-limits.row_lower, limits.row_upper)
                is_met = room <= 1e-9 * np.linalg.norm(limits.matrix, axis=1)
                limits.row_lower[is_met] = limits.row_upper[is_met] = 0.0
            point = fit.frame.move(self.x, constrained_step(aim, fit.span(), limits).vector)
            if self._may_try(point):
                rows = (yield from fit.measure(np.array([self.x, point])))[1:]
                if len(rows) > len(lower):  # A constraint woke.
                    break
                before, after = merit.violation(rows)
                if after < 0.5 * before:
                    self._move_to(point, rows[:, 1])
                    continue
            margins = np.minimum(2 * margins + self.problem.broken(), 0.5 * (upper - lower))

    def is_feasible(self, *, tightly: bool = False) -> bool:
        """Whether a move by 1e-7 of x's size would mend every row; tightly, by 1e-12."""
        fit, problem = self._fit, self.problem
        terms = np.abs(problem.jacobian.dot(fit.frame.inverse)).dot(fit.sizes())
        terms += np.abs(problem.values)
        share, most = (1e-12, 1e-3 * FEASIBLE) if tightly else (1e-7, FEASIBLE)
        bends = np.linalg.norm(problem.curvatures, axis=(1, 2))
        allowed = share * terms + bends * (share * fit.span()) ** 2
        public = slice(fit.readout.level_count)
        allowed[public] = np.maximum(allowed[public].clip(max=most), 1e-15 * terms[public])
        return bool(np.all(problem.broken() <= allowed))

    def _move_to(self, point: Floats, rows: Floats) -> None:
        self.problem = self.problem.seen_from(self._fit.frame.steps(self.x, point), rows)
        self.x = point

    def _may_try(self, point: Floats) -> bool:
        is_new = not np.array_equal(point, self.x) and self._fit.recent.add(point)
        return is_new and bool(self._fit.space.holds(point))
