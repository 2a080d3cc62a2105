"""DFOp's iteration, with a merit function in the place of the objective."""

import math

import numpy as np

from fedopt.solver.constrained.check import Check, stencil_width
from fedopt.solver.constrained.fit import Fit
from fedopt.solver.constrained.polish import WayDown
from fedopt.solver.constrained.survey import binding_near
from fedopt.solver.dfop.batch import other_radii, probing_steps
from fedopt.solver.dfop.failures import FailedRegion
from fedopt.solver.dfop.geometry import geometry_step
from fedopt.solver.dfop.radii import ACCEPTABLE, TUNED, Radii
from fedopt.solver.dfop.search import VOUCHES
from fedopt.solver.interface import Status
from fedopt.solver.options import Options
from fedopt.solver.parts.constrained_step import ConstrainedStep, constrained_step
from fedopt.solver.parts.driver import Rounds
from fedopt.solver.parts.region import Region
from fedopt.solver.parts.verdict import Reason, Verdict
from fedopt.support.arrays import Floats

# Once ρ is below this many widths of the check's stencil, a very short step calls for the check.
EARLY = 300.0
# Under this penalty the cost counts for nothing.
_OVERRIDING = 1e50


class Search:
    def __init__(self, options: Options, fit: Fit, check: Check) -> None:
        self.fit, self.kept, self.radii = fit, fit.kept, Radii(TUNED)
        self.iterations = 0
        self._options, self._check = options, check
        self._failures = FailedRegion(len(fit.frame.inverse))
        self._batch = min(options.batch, options.max_npt - 1)
        self._goes_well = self._may_check = True
        self._haste = 1.0  # The share of `ftol` that calls for the check.

    def run(self) -> Rounds[Verdict | Status | None]:
        """None if it needs a fresh set."""
        radii = self.radii
        self._choose_centre()
        while not self.fit.is_singular:
            if self._has_run_away():
                return Status.UNBOUNDED
            self.iterations += 1
            self._tidy_set()
            step = self._step(radii.delta)
            self.fit.merit = step.merit
            if self._seems_settled(step):
                if verdict := (yield from self._checked(is_last=False)):
                    return verdict
                continue
            is_short, was_at_rho = self._is_short(step), radii.delta <= radii.rho
            if is_short:
                ratio = -math.inf
                radii.after_short_step()
            else:
                ratio = yield from self._try_step(step)
            if ratio > ACCEPTABLE or self.fit.is_singular:
                continue
            if not (is_short and self._models_are_accurate()):
                improved = yield from self._improve_geometry()
                if improved or ratio > 0 or not was_at_rho or self._failures.needs_another_try():
                    continue
            if not self._reduce_rho():
                return (yield from self._checked(is_last=True))
        return None

    def _choose_centre(self) -> None:
        """The best of the first points that the region holds."""
        fit = self.fit
        fit.merit = self._step(self.radii.delta).merit
        rises = fit.rises(fit.readout.at(self.kept.points))
        self.kept.best = int(np.where(fit.space.holds(self.kept.points), rises, np.inf).argmin())

    def _has_run_away(self) -> bool:
        options, x = self._options, self.fit.centre
        moves = x - self.fit.origin
        is_open = np.isinf(np.where(moves > 0, options.upper, options.lower))
        reach = options.runaway
        return bool(np.any(is_open & (np.abs(moves) > reach)))

    def _tidy_set(self) -> None:
        if self._batch > 2:  # Near points are then plentiful.
            self.kept.drop_far_points(self.radii.far, self.fit.fewest_points)
        self.fit.adjust_coordinates(self.radii)

    def _limits(self, *, firm: bool = False) -> Region | None:
        limits = self.fit.space.limits(self.fit.centre, self.fit.frame.axes, firm=firm)
        rows = limits if len(limits.matrix) else None
        return self._failures.added_to(rows, self.kept, self.radii.delta)

    def _step(self, radius: float) -> ConstrainedStep:
        """Above the ceiling it only mends the constraints."""
        problem, merit = self.fit.problem(), self.fit.merit
        if self.fit.violation() > self.fit.ceiling():
            problem = problem.without_cost()
            merit = merit._replace(multipliers=0 * merit.multipliers, penalty=_OVERRIDING)
        elif merit.penalty > 0.1 * _OVERRIDING:
            merit = merit._replace(penalty=0.0)
        return constrained_step(problem, radius, self._limits(), merit)

    def _is_short(self, step: ConstrainedStep) -> bool:
        """While steps go well, a short one is worth a try too: it may land on a constraint."""
        least = min(self.radii.short, stencil_width(self.fit) if self._goes_well else math.inf)
        return step.length < least or not step.decrease > 0

    def _face(self) -> Floats:
        """The directions that no constraint holds."""
        fit = self.fit
        return binding_near(fit, fit.problem(), fit.centre, stencil_width(fit)).face()

    def _seems_settled(self, step: ConstrainedStep) -> bool:
        """At a vertex, or once ρ is small, a check costs less than drawing the whole set in."""
        fit, width = self.fit, max(stencil_width(self.fit), self.fit.finest())
        if not self._may_check:
            return False
        if max(step.decrease, fit.recent_errors()[0].max()) < self._haste * fit.enough():
            self._haste /= 10  # Should the check prove it wrong.
            return True
        return step.length <= width and (self.radii.rho <= EARLY * width or not len(self._face()))

    def _checked(self, *, is_last: bool) -> Rounds[Verdict | None]:
        """Moves to a lower point, if the check finds one."""
        fit, radii = self.fit, self.radii
        if fit.violation() > fit.ceiling():
            return Verdict.of_doubt(Reason.INFEASIBLE, fit.centre, np.arange(0))
        found = yield from self._check.run(fit, is_last=is_last)
        self._may_check = found is not None
        if not isinstance(found, WayDown):
            return found
        step = fit.frame.steps(fit.centre, found.point)
        length, self._goes_well = float(np.linalg.norm(step)), True
        if not math.isnan(fit.readout.at(found.point[None])[0, 0]):
            fit.models = found.models
            fit.admit(found.point, True, radii.near)
            fit.refit()
        radii.rho = length if is_last else min(radii.rho, length)
        radii.delta = max(2 * length, 0.5 * radii.delta)
        return None

    def _try_step(self, step: ConstrainedStep) -> Rounds[float]:
        """Resizes Δ, and returns the ratio of the actual decrease to the predicted."""
        others = other_radii(step.length, self.radii.delta, self._batch)
        steps = [step, *(each for each in map(self._step, others) if each.decrease > 0)]
        decreases = yield from self._evaluate(
            self._fill_batch([s.vector for s in steps], step.vector)
        )
        chosen = max(range(len(steps)), key=decreases.__getitem__)
        if decreases[chosen] <= 0:
            chosen = min(range(len(steps)), key=lambda index: steps[index].length)
        ratio = decreases[chosen] / steps[chosen].decrease
        if ratio <= ACCEPTABLE and len(self.fit.merit.scales) > len(step.merit.scales):
            ratio = 1.0  # A constraint woke, which says nothing against the models.
        else:
            self.radii.after_step(steps[chosen].length, ratio)
        self._goes_well = ratio > ACCEPTABLE
        return ratio

    def _fill_batch(self, steps: list[Floats], around: Floats) -> list[Floats]:
        spare, radius = self._batch - len(steps), 0.5 * self.radii.delta
        if spare <= 0:
            return steps
        return steps + probing_steps(self.kept, around, radius, spare, self._limits(firm=True))

    def _evaluate(self, steps: list[Floats], evict: int | None = None) -> Rounds[list[float]]:
        """Each step's decrease of the merit: -inf if its point fails, or was tried before."""
        fit, decreases, known = self.fit, [-math.inf] * len(steps), len(self.fit.models)
        points = np.array([fit.frame.move(fit.centre, step) for step in steps])
        fresh = [index for index, point in enumerate(points) if self._may_try(point)]
        table = yield from fit.measure(np.vstack((fit.centre, points[fresh])))
        if fit.is_singular or not fresh:
            return decreases
        problem, usable = fit.problem(), []
        # No step would have broken a constraint that woke, had it been known.
        is_barred = (table[known:, 1:] > 0).any(axis=0) | ~fit.space.holds(points[fresh])
        is_barred |= fit.merit.violation(table[1:, 1:]) > max(fit.ceiling(), fit.violation())
        rises = np.where(is_barred, 0.0, fit.rises(table)[1:])
        for index, column, rise in zip(fresh, table.T[1:], rises, strict=True):
            failed = fit.is_wild(steps[index], column)
            self._failures.record(points[index], failed=failed)
            if not failed:
                fit.note_error(problem, steps[index], column)
                decreases[index] = -float(rise)
                usable.append(index)
        for index in usable:
            fit.admit(
                points[index], decreases[index] > 0, self.radii.near, None if index else evict
            )
        fit.refit()
        return decreases

    def _may_try(self, point: Floats) -> bool:
        is_new = self.fit.recent.add(point) and not self.kept.holds(point)
        return is_new and bool(self.fit.space.holds(point, firm=True))

    def _models_are_accurate(self) -> bool:
        """Whether recent errors are too small to hide a decrease at the distance ρ."""
        fit, rho = self.fit, self.radii.rho
        if self.kept.squared_distances().max() > (VOUCHES * rho) ** 2:
            return False
        face = self._face()
        bends = np.linalg.eigvalsh(face @ fit.problem().lagrangian(fit.merit.multipliers) @ face.T)
        return bool(fit.recent_errors()[0].max() < 0.375 * bends.min(initial=np.inf) * rho * rho)

    def _improve_geometry(self) -> Rounds[bool]:
        """Replaces the farthest point by a near one. False if none is far, or the try fails."""
        kept, radii = self.kept, self.radii
        index, distance = kept.drop_far_points(radii.far, self.fit.fewest_points)
        if distance <= radii.far:
            return False
        radius = max(min(0.1 * distance, 0.5 * radii.delta), radii.rho)
        step = geometry_step(kept.set, kept.best, index, radius, self._limits(firm=True))
        decreases = yield from self._evaluate(self._fill_batch([step], 0 * step), evict=index)
        return decreases[0] > -math.inf

    def _reduce_rho(self) -> bool:
        """False if ρ has reached its final value."""
        excess = self.radii.rho / self.fit.finest()
        if excess <= 1.01:
            return False
        self.radii.refine(excess)
        self._failures.start_counting()
        return True
