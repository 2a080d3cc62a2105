"""A coordinator that picks its points, and reads single rows from the sum. It sees no objective.

Far from the minimum, a log-loss, a Huber loss or a quantile loss is a hinge in each record's
linear predictor. So the sum is piecewise linear, and across a kink its gradient jumps by one row.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from fedopt.solver.interface import Status
from fedopt.solver.parts.constraints import Readings
from fedopt.solver.parts.driver import Driver, Round, Rounds
from fedopt.solver.parts.region import Region
from fedopt.support.arrays import Floats

_MOST_ROUNDS = 36
_INTERVALS_PER_ROUND = 128
# Along a line that runs from -1 to 1.
_SLOPE_STEP = 1e-7
_ANCHORS = np.array([-1.0, 0.0, 1.0])
# The error of a sum, as a part of its range on the line.
_ROUNDING = 2e-15
# A loss rounds its corner off by about this much: log 2 for a log-loss.
_CORNER = 1.0


class _Probe(NamedTuple):
    at: float
    value: float
    slope: float


class _Interval(NamedTuple):
    left: _Probe
    right: _Probe

    @property
    def corner(self) -> float:
        """Where the two tangents meet: the kink, if there is only one."""
        left, right = self
        gap = right.value - left.value - right.slope * (right.at - left.at)
        return left.at + gap / (left.slope - right.slope)


class RowReader(Driver[bool]):
    """Looks `reach` away from x0, with at most `points` in all and `width` in a round.

    `rows` then holds its guesses, each up to a factor; `radii` how far it went along each axis.
    """

    def __init__(self, x0: Floats, box: Region, reach: float, points: int, width: int) -> None:
        self.rows: list[Floats] = []
        self.radii = np.zeros(len(x0))
        self.has_failed = False
        self._start, self._box, self._reach = x0, box, reach
        self._points, self._room = points, width - len(_ANCHORS)
        self._middle, self._range = x0, math.nan
        # This only places points. It hides nothing.
        line = np.random.default_rng(0).uniform([[-0.3], [0.3]], [[0.3], [0.69]], (2, len(x0)))
        self._origin, self._direction = line
        super().__init__(self._run())

    @property
    def share(self) -> float:
        return 1 / (_MOST_ROUNDS + 1)

    def tell(self, values: Floats | Readings) -> None:
        costs = values.cost if isinstance(values, Readings) else values
        super().tell(np.atleast_2d(costs).sum(axis=0))  # A game has a row for each player.

    def result(self) -> OptimizeResult:
        return OptimizeResult(x=self._start, success=False, status=int(Status.MAXFEV), message="")

    def _run(self) -> Rounds[bool]:
        yield from self._fit_axes()
        first, *inner, last = yield from self._probe([-1.0, -0.5, 0.5, 1 - _SLOPE_STEP])
        self.has_failed = not np.isfinite([first, *inner, last]).all()
        # A quadratic bends half as much in the inner half. Hinges have all but finished there.
        if inner[1].slope - inner[0].slope > 0.7 * (last.slope - first.slope) > 0:
            yield from self._read((yield from self._find_kinks(_Interval(first, last))))
        return True

    def _fit_axes(self) -> Rounds[None]:
        """Reaches less far along a column of large numbers, which would drown the others."""
        lower, upper, start = self._box.lower, self._box.upper, self._start
        steps = np.minimum(1e-4 * self._reach, upper / 2 - lower / 2)
        centre = np.clip(start, lower + steps, upper - steps)
        points = np.vstack([centre, centre + np.diag(steps), centre - np.diag(steps)])
        values = yield Round(self._box.clip(points))
        with np.errstate(all="ignore"):
            bends = values[1:].reshape(2, -1).sum(axis=0) - 2 * values[0]
            # Over short steps a loss is quadratic in its column, and over long ones linear.
            sizes = (np.sqrt(bends) if steps.max() < 1 else bends) / steps
            is_known = np.isfinite(sizes) & (sizes > 1e-9 * np.nan_to_num(sizes, posinf=0).max())
            shrink = np.where(is_known, sizes[is_known].min(initial=math.inf) / sizes, 1.0)
        low = np.maximum(start - self._reach * shrink, lower)
        high = np.minimum(start + self._reach * shrink, upper)
        self._middle, self.radii = (low + high) / 2, (high - low) / 2

    def _find_kinks(self, whole: _Interval) -> Rounds[list[_Interval]]:
        """Intervals with one kink each. It goes from the left, since neighbours share an end."""
        pending, found = [whole], list[_Interval]()
        count = min(_INTERVALS_PER_ROUND, self._room // 2, 1 + self._points // 40)
        while pending and self._sites_left(spent=2 * count) > len(_ends(found)):
            batch, pending = pending[:count], pending[count:]
            probes = yield from self._probe([interval.corner for interval in batch])
            parts = []
            for interval, probe in zip(batch, probes, strict=True):
                left, right = interval
                error = 2 * _ROUNDING * self._range * (right.at - left.at) / _SLOPE_STEP
                tangent = left.value + left.slope * (probe.at - left.at)
                if probe.value - tangent < error + _CORNER:
                    found.append(interval)
                else:
                    parts += [_Interval(left, probe), _Interval(probe, right)]
            pending = [*filter(self._has_kink, parts), *pending]
        return sorted(found)

    def _has_kink(self, interval: _Interval) -> bool:
        left, right = interval
        bends = right.slope - left.slope > 10 * _ROUNDING * self._range / _SLOPE_STEP
        return bends and left.at + 3 * _SLOPE_STEP < interval.corner < right.at - 3 * _SLOPE_STEP

    def _read(self, kinks: list[_Interval]) -> Rounds[None]:
        size, gradients = len(self._start), dict[float, Floats]()
        sites = [*_ends(kinks).items()][: self._sites_left()]
        count = self._room // (size + 1)
        for first in range(0, len(sites), count or 1):
            ats, gaps = np.transpose(sites[first : first + count])
            steps = np.minimum(0.03 * gaps, 0.01)
            moves = steps[:, None, None] * np.eye(size + 1, size, -1)
            values = yield from self._measure((self._line(ats)[:, None] + moves).reshape(-1, size))
            values = values.reshape(len(ats), -1)
            slopes = (values[:, 1:] - values[:, :1]) / steps[:, None]
            gradients.update(zip(ats.tolist(), slopes, strict=True))
        radii = np.where(self.radii > 0, self.radii, math.inf)
        for left, right in kinks:
            if left.at in gradients and right.at in gradients:
                self.rows.append((gradients[right.at] - gradients[left.at]) / radii)

    def _sites_left(self, spent: int = 0) -> int:
        """How many more gradients it can afford, after a round of `spent` points."""
        cost, rounds = len(self._start) + 1, _MOST_ROUNDS - self._rounds - bool(spent)
        return max(
            min((self._points - self._nfev - spent) // cost, rounds * (self._room // cost)), 0
        )

    def _probe(self, places: list[float]) -> Rounds[list[_Probe]]:
        ats = np.array(places)
        both = yield from self._measure(self._line(np.concatenate([ats, ats + _SLOPE_STEP])))
        values, further = both.reshape(2, -1)
        columns = np.column_stack([ats, values, (further - values) / _SLOPE_STEP])
        return [_Probe(*each) for each in columns.tolist()]

    def _line(self, ats: Floats) -> Floats:
        return np.asarray(self._origin + ats[:, None] * self._direction)

    def _measure(self, places: Floats) -> Rounds[Floats]:
        """Values that compare across rounds: three anchors undo each round's shift and scale."""
        points = self._middle + self.radii * np.vstack([self._line(_ANCHORS), places])
        values = yield Round(self._box.clip(points))
        bend = float(values[0] + values[2] - 2 * values[1])
        if math.isnan(self._range):
            self._range = bend
        return np.asarray((values[3:] - values[1]) * (self._range / bend if bend else 1.0))


def _ends(kinks: list[_Interval]) -> dict[float, float]:
    """The intervals' ends, each with its distance to the nearest kink that is known."""
    gaps: dict[float, float] = {}
    for interval in kinks:
        for end in interval:
            gaps[end.at] = min(abs(end.at - interval.corner), gaps.get(end.at, math.inf))
    return gaps
