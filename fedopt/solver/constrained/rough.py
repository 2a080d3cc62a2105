"""The end of a run whose cost or constraints have noise, few digits or a kink.

It is the method of multipliers. The check of unconstrained runs, which follows noise and kinks to
their end, minimises the augmented Lagrangian within the linear rows.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fedopt.solver.check.aim import Aim, Finding, Shape
from fedopt.solver.check.axes import measure_cross, principal_steps
from fedopt.solver.check.kinks import follow_kink
from fedopt.solver.check.minimum import Check
from fedopt.solver.check.roughness import measure_roughness
from fedopt.solver.check.smoothing import ROUGH_SIGNAL, Smoothing
from fedopt.solver.constrained.fit import Fit
from fedopt.solver.constrained.mending import Mending
from fedopt.solver.constrained.prices import measure_prices
from fedopt.solver.dfop.initial import Start
from fedopt.solver.interface import Status
from fedopt.solver.options import Options
from fedopt.solver.parts.binding import binding
from fedopt.solver.parts.driver import Rounds
from fedopt.solver.parts.merit import LocalProblem
from fedopt.solver.parts.pool import Pool
from fedopt.solver.parts.verdict import Reason, Verdict
from fedopt.support.arrays import Floats

_WIDE = 0.03  # The steps that measure slopes, as a share of the variables' sizes.
_MOST_PASSES = 12
_STIFF = 5.0  # A row's first parabola, beside the curvature of the rest; and its growth.


class _Lagrangian(NamedTuple):
    """Each row adds a parabola that has its multiplier for a slope at the limit."""

    lower: Floats
    upper: Floats
    multipliers: Floats
    stiffness: Floats

    @classmethod
    def of(cls, fit: Fit) -> "_Lagrangian":
        problem, span = fit.problem(), fit.span()
        limits = fit.space.limits(fit.centre, fit.frame.axes)
        multipliers = binding(problem, limits, 0.2).modelled
        bend = np.linalg.norm(problem.lagrangian(multipliers), 2)
        bend += np.linalg.norm(problem.gradient) / span
        stiffness = _STIFF * (bend or 1.0) / problem.row_scales(1.0) ** 2
        return cls(problem.lower, problem.upper, multipliers, stiffness)

    def forces(self, rows: Floats) -> Floats:
        """The multipliers that `rows` call for. It has a column for each point, if many."""
        shifted = rows.T + self.multipliers / self.stiffness
        forces: Floats = self.stiffness * (shifted - np.clip(shifted, self.lower, self.upper))
        return forces

    def __call__(self, table: Floats) -> Floats:
        values: Floats = table[0] + 0.5 * (self.forces(table[1:]) ** 2).dot(1 / self.stiffness)
        return values


class RoughEnd:
    """`fit_at(start, riders)` lays a fresh set. `x` is always a point of the last round."""

    def __init__(
        self, options: Options, fit: Fit, fit_at: Callable[[Start, Floats], Rounds[Fit | None]]
    ) -> None:
        self.x = fit.centre
        self.prices: Floats | None = None
        self._options, self._fit, self._fit_at = options, fit, fit_at
        self._first = self.x

    def run(self, doubt: Verdict, feasible: Floats | None) -> Rounds[Verdict]:
        """From the search's end. If it cannot tell either, it returns that or a better point.

        `feasible` is a point at which the constraints were seen to hold.
        """
        self.x = self._first = doubt.x
        if doubt.reason is Reason.INFEASIBLE:  # A row with few digits has no slope, seen from near.
            self.x = self.x if feasible is None else feasible
            if not (yield from self._mend()):
                return doubt
            self._first = self.x
            doubt = Verdict.of_doubt(Reason.NOT_SMOOTH, self.x, np.arange(len(self.x)))
        if found := (yield from self._passes()):
            return found
        if (yield from self._mend()):
            costs = self._fit.readout.at(np.array([self.x, doubt.x]))[0]
            if costs[0] < costs[1] or doubt.reason is Reason.UNMET:
                return Verdict.of_doubt(Reason.NOT_SMOOTH, self.x, np.arange(len(self.x)))
        return doubt

    def _mend(self) -> Rounds[bool]:
        """Whether x could be moved within the constraints."""
        if not (yield from self._lay_afresh()):
            return False
        mending = Mending(self._fit, self._fit.problem())
        yield from mending.restore()
        self.x = mending.x
        return mending.is_feasible()

    def _passes(self) -> Rounds[Verdict | None]:
        """Each minimises, and corrects the multipliers, until x is as near the rows as is known."""
        lagrangian, last = None, np.inf
        for _ in range(_MOST_PASSES):
            if lagrangian is None or len(lagrangian.lower) < len(self._fit.readout.lower):
                if not (yield from self._lay_afresh()):
                    break
                lagrangian, last = _Lagrangian.of(self._fit), np.inf
            found = yield from self._minimise(lagrangian)
            if not isinstance(found, Verdict):
                continue
            if found.status is not Status.CONVERGED or not (yield from self._lay_afresh()):
                break
            problem = self._fit.problem()
            if len(problem.values) > len(lagrangian.lower):
                continue
            forces = lagrangian.forces(problem.values)
            gaps = np.abs(forces - lagrangian.multipliers) / lagrangian.stiffness
            blur = np.fmin(found.accuracy, 0.1 * self._sizes()) + self._options.tolerances(self.x)
            slopes = np.abs(problem.jacobian @ self._fit.frame.inverse)
            if (gaps <= 0.5 * slopes @ blur).all():
                return (yield from self._conclude(found, problem, forces))
            size = float(np.sqrt(lagrangian.stiffness.dot(gaps**2)))
            stiffness = lagrangian.stiffness * (_STIFF if size > 0.3 * last else 1.0)
            lagrangian, last = lagrangian._replace(multipliers=forces, stiffness=stiffness), size
        return None

    def _sizes(self) -> Floats:
        return np.minimum(self._fit.sizes(), self._options.upper - self._options.lower)

    def _lay_afresh(self) -> Rounds[bool]:
        """A set around x, wide enough for its slopes to stand out from the noise."""
        riders = np.vstack((self._fit.readout.links(), self._first))
        fit = yield from self._fit_at(Start(self.x, _WIDE * self._sizes()), riders)
        if fit is None or not np.array_equal(fit.centre, self.x):
            return False
        self._fit = fit
        return True

    def _minimise(self, lagrangian: _Lagrangian) -> Rounds[Finding | None]:
        """Moves x to what it finds. None if a row woke."""
        fit, x, sizes = self._fit, self.x, self._sizes()
        aim = Aim(fit.space.region, fit.origin, sizes, self._options.tolerances(x), fit.enough())
        pool = Pool(x[None], np.zeros(1), np.zeros(1, dtype=np.intp), None, fit.gain())
        has_digits = yield from self._has_digits(lagrangian)
        check = _check(pool, aim, has_digits=has_digits)
        try:
            wanted = next(check)
            while True:
                points = _placed(fit, wanted.points)
                allowed = fit.space.holds(points, firm=True)
                table = yield from fit.measure(points[allowed])
                if len(table) > 1 + len(lagrangian.lower):
                    return None
                values = np.full(len(points), np.nan)
                values[allowed] = lagrangian(table)
                wanted = check.send(values)
        except StopIteration as end:
            found: Finding = end.value
        self.x = _placed(fit, found.x[None])[0]
        return found

    def _has_digits(self, lagrangian: _Lagrangian) -> Rounds[bool]:
        """Whether the cost, or a row that binds, moves in steps: a tiny move leaves it the same."""
        fit, others = self._fit, self._fit.kept.points[1:]
        way = (0.618 * np.arange(1, len(others) + 1) % 1).dot(others - fit.centre) / len(others)
        table = yield from fit.measure(np.vstack((self.x, _placed(fit, self.x + 1e-5 * way[None]))))
        count, matters = 1 + len(lagrangian.lower), np.append(True, lagrangian.multipliers != 0)
        varies = np.ptp(fit.readout.at(fit.kept.points), axis=1) > 0
        return bool((matters & (varies & (table[:, 0] == table[:, 1]))[:count]).any())

    def _conclude(
        self, found: Verdict, problem: LocalProblem, forces: Floats
    ) -> Rounds[Verdict | None]:
        """Moves onto the rows that bind, and then within all."""
        fit = self._fit
        lower = np.where(forces > 0, problem.upper, problem.lower)
        upper = np.where(forces < 0, problem.lower, problem.upper)
        mending = Mending(fit, problem._replace(lower=lower, upper=upper))
        yield from mending.restore(on_its_face=True)
        held = mending.problem
        mending.problem = held._replace(lower=problem.lower, upper=problem.upper)
        yield from mending.restore()
        if not mending.is_feasible():
            return None
        self.x, accuracy = mending.x, found.accuracy + np.abs(mending.x - self.x)
        if found.reason is not Reason.AT_A_KINK:
            self.prices = yield from measure_prices(fit, held, self.x, 1.0)
        return found._replace(x=self.x, accuracy=accuracy)


def _check(pool: Pool, aim: Aim, *, has_digits: bool) -> Rounds[Finding]:
    """Steps added to a smooth term make teeth, so near points would show minima and no noise."""
    x, shape = pool.best, Shape(np.diag(aim.sizes))
    if has_digits:
        wide = principal_steps(x, shape, aim, _WIDE * aim.sizes)
        yield from pool.rises(x, aim.ends(x, 10 * wide))  # Values that differ, to find a digit by.
        pool.noise = yield from measure_roughness(pool, x, wide, aim)
        if pool.noise:
            cross = yield from measure_cross(pool, x, 0.01 * wide, aim, ROUGH_SIGNAL)
            return (yield from Smoothing(pool, cross.steps, aim).run())
    found = yield from Check(pool, shape, aim).run()
    if isinstance(found, Verdict) and found.reason is Reason.MINIMUM and not pool.noise:
        # The search saw that it is not smooth here, so this may be one side of a kink.
        steps = principal_steps(found.x, shape, aim, aim.reach)
        beyond = yield from follow_kink(pool, 3 * steps, aim)
        return beyond if (np.abs(beyond.x - found.x) > aim.reach).any() else found
    return found


def _placed(fit: Fit, points: Floats) -> Floats:
    """Exactly within the linear rows that they all but keep."""
    if fit.space.is_box:
        return points
    return np.array([x if x in fit.readout else fit.space.move(x, 0 * x, 0 * x) for x in points])
