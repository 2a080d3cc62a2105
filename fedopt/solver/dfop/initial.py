"""The first interpolation set: x0 and its neighbours along the axes, all with usable values."""

from typing import NamedTuple

import numpy as np

from fedopt.solver.check.aim import Aim
from fedopt.solver.check.axes import measure_cross
from fedopt.solver.dfop.recent import RecentPoints
from fedopt.solver.options import RESOLUTION, Options
from fedopt.solver.parts.driver import Round, Rounds, in_batches, key_of
from fedopt.solver.parts.pool import Pool
from fedopt.support.arrays import Floats, Indices, Mask

MAX_ATTEMPTS = 16
# A jump by this factor between one rise and the next larger marks a penalty or an overflow.
CLIFF = 1e17
# Where to look for a first value if all the first points fail, in units of the first steps.
SEARCH_DISTANCES = (3.1, 0.13, 10.7, 37.0, 0.011, 130.0)


class Start(NamedTuple):
    centre: Floats
    steps: Floats
    row: int | None = None  # The centre's row in the last round, if a run starts afresh.


class FirstSet(NamedTuple):
    points: Floats
    values: Floats
    rows: Indices  # Each point's row in the last round.
    axes: Floats  # In each column, a step that proved usable.
    gain: float = 0.0  # From the run's start to the lowest of the values.


def first_set(options: Options, start: Start, recent: RecentPoints) -> Rounds[FirstSet | None]:
    """A run's first takes one round unless points fail. None if no usable set is found."""
    prober = _Prober(start, recent, options.batch)
    centre, steps = start.centre, start.steps
    moves = _axis_moves(centre, steps, options)
    may_widen = options.sizes_are_guessed and start.row is None
    for attempt in range(MAX_ATTEMPTS):
        moves, points = _unseen_stencil(centre, moves, options, prober)
        values = yield from prober.evaluate(points)
        is_early = attempt < MAX_ATTEMPTS // 2
        failed = np.isnan(values) | (is_early and _beyond_a_cliff(values))
        may_widen = may_widen and is_early and not failed.any()
        if may_widen and ((wider := _widened(steps, moves, values, options)) > steps).any():
            steps, moves = wider, _wider_moves(centre, moves, wider, options)
            continue
        if not failed.any():
            axes = np.diag(np.abs(moves).max(axis=0))
            return FirstSet(points, values, prober.rows, axes, values[0] - values.min())
        if not failed[0]:
            moves = _avoid_failures(centre, moves, failed)
            continue
        if failed.all():
            points, values = yield from _search_for_a_value(prober, centre, steps, options)
            if np.isnan(values).all():
                return None
        centre, steps = points[np.nanargmin(values)], 0.7 * steps
        steps = np.maximum(steps, RESOLUTION * np.abs(centre))
        moves = _axis_moves(centre, steps, options)
    return None


def set_along(
    pool: Pool, x: Floats, steps: Floats, aim: Aim, options: Options
) -> Rounds[FirstSet | None]:
    """A set around a member of the pool, on axes that are already known. None if points fail."""
    pool.keep(pool.is_among(x[None]))
    pool.noise = 0.0
    cross = yield from measure_cross(pool, x, steps, aim, signal=10.0)
    points = np.concatenate((x[None], cross.points(aim)))[: options.max_npt]
    if np.isnan(cross.rises).any() or len(cross.steps) < len(x):
        return None
    members = pool.is_among(points)
    values, rows = pool.values[members], pool.rows[members]
    return FirstSet(pool.points[members], values, rows, cross.steps.T, pool.gain)


class _Prober:
    """Asks for points in any order, and keeps track of those that the last round held."""

    def __init__(self, start: Start, recent: RecentPoints, batch: int) -> None:
        self._recent, self._batch = recent, batch
        self.rows: Indices = np.zeros(0, dtype=np.intp)
        self._last = {} if start.row is None else {key_of(start.centre): start.row}

    def has_left(self, point: Floats) -> bool:
        """Whether a point was asked for before the last round, so its value is not kept."""
        return point in self._recent and key_of(point) not in self._last

    def evaluate(self, points: Floats) -> Rounds[Floats]:
        keys = [key_of(point) for point in points]
        distinct = dict(zip(keys, points, strict=True))
        order = sorted(distinct, key=lambda key: key not in self._last)
        repeated = np.array([self._last[key] for key in order if key in self._last], dtype=np.intp)
        batch = self._batch if self._last else None  # The run's first round has no limit.
        self._last = {key: row for row, key in enumerate(order)}
        self.rows = np.array([self._last[key] for key in keys])
        for point in distinct.values():
            self._recent.add(point)
        whole = Round(np.array([distinct[key] for key in order]), repeated)
        values = yield from in_batches(whole, batch)
        return values[self.rows]


