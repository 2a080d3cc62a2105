"""What a check is given, and the way down that it may find."""

from typing import NamedTuple, TypeAlias

import numpy as np

from fedopt.solver.options import Options
from fedopt.solver.parts.region import Region
from fedopt.solver.parts.trust_step import within_limits
from fedopt.solver.parts.verdict import Verdict
from fedopt.support.arrays import Floats, Indices

# Of a variable's size. A looser aim costs more, as the check's steps grow too long for a quadratic.
_LOOSEST = 1e-4


class Aim(NamedTuple):
    region: Region
    origin: Floats  # Where the run began.
    sizes: Floats  # How far each variable might have to move.
    tolerances: Floats  # An error this small in each variable is good enough.
    enough: float = 0.0  # So is this much left to gain, in the pool's unit.

    @property
    def reach(self) -> Floats:
        """Steps over which a central difference errs by about the tolerances."""
        return np.minimum(self.longest_reach, 1e3 * self.tolerances)

    @property
    def longest_reach(self) -> Floats:
        """The same, if the objective has no detail that is finer than the variables' sizes."""
        reach: Floats = 0.5 * np.sqrt(self.tolerances * self.sizes)
        return reach

    def is_met_by(self, errors: Floats) -> bool:
        """Whether errors of this size are too near the tolerances to be worth a remark."""
        return bool((errors <= np.maximum(30 * self.tolerances, 1e-6 * self.sizes)).all())

    def spans(self, steps: Floats) -> Floats:
        """Each row's length, in the variables' sizes."""
        spans: Floats = np.abs(steps / self.sizes).max(axis=-1)
        return spans

    def moved_by(self, steps: Floats) -> Indices:
        """The variables that take a real part in some row."""
        shares = np.abs(steps / self.sizes) / self.spans(steps)[:, None]
        return np.flatnonzero((shares > 0.02).any(axis=0))

    def room(self, x: Floats, steps: Floats) -> Floats:
        """How many times each row of `steps` fits into the region, from x."""
        rows, lower, upper = self.region.as_rows()
        used, moves = rows @ x, steps @ rows.T
        moving = np.abs(moves) > 1e-10 * np.abs(steps) @ np.abs(rows.T)
        slack = np.where(moves > 0, upper, lower) - used
        times = np.divide(slack, moves, out=np.full(moves.shape, np.inf), where=moving)
        room: Floats = times.min(axis=1, initial=np.inf).clip(min=0.0)
        return room

    def limits(self, x: Floats, steps: Floats) -> Region:
        """The u that keep `x + u @ steps` inside, without the limits that they run along."""
        rows, lower, upper = self.region.as_rows()
        used, moves = rows @ x, rows @ steps.T
        met = np.abs(moves).max(axis=1) > 1e-10 * (np.abs(rows) @ np.abs(steps.T)).max(axis=1)
        below, above = np.minimum(lower - used, 0.0), np.maximum(upper - used, 0.0)
        return Region.of_rows(moves[met], below[met], above[met])

    def ends(self, x: Floats, steps: Floats) -> Floats:
        """Where each row of `steps` leads from x, or else the nearest point of the region."""
        if len(self.region.matrix) and len(steps):
            limits = self.region.steps_from(x, self.sizes)
            steps = self.sizes * [within_limits(step / self.sizes, limits) for step in steps]
        return self.region.move(x, steps)


def aim_at(options: Options, x: Floats, gain: float = 0.0) -> Aim:
    """For a check around x, in the box alone. `gain` is the run's so far, in the pool's unit."""
    least = options.rhobeg if options.sizes_are_guessed else 0.0
    sizes = np.maximum(np.maximum(options.first_steps, least), np.abs(x))
    sizes = np.minimum(sizes, options.upper - options.lower)
    region = Region.of_box(options.lower, options.upper)
    tolerances = np.minimum(options.tolerances(x), _LOOSEST * sizes + 1e-12 * np.abs(x))
    return Aim(region, options.x0[options.free], sizes, tolerances, options.ftol * gain)


class Shape(NamedTuple):
    """A step d moves x by `axes @ d`, and `hessian` is a guess at the curvature in d."""

    axes: Floats
    hessian: Floats | None = None


class WayDown(NamedTuple):
    """The search should go on from `x`, a member of the pool. No `shape` means that it is new."""

    x: Floats
    shape: Shape | None = None


Finding: TypeAlias = Verdict | WayDown
