"""The last steps, on a survey's models: onto the constraints, or else a way down."""

import math
from typing import NamedTuple

import numpy as np

from fedopt.solver.constrained.fit import Fit
from fedopt.solver.constrained.space import nearest_within
from fedopt.solver.constrained.survey import TRUSTED, Survey, binding_near
from fedopt.solver.parts.constrained_step import constrained_step
from fedopt.solver.parts.driver import Rounds
from fedopt.solver.parts.model import QuadraticModel
from fedopt.support.arrays import Floats

_MOST_STEPS = 10
_FAR_OUT = 1e3  # Times the start: a variable that seems level there must prove it.
# No success breaks a public constraint by more than this, unless its rounding does.
FEASIBLE = 1e-6


class WayDown(NamedTuple):
    """The search should go on from `point`, which the last round holds."""

    point: Floats
    models: list[QuadraticModel]


class Polish:
    """`x` starts at the fit's centre, and `problem` is always around it."""

    def __init__(self, fit: Fit, found: Survey) -> None:
        self._fit, self._found = fit, found
        self.x, self.problem = fit.centre, found.problem
        if fit.violation() <= TRUSTED * found.width:  # The search's penalty may be far too high.
            multipliers = binding_near(fit, self.problem, self.x, found.width).modelled
            fit.merit = fit.merit._replace(multipliers=multipliers, penalty=0.0, mark=math.inf)
        self.left = np.zeros(len(found.problem.gradient))  # The step that the models still want.
        self.flat = found.axes[:0]  # Directions in which far points proved as low as x.
        self._plan(TRUSTED * found.width)  # It sets the penalty.

    def descend(self) -> Rounds[WayDown | None]:
        """Takes the models' steps. One that gains, well beyond the stencil, is a way down."""
        fit, found = self._fit, self._found
        trusted, noise = max(TRUSTED * found.width, fit.finest()), self._noise()
        radius = min(100 * found.width, max(0.1 * fit.span(), trusted))
        for _ in range(_MOST_STEPS):
            decrease = self._plan(radius)
            length, point = np.linalg.norm(self.left), fit.frame.move(self.x, self.left)
            is_done = length <= fit.finest() or radius < 0.3 * found.width
            if (is_done and self.is_feasible(tightly=True)) or not self._may_try(point):
                break
            table = yield from fit.measure(np.array([self.x, point]))
            if len(table) > len(self.problem.values) + 1:  # A constraint woke.
                return WayDown(point, fit.models)
            fall, (before, after) = -fit.rises(table)[1], fit.merit.violation(table[1:])
            is_near = np.linalg.norm(fit.frame.steps(fit.centre, point)) <= trusted
            if length > 0.9 * radius or not is_near:
                if fall > max(0.1 * decrease, 3 * noise):
                    return WayDown(point, found.models)
                radius = 0.1 * float(length)
            elif fall > 0 or (fall > -noise and after < 0.5 * before):
                self._move_to(point, table[1:, 1])
                radius = min(radius, trusted)
            else:
                radius = 0.1 * float(length)
        return None

    def has_little_left(self) -> bool:
        """Whether Newton's step along the face would gain less than `ftol` asks for."""
        fit, bends = self._fit, self._found.bends
        left = (self._slopes() ** 2 / (2 * bends)).sum() + fit.merit.penalty * fit.violation()
        return bool(bends.min(initial=1.0) > 0 and left < fit.enough())

    def restore(self) -> Rounds[None]:
        """The shortest steps onto the constraints, whatever they cost."""
        fit = self._fit
        for _ in range(_MOST_STEPS):
            problem = self.problem.without_cost()
            limits = fit.space.limits(self.x, fit.frame.axes)
            point = fit.frame.move(self.x, constrained_step(problem, fit.span(), limits).vector)
            if self.is_feasible(tightly=True) or not self._may_try(point):
                break
            rows = (yield from fit.measure(np.array([self.x, point])))[1:]
            before, after = fit.merit.violation(rows)
            if len(rows) > len(problem.values) or not after < 0.5 * before:
                break
            self._move_to(point, rows[:, 1])

    def look_far(self) -> Rounds[WayDown | None]:
        """Where the face shows no curvature, terms of a higher order may still lead down."""
        fit, unbent = self._fit, self._found.unbent
        limits = fit.space.limits(self.x, fit.frame.axes)
        # A faint curvature along some would hide the rest, so the flattest is also tried alone.
        for flat in (unbent, unbent[:1])[: len(unbent)]:
            way = (1 + 0.618 * np.arange(len(flat)) % 1).dot(flat)
            way *= 0.1 * fit.span() / math.sqrt(len(flat))
            ends = (fit.frame.move(self.x, nearest_within(side, limits)) for side in (way, -way))
            points = np.array([self.x, *filter(self._may_try, ends)])
            rises = fit.rises((yield from fit.measure(points)))
            if np.nanmin(rises) < -100 * self._seen_noise():
                return WayDown(points[np.nanargmin(rises)], fit.models)
            if np.any(rises[1:] < 100 * self._noise()):
                self.flat = flat
                break
        return None

    def has_run_off(self) -> Rounds[bool]:
        """Whether x has come far down a slope that levels out, with no limit ahead."""
        fit, sizes = self._fit, self._fit.sizes()
        moves = self.flat.dot(fit.frame.axes.T) / sizes
        back = ((fit.origin - self.x) / sizes).dot(np.linalg.pinv(moves)).dot(self.flat)
        limits = fit.space.limits(self.x, fit.frame.axes)
        length = np.linalg.norm(back)
        ahead = np.linalg.norm(nearest_within(-10 * back, limits))
        if length < 0.3 * fit.span() or ahead < 9 * length:
            return False
        back = nearest_within(back, limits)
        point = fit.frame.move(self.x, back)
        if not self._may_try(point):
            return False
        held = binding_near(fit, self.problem, self.x, self._found.width)
        table = (yield from fit.measure(np.array([self.x, point])))[: 1 + len(held.modelled)]
        # The Lagrangian's, since the slope may be that of a constraint which binds.
        rise = np.append(1.0, held.modelled).dot(table[:, 1] - table[:, 0])
        rise, doubt = rise + held.exact.dot(limits.matrix).dot(back), 100 * self._seen_noise()
        is_far_out = np.any(np.abs(point - self.x) > _FAR_OUT * (np.abs(fit.origin) + 1))
        return bool(rise + (doubt if is_far_out else -doubt) > 1e-3 * fit.gain())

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

    def is_stationary(self) -> bool:
        """Whether the multipliers balance the slope. This does not rest on the penalty."""
        fit, found, slopes = self._fit, self._found, self._slopes()
        allowed = np.abs(found.bends) * max(TRUSTED * found.width, fit.finest())
        return bool(np.all(slopes <= allowed + (10 * found.error + found.rounding) / found.width))

    def could_be_feasible(self) -> bool:
        """Whether the models know a step that mends most of the violation."""
        self._plan(TRUSTED * self._found.width)
        rows = np.array([self.problem.values, self.problem.rows(self.left)]).T
        before, after = self._fit.merit.violation(rows)
        return bool(after < 0.5 * before)

    def accuracy(self) -> Floats:
        """Each variable's error: the step not taken, and the most that the models' errors hide."""
        found, span = self._found, self._fit.span()
        # At a minimum as flat as x⁴'s, Newton's step goes a third of the way.
        slopes, bends = 3 * self._slopes(), np.abs(found.bends)
        hazy = np.fmin(5 * self._noise() / found.width / bends, TRUSTED * found.width)
        moves = np.fmin(slopes / bends, span) + hazy
        hidden = np.concatenate((moves[:, None] * found.axes, span * self.flat, self.left[None]))
        errors: Floats = np.abs(hidden.dot(self._fit.frame.axes.T)).sum(axis=0)
        return errors + 1e-12 * self._fit.sizes()

    def _move_to(self, point: Floats, rows: Floats) -> None:
        self.problem = self.problem.seen_from(self._fit.frame.steps(self.x, point), rows)
        self.x = point

    def _slopes(self) -> Floats:
        """The size of the Lagrangian's slope along each of the face's axes."""
        rest = binding_near(self._fit, self.problem, self.x, self._found.width).rest
        slopes: Floats = np.abs(self._found.axes.dot(rest))
        return slopes

    def _noise(self) -> float:
        return self._found.error + 1e-3 * self._found.rounding

    def _seen_noise(self) -> float:
        """Without the rounding that a stiff direction might cause, but did not."""
        fit, found = self._fit, self._found
        terms = fit.gain() + float(np.linalg.norm(self.problem.gradient)) * fit.span()
        return min(found.error + 1e-14 * terms, self._noise())

    def _plan(self, radius: float) -> float:
        fit = self._fit
        limits = fit.space.limits(self.x, fit.frame.axes)
        self.left, fit.merit, decrease = constrained_step(self.problem, radius, limits, fit.merit)
        return decrease

    def _may_try(self, point: Floats) -> bool:
        is_new = not np.array_equal(point, self.x) and self._fit.recent.add(point)
        return is_new and bool(self._fit.space.holds(point))
