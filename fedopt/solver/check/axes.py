"""Two points along each of a set of axes, far enough out for their rises to mean something."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import qr

from fedopt.solver.check.aim import Aim, Shape
from fedopt.solver.parts.driver import Rounds
from fedopt.solver.parts.pool import EPSILON, Pool
from fedopt.solver.parts.stencil import Stencil
from fedopt.support.arrays import Floats, Mask

_SHORTEST = 1e-3  # A stiff axis, beside the flattest.
_UNEVEN = 1e5
_MOST_TRIES = 12
_MOST_FAILURES = 4


class Cross(NamedTuple):
    """Points at `steps` from x, one per row, and at `seconds` times them; and their `rises`."""

    x: Floats
    steps: Floats
    seconds: Floats
    rises: Floats
    floor: float  # Rises below this mean nothing.
    level: Mask  # Axes that stay below the floor on some side, as far as they can be followed.
    hemmed: Mask  # Axes that are one-sided because the other side fails.

    def slopes_and_bends(self) -> tuple[Floats, Floats]:
        slopes, hessian = Stencil(self.steps, self.seconds).fit(self.rises.ravel())
        return slopes, hessian.diagonal()

    def points(self, aim: Aim) -> Floats:
        return aim.region.clip(self.x + Stencil(self.steps, self.seconds).offsets())

    def is_uneven(self, aim: Aim) -> bool:
        """Whether one axis is so flat beside another that its bend may be borrowed from it."""
        chosen = ~self.level & ~self.is_one_sided
        curvatures = (np.abs(self.slopes_and_bends()[1]) / aim.spans(self.steps) ** 2)[chosen]
        return bool(len(curvatures) and curvatures.max() > _UNEVEN * curvatures.min())

    def is_held_by_failures(self) -> Mask:
        """Axes on which points keep failing, or which lead down into failed points."""
        is_pressed = self.rises[0] > np.abs(self.slopes_and_bends()[1])
        held: Mask = np.isnan(self.rises).any(axis=0) | (self.hemmed & is_pressed)
        return held

    @property
    def is_one_sided(self) -> Mask:
        return self.seconds > 0


def principal_steps(x: Floats, shape: Shape, aim: Aim, reach: Floats) -> Floats:
    """Steps that should rise alike, along x's face, the longest first; then one off each limit."""
    held, is_equality = _near_limits(x, aim, reach)
    normals = held @ shape.axes
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    face = np.linalg.qr(normals.T, mode="complete")[0][:, len(held) :]
    along = (shape.axes @ face).T
    if shape.hessian is not None and len(along):
        curvatures, directions = np.linalg.eigh(face.T @ shape.hessian @ face)
        if largest := np.abs(curvatures).max():
            along = (directions / np.sqrt(np.abs(curvatures) / largest + 1e-8)).T @ along
    _, lengths, directions = np.linalg.svd(along / reach, full_matrices=False)
    shortest = max(_SHORTEST, 1e4 * EPSILON * np.abs(x / reach).max())
    along = reach * np.maximum(lengths / lengths.max(initial=0.0), shortest)[:, None] * directions
    along[:, held[np.count_nonzero(held, axis=1) == 1].any(axis=0)] = 0.0
    off = np.linalg.pinv(held * reach).T[~is_equality]
    off[np.abs(off) < 1e-12 * np.abs(off).max(axis=1, keepdims=True, initial=0.0)] = 0.0
    return np.concatenate((along, reach * off / np.linalg.norm(off, axis=1, keepdims=True)))


def _near_limits(x: Floats, aim: Aim, reach: Floats) -> tuple[Floats, Mask]:
    """Independent rows of the region that a step could meet, and which are equalities."""
    rows, lower, upper = aim.region.as_rows()
    used, widths = rows @ x, np.linalg.norm(rows * reach, axis=1)
    near = (np.minimum(used - lower, upper - used) < 2 * widths) & (widths > 0)
    rows, is_equality = rows[near] / widths[near, None], (lower == upper)[near]
    if not len(rows):
        return rows, is_equality
    triangle, order = qr((rows * reach).T * np.where(is_equality, 10, 1), mode="r", pivoting=True)
    chosen = order[: np.count_nonzero(np.abs(triangle.diagonal()) > 1e-8)]
    return rows[chosen], is_equality[chosen]


