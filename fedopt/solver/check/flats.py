"""Follows directions that are level near a point, to tell a plateau from a spare variable."""

import numpy as np

from fedopt.solver.check.aim import Aim, Finding, WayDown
from fedopt.solver.check.axes import Cross
from fedopt.solver.check.curvature import MOST_PAIRS
from fedopt.solver.check.valleys import to_the_floor, turns_into_saddles
from fedopt.solver.parts.driver import Rounds
from fedopt.solver.parts.pool import Pool
from fedopt.solver.parts.stencil import pairs_of
from fedopt.solver.parts.verdict import Reason, Verdict
from fedopt.support.arrays import Floats

_DISTANCES = (1.07, 4.3, 23.0)  # In the variables' sizes.
_NEAR = 0.11
_MIXTURES = 4
_MOST_KEPT = 100
_HALVINGS = 9
_HIGHEST_POWER = 4.5  # Of the distance, that a hinge rises by.
_FAR_OUT = 1e3  # Times the start: a variable that is level there has run off.


def follow_flats(pool: Pool, cross: Cross, aim: Aim, accuracy: Floats) -> Rounds[Finding]:
    """`accuracy` is that of x in the other directions."""
    x, level, across = cross.x, cross.steps[cross.level], cross.steps[~cross.level]
    flats = _Flats(pool, x, aim, cross.floor)
    level = level / aim.spans(level)[:, None]
    for number, way in enumerate(level):
        level[number] = yield from flats.straighten(way, across)
    fading, accuracy, is_doubtful = [], accuracy.copy(), bool(cross.is_one_sided.any())
    for number, way in enumerate(_ways(x, level, aim, pool.turns)):
        distances = _DISTANCES[:: 1 if number < len(level) else 2]
        ahead = yield from flats.extent(way, distances)
        behind = yield from flats.extent(-way, distances)
        if flats.has_found_lower:
            return WayDown(pool.best)
        if (
            min(ahead, behind) < np.inf
            and (np.abs(way) > _FAR_OUT * (np.abs(aim.origin) + 1)).any()
        ):
            fading.append(way)
        elif min(ahead, behind) < np.inf == max(ahead, behind):
            wall = way * ahead if ahead < behind else -way * behind
            fading += [] if (yield from flats.is_wall(wall)) else [way]
        if number < len(level):
            moved = aim.moved_by(way[None])
            accuracy[moved] = np.fmax(accuracy[moved], max(ahead, behind) * np.abs(way[moved]))
        else:
            is_doubtful |= min(ahead, behind) < np.inf
    if is_doubtful and (yield from flats.has_a_saddle(level, across)):
        return WayDown(pool.best)
    if fading:
        return Verdict(Reason.RUNS_OFF, x, accuracy, aim.moved_by(np.array(fading[:1])), level)
    if (yield from turns_into_saddles(pool, x, level[0], across, aim, cross.floor)):
        return WayDown(pool.best)
    return Verdict(Reason.NOT_UNIQUE, x, accuracy, aim.moved_by(level), level)


def is_lopsided(pool: Pool, x: Floats, step: Floats, aim: Aim) -> Rounds[bool]:
    """Whether the objective rises on one side only, far out along a step."""
    far = _DISTANCES[0] / aim.spans(step) * step
    rises = yield from pool.rises(x, aim.ends(x, np.array((far, -far))))
    return not rises.min() > 0.01 * rises.max()


