"""The evaluated points that the solver keeps, in the user's coordinates and in its own."""

import math

import numpy as np

from fedopt.solver.dfop.frame import Frame
from fedopt.solver.dfop.initial import FirstSet
from fedopt.solver.parts.interpolation import Candidate, InterpolationSet
from fedopt.support.arrays import Floats


class KeptPoints:
    """Row i of `points`, `values`, `rows` and `set.offsets` describes one member.

    `points` are never recomputed, so that a party sees the same bytes for as long as a point
    stays. `values` all come from the last round, and `rows` says where in it each point stood.
    """

    def __init__(self, first: FirstSet, frame: Frame, max_points: int) -> None:
        self.points, self.rows, self.frame = first.points.copy(), first.rows, frame
        rises = first.values - first.values.min()
        self.values: Floats = rises / (rises.max() or 1.0)
        self.best = int(rises.argmin())
        self.set = self._set_around_best()
        self._max_points = max_points

    def __len__(self) -> int:
        return len(self.values)

    @property
    def best_point(self) -> Floats:
        point: Floats = self.points[self.best]
        return point

    @property
    def best_offset(self) -> Floats:
        offset: Floats = self.set.offsets[self.best]
        return offset

    def holds(self, point: Floats) -> bool:
        equal = self.points == point
        return bool(np.count_nonzero(equal) >= len(point) and equal.all(axis=1).any())

    def squared_distances(self) -> Floats:
        return self.set.squared_distances(self.best_offset)

    def rebuild(self) -> None:
        """Follows a change of frame. The best point becomes the base."""
        self.set = self._set_around_best()

    def admit(self, point: Floats, value: float, row: int, near: float, evict: int | None) -> None:
        """Adds a point if there is room and it tells something new; else swaps it for a member."""
        step = self.frame.steps(self.best_point, point)
        candidate = self.set.examine(self.best, step)
        is_best = value < self.values[self.best]
        evict = None if evict == self.best else evict
        has_room = len(self.values) < self._max_points
        if evict is None and has_room and candidate.beta > 1e-3 * step.dot(step) ** 2:
            index = len(self)
            self.set.append(candidate)
            self.points = np.concatenate((self.points, point[None]))
            self.values = np.concatenate((self.values, (value,)))
            self.rows = np.concatenate((self.rows, (row,)))
        else:
            index = self._least_useful(candidate, value, near) if evict is None else evict
            self.set.replace(index, candidate)
            self.points[index], self.values[index], self.rows[index] = point, value, row
        if is_best:
            self.best = index

    def drop_far_points(self, far: float, fewest: int) -> tuple[int, float]:
        """Drops members beyond `far` while it can. Returns the farthest left, and its distance.

        The model keeps what they taught it, and dropping one costs no evaluation.
        """
        squares = self.squared_distances()
        while True:
            index = int(squares.argmax())
            square = squares.item(index)
            fixes_gradient = not self.set.alpha(index) * square * square > 0.01
            if square <= far * far or len(squares) <= fewest or fixes_gradient:
                return index, math.sqrt(square)
            self._remove(index)
            squares[index] = squares[-1]
            squares = squares[:-1]

    def _remove(self, index: int) -> None:
        self.set.remove(index)
        for array in (self.points, self.values, self.rows):
            array[index] = array[-1]
        self.points, self.values, self.rows = self.points[:-1], self.values[:-1], self.rows[:-1]
        if self.best == len(self):
            self.best = index

    def _least_useful(self, candidate: Candidate, value: float, near: float) -> int:
        """The paper's MOVE: a large denominator, and by preference far away and high up."""
        least = self.values[self.best]
        centre = candidate.offset if value < least else self.best_offset
        remoteness = np.maximum(self.set.squared_distances(centre), near * near)
        remoteness /= near * near
        scores = self.set.denominators(candidate) * remoteness**4
        scores *= (self.values + (1e-9 - min(value, least))) ** 0.6
        if value >= least:
            scores[self.best] = -math.inf
        return int(scores.argmax())

    def _set_around_best(self) -> InterpolationSet:
        return InterpolationSet(self.frame.steps(self.best_point, self.points))
