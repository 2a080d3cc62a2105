"""Where points may lie: on the plane of the linear equalities, within the other exact limits."""

import numpy as np

from fedopt.solver.dfop.frame import Frame
from fedopt.solver.options import Options
from fedopt.solver.parts.constraints import Constraints
from fedopt.solver.parts.linear import TOLERANCE, shortest_step, strictly_inside
from fedopt.solver.parts.region import Region
from fedopt.support.arrays import Floats, Mask

# A row that changes by less than this share of its terms along the plane is constant on it.
_CONSTANT = 1e-10


class Space:
    """The centre keeps to the whole `region`. Other points keep to its *firm* part alone: the
    bounds, the equalities and the rows with `keep_feasible`.
    """

    def __init__(self, options: Options, constraints: Constraints) -> None:
        self.region = constraints.free_region(options)
        matrix, lower, upper = self.region[2:]
        self.units = options.first_steps
        if options.sizes_are_guessed:  # A variable that starts near 0 must not seem to be fixed.
            self.units = np.maximum(self.units, 1e-7 * np.minimum(options.upper - options.lower, 1))
        self.is_equality = (lower == upper) & matrix.any(axis=1)
        self._is_strict = constraints.keep_feasible & matrix.any(axis=1)
        self._is_firm = self.is_equality | self._is_strict
        self.is_box = not self._is_firm.any()
        self.plane = null_space(matrix[self.is_equality] * self.units)
        # The bounds and then the linear rows, of which `varying` are those that limit a step.
        self._rows = np.concatenate((np.eye(len(self.units)), matrix))
        self._sides = np.hstack(((options.lower, options.upper), (lower, upper)))
        scaled = self._rows * self.units
        change, size = (np.linalg.norm(rows, axis=1) for rows in (scaled @ self.plane.T, scaled))
        self.varying = (change > _CONSTANT * size) & np.isfinite(self._sides).any(axis=0)

    def limits(self, x: Floats, axes: Floats, *, firm: bool = False) -> Region:
        """The steps d that keep `x + axes @ d` inside, as rows. They hold d = 0."""
        return self._limits(x, axes, self.varying & (self._with_bounds(self._is_firm) | (not firm)))

    def holds(
        self, points: Floats, *, firm: bool = False, tolerance: float = 10 * TOLERANCE
    ) -> Mask:
        """Whether the linear rows hold, up to a share of their terms."""
        terms = (np.abs(points) + self.units) @ np.abs(self.region.matrix.T)
        broken = (self.region.excess(points) > tolerance * terms) & (self._is_firm | (not firm))
        holds: Mask = ~broken.any(axis=-1)
        return holds

    def move(
        self, x: Floats, change: Floats, rounding: Floats, *, off_plane: bool = False
    ) -> Floats:
        """`x + change`, exactly within the limits that it all but keeps."""
        point = self.region.move(x, change, rounding)
        wanted = self._is_strict if off_plane else self._is_firm
        if not off_plane and self.holds(point, tolerance=1e-9):
            wanted = self.region.matrix.any(axis=1)
        if not wanted.any():
            return point
        region = self.region.with_rows(wanted)
        is_bound = (point == region.lower) | (point == region.upper)
        units = (np.abs(point) + self.units) * np.where(is_bound, 1e-2, 1.0)
        return strictly_inside(point, region, self._is_strict[wanted], units)

    def points_off_the_plane(self, x: Floats, sizes: Floats) -> Floats:
        """One for each independent equality, about `sizes` from x. They break nothing else firm."""
        if not self.is_equality.any():
            return np.zeros((0, len(x)))
        across = null_space(self.plane * self.units / sizes)
        limits = self._limits(x, np.diag(sizes), self._with_bounds(self._is_strict))
        steps = spanning_steps(across, limits) * sizes
        points = [self.move(x, step, 0 * step, off_plane=True) for step in steps]
        return np.array(points).reshape(-1, len(x))

    def _with_bounds(self, rows: Mask) -> Mask:
        return np.concatenate((np.ones(len(self.units), dtype=bool), rows))

    def _limits(self, x: Floats, axes: Floats, wanted: Mask) -> Region:
        below, above = self._sides[:, wanted] - self._rows[wanted].dot(x)
        moves = self._rows[wanted].dot(axes)
        # Opposite inequalities may leave no room, so that the axes run along both.
        terms = np.abs(self._rows[wanted]).dot(np.abs(axes))
        moves[
            (np.abs(moves) <= 1e-3 * _CONSTANT * terms.max(axis=1, initial=0.0)[:, None]).all(
                axis=1
            )
        ] = 0.0
        return Region.of_rows(moves, below.clip(max=0), above.clip(min=0))


class PlaneFrame(Frame):
    """A frame with an axis for each direction that the space leaves open."""

    def __init__(self, axes: Floats, space: Space) -> None:
        self.axes, self.space = axes, space
        self.inverse = np.linalg.pinv(axes / space.units[:, None], rcond=0.0) / space.units

    def move(self, point: Floats, step: Floats) -> Floats:
        rounding = 1e-10 * np.abs(self.axes).dot(np.abs(step))
        return self.space.move(point, self.axes.dot(step), rounding)


def null_space(rows: Floats) -> Floats:
    """Orthonormal rows at right angles to the given, and as near to the axes as that allows."""
    rows = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    _, sizes, directions = np.linalg.svd(rows)
    basis = directions[np.count_nonzero(sizes > 1e-12) :]
    rests, found = basis.T.dot(basis), []
    for _ in basis:
        lengths = np.linalg.norm(rests, axis=1)
        longest = int(np.argmax(lengths > 0.99 * lengths.max()))
        found.append(rests[longest] / lengths[longest])
        rests = rests - np.outer(rests.dot(found[-1]), found[-1])
    return np.array(found).reshape(len(found), rows.shape[1])


def spanning_steps(wanted: Floats, limits: Region) -> Floats:
    """Independent steps within the limits, each nearest to a wanted unit row or to its opposite.

    Where the limits leave no room either way, a direction is left out.
    """
    steps, rests = [], wanted.copy()
    for index in range(len(wanted)):
        way = rests[index] / (np.linalg.norm(rests[index]) or 1.0)
        step = nearest_within(way, limits)
        if step.dot(way) < 0.5:
            step = max(step, nearest_within(-way, limits), key=lambda each: abs(each.dot(way)))
        if abs(step.dot(way)) > 1e-9:
            steps.append(step)
            # Later ways are turned until this step has no part along them.
            rests[index + 1 :] -= np.outer(rests[index + 1 :].dot(step) / way.dot(step), way)
    return np.array(steps).reshape(len(steps), wanted.shape[1])


def nearest_within(step: Floats, limits: Region) -> Floats:
    if np.all(limits.excess(step) <= 1e-12 * np.linalg.norm(limits.matrix, axis=1)):
        return step
    used = limits.matrix.dot(step)
    back = shortest_step(Region.of_rows(limits.matrix, *(np.array(limits[3:]) - used)))
    return 0 * step if back is None else step + back
