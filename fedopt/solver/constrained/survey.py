"""Fresh models at the centre, from a small stencil, and a test of whether they can be trusted."""

from typing import NamedTuple

import numpy as np

from fedopt.solver.constrained.fit import Fit
from fedopt.solver.constrained.space import nearest_within, null_space, spanning_steps
from fedopt.solver.parts.binding import Binding, binding
from fedopt.solver.parts.driver import Rounds
from fedopt.solver.parts.merit import LocalProblem
from fedopt.solver.parts.model import QuadraticModel
from fedopt.solver.parts.region import Region
from fedopt.support.arrays import Floats

# The stencil's width, as a share of the variables' sizes.
FINE = 1e-4
# Fresh models are trusted this many widths from their stencil's centre.
TRUSTED = 3.0
# Curvature is measured between each two of at most this many directions.
_MOST_PAIRED = 10
# The share of the weakest rise by which a test point may miss.
_MISS = 0.05
# Points off the face need only give a slope, so they lie this much nearer.
_ACROSS = 0.1


class Survey(NamedTuple):
    points: Floats  # The centre first.
    width: float
    models: list[QuadraticModel]
    problem: LocalProblem
    bends: Floats  # The Lagrangian's curvatures along the face, least first,
    axes: Floats  # and their directions, in rows.
    weakest: float  # The least rise that must show.
    error: float  # Of the Lagrangian, at two points that the models were not fitted to.
    rounding: float  # An error this small says nothing.
    repeats: bool  # A test point's cost, or all values of a row that binds: a sign of few digits.
    lacks_slope: bool  # Whether a row binds whose curvature swamps its slope, even this near.

    @property
    def unbent(self) -> Floats:
        """The axes along which no curvature shows."""
        axes: Floats = self.axes[0.5 * self.bends * self.width**2 < 100 * self.rounding]
        return axes

    @property
    def is_smooth(self) -> bool:
        return self.error <= _MISS * self.weakest + self.rounding and not self.lacks_slope

    @property
    def is_rough(self) -> bool:
        """Whether it is so far from smooth that the search would gain nothing by finer steps."""
        return self.repeats or self.error > 0.01 * np.abs(self.bends).max(initial=0) * self.width**2

    @property
    def is_sound(self) -> bool:
        return self.is_smooth and not self.repeats


def survey(fit: Fit, width: float, shrink: float, *, tilt: float) -> Rounds[Survey | None]:
    """A quadratic's stencil along the binding constraints, and one point off each of them.

    `tilt` moves all its points inward by that many widths, and `shrink` draws them in a little.
    None if one of them fails.
    """
    models = fit.models
    for _ in range(2):  # Again, if it shows that more directions are open than the search thought.
        problem = fit.problem(models)
        held = binding_near(fit, problem, fit.centre, width)
        is_far = fit.violation() > TRUSTED * width
        face = np.eye(len(problem.gradient)) if is_far else held.face()
        face = _principal(problem, held.modelled, face)[1]
        limits = fit.space.limits(fit.centre, width * fit.frame.axes, firm=True)
        steps = _stencil(face, held, limits)
        if tilt:
            steps = np.array(
                [nearest_within(step + tilt * held.way_in(), limits) for step in steps]
            )
        points = np.array(
            [fit.centre, *(fit.frame.move(fit.centre, shrink * width * s) for s in steps)]
        )
        if not fit.space.holds(points, firm=True).all() or not fit.are_independent(points):
            return None
        if np.isnan((yield from fit.measure(points))).any() or fit.is_singular:
            return None
        models = fit.refined_by(points[:-2])
        found = _judged(fit, points, models, width, is_far)
        if len(found.axes) <= len(face):
            break
        shrink *= 0.95
    return found


def binding_near(fit: Fit, problem: LocalProblem, x: Floats, width: float) -> Binding:
    """For a problem around x."""
    return binding(problem, fit.space.limits(x, fit.frame.axes), 2 * width)


def _principal(problem: LocalProblem, multipliers: Floats, face: Floats) -> tuple[Floats, Floats]:
    bends, directions = np.linalg.eigh(face @ problem.lagrangian(multipliers) @ face.T)
    return bends, directions.T @ face


def _stencil(face: Floats, held: Binding, limits: Region) -> Floats:
    """In widths. The last two steps are the tests."""
    normals = null_space(face)
    normals *= np.where(normals.dot(held.way_in()) < 0, -1.0, 1.0)[:, None]
    steps = spanning_steps(np.concatenate((face, normals)), limits)
    along, off = steps[: len(face)], steps[len(face) :]
    slack = 1e-9 * np.linalg.norm(limits.matrix, axis=1)
    seconds = np.where((limits.excess(-along) <= slack).all(axis=1), -1.0, 0.5)
    paired = along if len(along) <= _MOST_PAIRED else along[np.r_[: _MOST_PAIRED - 1, -1]]
    one, other = np.triu_indices(len(paired), 1)
    between = 0.5 * (paired[one] + paired[other])
    mixed = paired if len(paired) else _ACROSS * off
    # Uneven mixtures, which any convex limits hold.
    weights = (np.outer((0.618, 0.414), np.arange(1, len(mixed) + 1)) % 1 + 0.1) ** 2
    tests = (weights / weights.sum(axis=1, keepdims=True) * [[0.37], [0.71]]).dot(mixed)
    # A hair off the face, where a cost that is linear would repeat itself.
    tests += np.outer((1e-4, 1.7e-4), off.sum(axis=0) / max(len(off), 1))
    return np.concatenate((along, seconds[:, None] * along, between, _ACROSS * off, tests))


def _judged(
    fit: Fit, points: Floats, models: list[QuadraticModel], width: float, is_far: bool
) -> Survey:
    problem, table = fit.problem(models)._replace(doubts=1e-4), fit.readout.at(points)
    held, span = binding_near(fit, problem, fit.centre, width), fit.span()
    face = np.eye(len(problem.gradient)) if is_far else held.face()
    bends, axes = _principal(problem, held.modelled, face)
    tests = fit.frame.steps(fit.centre, points[-2:])
    predicted = [np.append(table[0, 0] + problem.rise(test), problem.rows(test)) for test in tests]
    error = np.abs(table[:, -2:].T - predicted).dot(np.append(1.0, np.abs(held.modelled))).max()
    slope = float(np.linalg.norm(problem.gradient))
    steepest = slope * np.linalg.norm(tests)
    weakest = 0.5 * np.abs(bends).min() * width**2 if len(face) else 0.1 * steepest
    rounding = 1e-14 + 1e-12 * (slope + np.abs(bends).max(initial=0.0) * span) * span
    repeats = fit.readout.unit > 0 and bool(np.isin(table[0, -2:], table[0, :-2]).any())
    repeats |= bool(np.any((np.ptp(table[1:], axis=1) == 0) & (held.modelled != 0)))
    swamped = TRUSTED * width * np.linalg.norm(problem.curvatures, axis=(1, 2))
    is_swamped = np.linalg.norm(problem.jacobian, axis=1) < swamped
    lacks_slope = bool(np.any(is_swamped & (np.abs(held.modelled) * swamped > 1e-3 * slope)))
    doubts = weakest, error, rounding, repeats, lacks_slope
    return Survey(points, width, models, problem, bends, axes, *doubts)