def measure_cross(pool: Pool, x: Floats, steps: Floats, aim: Aim, signal: float) -> Rounds[Cross]:
    """Lengthens each step, up to the variables' sizes, until it rises by `signal` times the noise.

    An axis on which points keep failing has NaN for its rises.
    """
    rooms = 0.99 * np.array((aim.room(x, steps), aim.room(x, -steps)))
    steps, rooms = steps[rooms.any(axis=0)], rooms[:, rooms.any(axis=0)]
    lengths, failures = np.ones(len(steps)), np.zeros(rooms.shape)
    for _ in range(_MOST_TRIES):
        moves = _two_moves(lengths, rooms)
        unmarked = np.zeros(len(steps), dtype=bool)
        laid = moves[0, :, None] * steps
        cross = Cross(x, laid, moves[1] / moves[0], moves, 0.0, unmarked, unmarked)
        rises = (yield from pool.rises(x, cross.points(aim))).reshape(2, -1)
        cross = cross._replace(rises=rises)
        floor = signal * max(pool.floor, _rounding_of_x(cross, aim))
        factors = _lengthening(cross, floor, signal)
        longest = np.minimum(0.93 / aim.spans(steps), rooms.max(axis=0))
        longer = np.minimum(lengths * factors, longest)
        growing = longer > 1.5 * lengths
        failing = _note_failures(moves, np.isnan(rises), rooms, failures)
        if not (growing | failing).any():
            break
        lengths = np.where(growing, longer, lengths)
    hemmed = cross.is_one_sided & np.where(moves[0] > 0, failures[1], failures[0]).astype(bool)
    return cross._replace(floor=floor, level=factors > 1, hemmed=hemmed)


def _two_moves(lengths: Floats, rooms: Floats) -> Floats:
    """One each way, or both one way where there is little room for the other."""
    ahead, behind = np.minimum(lengths, rooms)
    first = np.where(ahead >= behind, ahead, -behind)
    other = np.where(ahead >= behind, -behind, ahead)
    return np.array((first, np.where(np.abs(other) >= 0.3 * np.abs(first), other, 0.5 * first)))


def _note_failures(moves: Floats, failed: Mask, rooms: Floats, failures: Floats) -> Mask:
    """Narrows the room on each side that failed. Returns the axes that are worth another try."""
    for which, axis in np.argwhere(failed):
        side = int(moves[which, axis] < 0)
        rooms[side, axis] = min(rooms[side, axis], 0.2 * abs(moves[which, axis]))
        failures[side, axis] += 1
    again: Mask = failed.any(axis=0) & (failures.max(axis=0) <= _MOST_FAILURES)
    return again


def _rounding_of_x(cross: Cross, aim: Aim) -> float:
    """How much the rises owe to the last bit of each variable."""
    shares = EPSILON * aim.spans(cross.x) / aim.spans(cross.steps)
    errors = (np.abs(cross.rises) * shares)[:, ~cross.is_one_sided]
    return float(np.fmax.reduce(errors.ravel(), initial=0.0))


def _lengthening(cross: Cross, floor: float, signal: float) -> Floats:
    """The factor that would bring each axis above the floor; 1 if it is, or if it leads down."""
    bends = np.abs(cross.slopes_and_bends()[1])
    low, high = cross.rises.min(axis=0), np.abs(cross.rises).max(axis=0)
    sizes = np.where(cross.is_one_sided, high, bends)
    is_lopsided = low <= (1e-3 * high).clip(floor / 3, 10 * floor)
    is_faint = (sizes <= floor) | (is_lopsided & ~cross.is_one_sided)
    factors = np.sqrt(3 * floor / np.maximum(sizes, 2 * floor / signal)).clip(min=3.0)
    factors = np.where(sizes == 0, min(signal, 100.0), factors)
    return np.where(is_faint & ~(low < -floor), factors, 1.0)
