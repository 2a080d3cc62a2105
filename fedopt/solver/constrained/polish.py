"""The last steps, on a survey's models: onto the constraints, or else a way down."""

import math
from typing import NamedTuple

import numpy as np

from fedopt.solver.constrained.fit import Fit
from fedopt.solver.constrained.mending import MOST_STEPS, Mending
from fedopt.solver.constrained.space import nearest_within
from fedopt.solver.constrained.survey import TRUSTED, Survey, binding_near
from fedopt.solver.parts.constrained_step import constrained_step
from fedopt.solver.parts.driver import Rounds
from fedopt.solver.parts.model import QuadraticModel
from fedopt.support.arrays import Floats

_FAR_OUT = 1e3  # Times the start: a variable that seems level there must prove it.


class WayDown(NamedTuple):
    """The search should go on from `point`, which the last round holds."""

    point: Floats
    models: list[QuadraticModel]


class Polish(Mending):
    def __init__(self, fit: Fit, found: Survey) -> None:
        super().__init__(fit, found.problem)
        self._found = found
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
        for _ in range(MOST_STEPS):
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

    def look_far(self) -> Rounds[WayDown | None]:
        """Where the face shows no curvature, terms of a higher order may still lead down."""
        fit, unbent = self._fit, self._found.unbent
        limits = fit.space.limits(self.x, fit.frame.axes)
        # A faint curvature along some would hide the rest, so the flattest is also tried alone.
        for flat in (unbent, unbent[:1])[: len(unbent)]:
            way = (1 + 0.618 * np.arange(len(flat)) % 1).dot(flat)
            way *= 0.1 * fit.span() / math.sqrt(len(flat))
            ends = (self._untried(nearest_within(side, limits)) for side in (way, -way))
            points = np.array([self.x, *(end for end in ends if end is not None)])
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
        is_far_out = np.any(np.abs(self.x - fit.origin) > _FAR_OUT * (np.abs(fit.origin) + 1))
        if is_far_out and self._found.error > 1e-6 * fit.gain():  # Rounding hides any slope left.
            return True
        moves = self.flat.dot(fit.frame.axes.T) / sizes
        back = ((fit.origin - self.x) / sizes).dot(np.linalg.pinv(moves)).dot(self.flat)
        limits = fit.space.limits(self.x, fit.frame.axes)
        length = np.linalg.norm(back)
        ahead = np.linalg.norm(nearest_within(-10 * back, limits))
        if length < 0.3 * fit.span() or ahead < 9 * length:
            return False
        if (point := self._untried(nearest_within(back, limits))) is None:
            return bool(is_far_out)
        held = binding_near(fit, self.problem, self.x, self._found.width)
        table = (yield from fit.measure(np.array([self.x, point])))[: 1 + len(held.modelled)]
        # The Lagrangian's, since the slope may be that of a constraint which binds.
        rise = np.append(1.0, held.modelled).dot(table[:, 1] - table[:, 0])
        rise += held.exact.dot(limits.matrix).dot(fit.frame.steps(self.x, point))
        return bool(rise > 1e-3 * fit.gain() + 100 * self._seen_noise())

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

    def _untried(self, step: Floats) -> Floats | None:
        """Its end; or one a hair nearer, if an earlier check at x has asked for that."""
        shares = 1 - 1e-9 * np.arange(10)
        ends = (self._fit.frame.move(self.x, share * step) for share in shares)
        return next(filter(self._may_try, ends), None)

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