def _axis_moves(centre: Floats, steps: Floats, options: Options) -> Floats:
    """Two moves along each axis: one each way, or both one way where a bound is near."""
    above, below = options.upper - centre, centre - options.lower
    forward = np.where((above >= steps) | (above >= below), 1.0, -1.0)
    ahead, behind = np.where(forward > 0, (above, below), (below, above))
    same_way = np.where(ahead >= 2 * steps, 2 * steps, 0.5 * steps)
    second = np.where(behind >= 0.5 * steps, -np.minimum(steps, behind), same_way)
    return forward * np.array((steps, second))


def _unseen_stencil(
    centre: Floats, moves: Floats, options: Options, prober: _Prober
) -> tuple[Floats, Floats]:
    """The moves and their stencil, drawn in a little if a point would be evaluated twice."""
    for factor in 0.93 ** np.arange(MAX_ATTEMPTS):
        points = _stencil(centre, factor * moves, options)
        if not any(map(prober.has_left, points[1:])):
            break
    return factor * moves, points


def _stencil(centre: Floats, moves: Floats, options: Options) -> Floats:
    """The centre, the moves along the axes, then moves along pairs of axes if npt is large."""
    size = len(centre)
    first = np.diag(moves[0])
    blocks = [np.zeros((1, size)), first, np.diag(moves[1])]
    while sum(map(len, blocks)) < options.first_npt:
        gap = len(blocks) - 2
        blocks.append(0.5 * (first[:-gap] + first[gap:]))
    points = centre + np.concatenate(blocks)[: options.first_npt]
    inside: Floats = np.clip(points, options.lower, options.upper)
    return inside


def _beyond_a_cliff(values: Floats) -> Mask:
    rises = values - np.fmin.reduce(values)
    ladder = np.sort(rises[rises > 0])
    edges = ladder[:-1][ladder[1:] > CLIFF * ladder[:-1]]
    beyond: Mask = rises > edges.max() if edges.size else np.zeros(len(values), bool)
    return beyond


def _widened(steps: Floats, moves: Floats, values: Floats, options: Options) -> Floats:
    """Longer steps, up to those of size 1, for variables that only happen to start near 0.

    Along such an axis the objective looks like a straight line, or hardly changes at all.
    """
    size = len(steps)
    if len(values) <= 2 * size:
        return steps
    rises = values[1 : 2 * size + 1].reshape(2, size) - values[0]
    slopes = rises / moves * steps
    bends = np.abs((slopes[0] - slopes[1]) / (moves[0] - moves[1])) * steps
    steps_to_turn = np.abs(slopes[0]) / (2 * bends)
    changes = np.abs(rises).max(axis=0)
    weakness = np.sqrt(changes.max() / changes)
    factors = np.maximum(np.where(weakness > 300, weakness, 0), steps_to_turn) / 4
    widest = np.minimum(options.rhobeg, 0.4 * options.upper - 0.4 * options.lower)
    wider = np.fmin(steps * np.where(changes > 0, factors, np.inf), widest)
    return np.where(wider > 10 * steps, wider, steps)


def _wider_moves(centre: Floats, moves: Floats, steps: Floats, options: Options) -> Floats:
    """An old second move stays, and saves a point, unless it is too short to give a slope."""
    first, second = _axis_moves(centre, steps, options)
    return np.array((first, np.where(3e3 * np.abs(moves[1]) > steps, moves[1], second)))


def _avoid_failures(centre: Floats, moves: Floats, failed: Mask) -> Floats:
    """A failed move goes to the side that worked; if neither did, both draw in."""
    size = len(centre)
    bad = np.zeros((2, size), dtype=bool)
    bad.ravel()[: len(failed) - 1] = failed[1 : 2 * size + 1]
    if not bad.any():
        return _draw_in(centre, moves, 0.3)
    # With a small npt some second moves are untried, and trade places with a failed first.
    trade = bad[0] & (np.arange(size) >= len(failed) - 1 - size)
    swapped = np.where(bad | trade, 0.45 * moves[::-1], moves)
    swapped = np.where(bad & (swapped == moves), 0.6 * moves, swapped)  # It failed there too.
    return np.where(bad.all(axis=0), _draw_in(centre, moves, 0.1), swapped)


def _draw_in(centre: Floats, moves: Floats, factor: float) -> Floats:
    least = RESOLUTION * np.abs(centre) / np.abs(moves).min(axis=0)
    closer: Floats = moves * np.clip(least, factor, 1.0)
    return closer


def _search_for_a_value(
    prober: _Prober, centre: Floats, steps: Floats, options: Options
) -> Rounds[tuple[Floats, Floats]]:
    directions = np.concatenate((np.eye(len(centre)), np.ones((1, len(centre)))))
    directions = np.concatenate((directions, -directions))
    for distance in SEARCH_DISTANCES:
        moves = distance * steps * directions
        # Stopping short of a bound, by a share that differs each time, keeps the points new.
        share = distance / (distance + 1)
        moves = np.clip(moves, share * (options.lower - centre), share * (options.upper - centre))
        points = np.clip(centre + moves, options.lower, options.upper)
        points = np.concatenate((centre[None], points))
        values = yield from prober.evaluate(points)
        if not np.isnan(values).all():
            break
    return points, values
