"""Asks for any points, and puts every round's values on the first round's scale."""

import math

import numpy as np

from fedopt.solver.parts.driver import Round, Rounds, key_of
from fedopt.support.arrays import Floats, Indices


class LinkedRounds:
    """Each round repeats the lowest point of the last, and the highest of its new ones."""

    LINKS = 2

    def __init__(self, size: int, after: Floats | None = None) -> None:
        """`after` is the end of a run whose rounds are known to share one scale."""
        self.rows = {} if after is None else {key_of(after): 0}  # Of the last round's points.
        self.links: Floats = np.zeros((0, size))
        self.fall = 0.0  # Of the lowest value, since the first round.
        self._span = 0.0  # How far the second link lay above the first.
        self._scale, self._may_vary = 1.0, after is None

    def ask(self, points: Floats) -> Rounds[Floats]:
        """One round. Returns each point's rise above the first. A point may stand twice."""
        count, points = len(points), np.vstack([points, self.links])
        keys = [key_of(point) for point in points]
        place = {key: index for index, key in enumerate(keys)}
        order = sorted(place, key=lambda key: key not in self.rows)
        repeated = np.array([self.rows[key] for key in order if key in self.rows], dtype=np.intp)
        self.rows = {key: row for row, key in enumerate(order)}
        asked = points[[place[key] for key in order]]
        told = yield Round(asked, repeated)
        values = told[[self.rows[key] for key in keys]]
        if self._may_vary and self._span:
            scale = (values[-1] - values[-2]) / self._span
            self._scale = scale if 0 < scale < math.inf else self._scale
        if len(self.links):
            self.fall += np.nan_to_num(values[-2] - np.fmin.reduce(told)) / self._scale
        self._link(asked, told, len(repeated))
        rises: Floats = (values[:count] - values[0]) / self._scale
        return rises

    def last_links(self) -> tuple[Floats, Floats, Indices]:
        """The two points, their values, and their rows in the last round."""
        rows = np.array([self.rows[key_of(point)] for point in self.links])
        count = 1 + int(rows[0] != rows[1])
        return self.links[:count], np.array([0.0, self._span])[:count], rows[:count]

    def go_on_from(self, x: Floats, row: int) -> None:
        """After rounds that something else has asked for, the last of which held x."""
        self.rows, self.links, self._span = {key_of(x): row}, np.array([x, x]), 0.0

    def _link(self, points: Floats, told: Floats, old: int) -> None:
        if not np.isnan(told).all():
            heights = np.nan_to_num(told - np.nanmin(told), nan=-1.0)
            first = old if (heights[old:] > 0).any() else 0
            highest = first + int(heights[first:].argmax())
            self.links = points[[int(np.nanargmin(told)), highest]]
            self._span = heights[highest] / self._scale
