"""Follows directions that are level near a point, to tell a plateau from a spare variable."""

import numpy as np

from fedopt.solver.check.aim import Aim, Finding, WayDown
from fedopt.solver.check.axes import Cross
from fedopt.solver.check.valleys import turns_into_saddles
from fedopt.solver.parts.driver import Rounds
from fedopt.solver.parts.pool import Pool
from fedopt.solver.parts.verdict import Reason, Verdict
from fedopt.support.arrays import Floats

_DISTANCES = (1.07, 4.3, 23.0)  # In the variables' sizes.
_MIXTURES = 4
_HALVINGS = 9
# Twice as far past the edge of a flat floor, a power of the distance rises less than this much.
_STEEPEST_WALL = 20.0


def follow_flats(pool: Pool, cross: Cross, aim: Aim, accuracy: Floats) -> Rounds[Finding]:
    """`accuracy` is that of x in the directions that are not level."""
    x, level = cross.x, cross.steps[cross.level]
    level = level / aim.spans(level)[:, None]
    flats = _Flats(pool, x, aim, cross.floor)
    fading, accuracy = [], accuracy.copy()
    for number, way in enumerate(_ways(x, level, aim, pool.turns)):
        extents = []
        for side in (way, -way):
            extents.append(
                (yield from flats.extent(side, _DISTANCES[:: 1 if number < len(level) else 2]))
            )
            if flats.has_found_lower:
                return WayDown(pool.best)
        if min(extents) < max(extents) / 3:
            wall = way * extents[0] if extents[0] < extents[1] else -way * extents[1]
            if not (yield from flats.is_wall(wall)):
                fading.append(way)
        if number < len(level):
            moved = aim.moved_by(way[None])
            accuracy[moved] = np.maximum(accuracy[moved], max(extents) * np.abs(way[moved]))
    if fading:
        return Verdict(Reason.RUNS_OFF, x, accuracy, aim.moved_by(np.array(fading[:1])), level)
    if (
        yield from turns_into_saddles(
            pool, x, level[0], cross.steps[~cross.level], aim, cross.floor
        )
    ):
        return WayDown(pool.best)
    return Verdict(Reason.NOT_UNIQUE, x, accuracy, aim.moved_by(level), level)


def _ways(x: Floats, level: Floats, aim: Aim, turns: np.random.Generator) -> Floats:
    """The level axes; then, among them, the ways to the start and to zero, and mixtures."""
    if len(level) == 1:
        return level
    basis = np.linalg.qr((level / aim.sizes).T)[0]
    own_axes = np.eye(len(x))[(basis**2).sum(axis=1) > 0.999]
    mixtures = turns.choice((-1.0, 1.0), (_MIXTURES, len(x))) * turns.uniform(0.5, 1.0, len(x))
    others = np.concatenate((own_axes, [(aim.origin - x) / aim.sizes, -x / aim.sizes], mixtures))
    ways = list(level / aim.sizes)
    for way in others @ basis @ basis.T:
        cosines = np.abs(np.array(ways) @ way) / np.linalg.norm(ways, axis=1)
        if cosines.max() < 0.999 * np.linalg.norm(way) and np.abs(way).max() > 1e-3:
            ways.append(way / np.abs(way).max())
    steps: Floats = np.array(ways) * aim.sizes
    return steps


class _Flats:
    def __init__(self, pool: Pool, x: Floats, aim: Aim, floor: float) -> None:
        self._pool, self._x, self._aim, self._floor = pool, x, aim, floor

    @property
    def has_found_lower(self) -> bool:
        return self._pool.value(self._x) > 0.1 * self._floor

    def extent(self, way: Floats, distances: tuple[float, ...]) -> Rounds[float]:
        """How far the objective stays level; infinity if it does as far as it can be followed."""
        self._pool.keep(self._pool.is_among(self._x[None]))
        room, near = 0.99 * self._aim.room(self._x, way[None])[0], 0.0
        for far in np.unique(np.minimum(distances, room)):
            rise = yield from self._rise(far * way)
            if self.has_found_lower:
                break
            # An axis is known only so well, and its error rises with the square of the distance.
            if rise > self._floor * max(1.0, 100 * far * far if near else 1.0):
                return (yield from self._edge(way, near, far))
            near = far
        return np.inf

    def is_wall(self, edge: Floats) -> Rounds[bool]:
        """Whether the level part ends as a hinge does, and not as the tail of an exponential."""
        length = 0.02 * max(1.0, 1 / float(self._aim.spans(edge)))
        near = yield from self._rise((1 + length) * edge)
        middle = yield from self._rise((1 + 8 * length) * edge)
        far = yield from self._rise((1 + 16 * length) * edge)
        return near == np.inf or (near > 1e3 * self._floor and far <= _STEEPEST_WALL * middle)

    def _edge(self, way: Floats, near: float, far: float) -> Rounds[float]:
        """If a way down leads off a plateau, it begins just before the rise."""
        for _ in range(_HALVINGS):
            middle = 0.5 * (near + far)
            rise = yield from self._rise(middle * way)
            if self.has_found_lower:
                break
            near, far = (near, middle) if rise > self._floor else (middle, far)
        return far

    def _rise(self, step: Floats) -> Rounds[float]:
        return (yield from self._pool.rise(self._x, self._aim.ends(self._x, step[None])[0]))