def _ways(x: Floats, level: Floats, aim: Aim, turns: np.random.Generator) -> Floats:
    """The level axes; then, among them, mixtures, and the ways to the start and to zero."""
    if len(level) == 1:
        return level
    basis = np.linalg.qr((level / aim.sizes).T)[0]
    own_axes = np.eye(len(x))[(basis**2).sum(axis=1) > 0.999]
    mixtures = turns.choice((-1.0, 1.0), (_MIXTURES, len(x))) * turns.uniform(0.5, 1.0, len(x))
    mixtures[0] = np.abs(mixtures[0])  # Of a saddle's two ways down, the positive is tried first.
    others = np.concatenate((own_axes, mixtures, [(aim.origin - x) / aim.sizes, -x / aim.sizes]))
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
        self._to_origin = (aim.origin - x) / aim.sizes
        self._worth_going = max(0.1 * floor, aim.enough)

    @property
    def has_found_lower(self) -> bool:
        return self._pool.value(self._x) > self._worth_going

    def straighten(self, way: Floats, across: Floats) -> Rounds[Floats]:
        """An axis that was found over a short step leans on the others. This takes that out."""
        pool, x, aim = self._pool, self._x, self._aim
        sides = _DISTANCES[0] * np.array((way, -way))
        if aim.room(x, sides).min() < 1:
            return way
        rises = np.nan_to_num((yield from pool.rises(x, aim.ends(x, sides))), nan=np.inf)
        end, rise = x + sides[rises.argmin()], rises.min()
        if rise > self._floor and len(across):
            end, _, rise = yield from to_the_floor(pool, x, end - x, across, aim)
        if rise > self._floor:
            return way
        self._floor = max(self._floor, -rise)  # x itself is not quite on the floor.
        straight: Floats = (end - x) / _DISTANCES[0]
        return straight

    def extent(self, way: Floats, distances: tuple[float, ...]) -> Rounds[float]:
        """How far the objective stays level; infinity if it does as far as it can be followed."""
        if len(self._pool.points) > _MOST_KEPT:
            self._pool.keep(self._pool.is_among(self._x[None]))
        room, near = 0.99 * self._aim.room(self._x, way[None])[0], 0.0
        # What the run has come down from may be narrow, and lie between the distances.
        back = np.linalg.lstsq((way / self._aim.sizes)[:, None], self._to_origin, rcond=None)[0]
        for far in np.unique(np.minimum((*distances, *back[back > 0.1]), room)):
            if self.has_found_lower:
                break
            if (yield from self._has_risen(way, far)):
                return (yield from self._edge(way, near, far))
            near = far
        return np.inf

    def has_a_saddle(self, level: Floats, across: Floats) -> Rounds[bool]:
        """A level axis may be one factor of a product, which falls for some choice of signs."""
        pool, x, aim = self._pool, self._x, self._aim
        axes, count = np.concatenate((_NEAR * level, across)), len(level)
        axes *= np.where(aim.room(x, axes) < aim.room(x, -axes), -1.0, 1.0)[:, None]
        mixtures = (1 - 2 * np.eye(count + 1, count, -1)) @ axes[:count]
        pairs = pairs_of(np.ones((len(axes),) * 2, dtype=bool))
        one, other = axes[pairs[pairs[:, 0] < count][:MOST_PAIRS].T]
        is_turned = aim.room(x, -other)[:, None] >= 1
        for steps in (mixtures, one + other, np.where(is_turned, 1, -1) * (one - other)):
            yield from pool.rises(x, aim.ends(x, steps[aim.room(x, steps) > 0.01]))
            if self.has_found_lower:
                return True
            pool.keep(pool.is_among(x[None]))
        return False

    def is_wall(self, edge: Floats) -> Rounds[bool]:
        """Whether the level part ends as a hinge does, and not as the tail of an exponential."""
        length = 0.1 * max(1.0, 1 / float(self._aim.spans(edge)))
        steps = np.outer(1 + length * np.array((1, 2, 4)), edge)
        rises = yield from self._pool.rises(self._x, self._aim.ends(self._x, steps))
        first, second = np.diff(np.log2(rises))
        is_power = 0.7 < first < _HIGHEST_POWER and abs(second - first) < 0.25 * first
        return bool(is_power and rises[0] > 1e6 * self._floor)

    def _edge(self, way: Floats, near: float, far: float) -> Rounds[float]:
        """If a way down leads off a plateau, it begins just before the rise."""
        for _ in range(_HALVINGS):
            middle = 0.5 * (near + far)
            has_risen = yield from self._has_risen(way, middle)
            if self.has_found_lower:
                break
            near, far = (near, middle) if has_risen else (middle, far)
        return far

    def _has_risen(self, way: Floats, distance: float) -> Rounds[bool]:
        """A way is known only so well, and its error rises with the square of the distance."""
        return (yield from self._rise(distance * way)) > self._floor * (1 + 30 * distance**2)

    def _rise(self, step: Floats) -> Rounds[float]:
        """A point may fail by chance, so it has a second try."""
        first, second = self._aim.ends(self._x, np.outer((1.0, 0.9999), step))
        rise = yield from self._pool.rise(self._x, first)
        return rise if rise < np.inf else (yield from self._pool.rise(self._x, second))
