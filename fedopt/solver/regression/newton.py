"""Newton's method in full rounds, for a regression's negative log-likelihood.

The general solver knows neither that its objective is convex nor what its unit means, so it needs
hundreds of rounds to tell a coefficient that runs off from a plateau. Here two Hessians tell: the
one at the start shows the terms that repeat others, and the last those that separate outcomes.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.optimize import OptimizeResult

from fedopt.solver.interface import Status, status_fields
from fedopt.solver.parts.driver import Driver, Round, Rounds
from fedopt.solver.regression import LADDER, STEP_SHARES
from fedopt.solver.regression.bowl import Bowl, Scale, stencil_along
from fedopt.support.arrays import Floats, Mask

# A second difference, in roundings: the least to be read, that at the start, and later ones.
_VISIBLE, _FIRST_BEND, _BEND = 300.0, 1e8, 1e6
# In units of log-likelihood: the least bend to aim at, a gain after which the next stencil is
# likely the last, the most change along a dead direction, and a gain that is not worth a step.
_LEAST_BEND, _NEARLY_THERE, _DEAD, _NEGLIGIBLE = 1e-5, 1e-3, 3e-7, 1e-10
# After a step that leaves less than this share of the gain, the next is tried at one length only.
_CLOSING_IN = 0.1
# A stencil is trusted if its bends differ less than this. A column repeats the others if they
# give all of it but this share, in the mean square.
_EVEN, _REPEATS = 1e-4, 1e-15
# About the most that an axis moves the predictor of a row that has a direction to itself.
_LONGEST_AXIS = 0.2
# About how far a row's predictor goes before its loss is lost in rounding.
_FAR = 30.0
_USUAL_STEP = 1e-3
# Shares of the reach: an axis's, so that the sum of two is answered too, and the edge.
_MOST_REACH, _EDGE = 0.35, 0.85
# A direction is nearly dead with this share of its bend left, and about as much to gain.
_DYING = 1e-2
_MOST_LOOKS = 6
_MESSAGES = {
    Status.RUNNING: "The run has not ended.",
    Status.CONVERGED: "Converged: Newton's step is far below the standard errors.",
    Status.STALLED: "Stalled: no step lowers the loss, though its slope is not 0. Look for a huge "
    "value in a column, and subtract a typical value from any column that is far from 0.",
    Status.NO_FINITE_VALUE: "Failed: the loss has no value near the start. Check the offset.",
}


class Newton(Driver[Status]):
    """A round's first point is its centre, and a point may stand twice.

    Args:
        x0: a start at which no row is fitted far better than the others.
        sizes: a guess at the coefficients that move a predictor by 1.
        is_known: where that guess rests on declared ranges and levels.
        scale_at: gives the loss's scale at a point that has been answered.
        reach: says how far out points are, where 1 is the farthest that is answered.
    """

    def __init__(
        self,
        x0: Floats,
        sizes: Floats,
        is_known: Mask,
        scale_at: Callable[[Floats], Scale],
        reach: Callable[[Floats], Floats],
        *,
        quadratic: bool,
    ) -> None:
        self._sizes, self._scale_at, self._is_quadratic = sizes, scale_at, quadratic
        self._x = self._start = x0
        self._reach = reach
        self._norms = np.zeros(len(sizes))  # Of the columns, by the start's curvature.
        self._repeats = np.zeros(len(sizes), dtype=bool)
        self._bowl: Bowl | None = None
        super().__init__(self._run(is_known & (not quadratic)))

    def result(self) -> OptimizeResult:
        """A fit whose other coefficients have converged is no success if one `runs_off`."""
        status = Status.RUNNING if self._outcome is None else self._outcome
        bowl, size = self._bowl if status is Status.CONVERGED else None, len(self._x)
        runs_off = bowl.running_off & ~self._repeats if bowl else np.zeros(size, dtype=bool)
        covariance = bowl.covariance if bowl else np.full((size, size), np.nan)
        covariance[runs_off | self._repeats] = covariance[:, runs_off | self._repeats] = np.nan
        if bowl and not bowl.live.all():
            status, runs_off = Status.STALLED, runs_off if runs_off.any() else bowl.running_off
        return OptimizeResult(
            x=self._x.copy(),
            fun=math.nan,
            **status_fields(status, _MESSAGES[status]),
            nfev=self._nfev,
            rounds=self._rounds,
            covariance=covariance,
            undetermined=np.flatnonzero(self._repeats).tolist(),
            runs_off=np.flatnonzero(runs_off).tolist(),
            rank=len(bowl.bends) if bowl else size,
        )

    def _run(self, is_known: Mask) -> Rounds[Status]:
        yield from self._size_the_columns(is_known)
        bowl = yield from self._first_bowl()
        if bowl is None:
            return Status.NO_FINITE_VALUE
        is_exact = self._is_quadratic and self._is_negligible(bowl)
        is_closing_in = False
        while not (is_exact and self._is_negligible(bowl)) and len(bowl.bends):
            reached = (yield from self._step(bowl, ())) if is_closing_in else None
            if not (reached := reached or (yield from self._step(bowl, STEP_SHARES))):
                if is_exact and bowl.gain < _DEAD * self._scale(bowl.x).unit:
                    self._x = bowl.x
                    break  # Rounding hides so small a gain.
                return Status.STALLED
            is_whole = np.array_equal(reached[0].x, bowl.x + bowl.step)
            is_closing_in = is_whole and reached[0].gain < _CLOSING_IN * bowl.gain
            bowl, is_exact = reached
            self._x = bowl.x
        self._bowl = bowl
        return Status.CONVERGED

    def _size_the_columns(self, is_known: Mask) -> Rounds[None]:
        """One step serves for a column of known size, unless its bend is lost in rounding."""
        yield from self._climb(~is_known | np.equal(LADDER, _USUAL_STEP)[:, None])
        if (unseen := is_known & (self._norms == 0)).any():
            yield from self._climb(np.tile(unseen, (len(LADDER), 1)))

    def _climb(self, asked: Mask) -> Rounds[None]:
        """Sizes each column by the shortest step whose bend stands out. One of zeros has none."""
        # A quadratic takes any step, and its outcome too may be in any unit.
        steps = np.multiply.outer(np.power(LADDER, 1 + self._is_quadratic), self._sizes)
        offsets = np.vstack([np.diag(each) for each in steps])[asked.ravel()]
        values = yield Round(np.vstack([self._x, self._x + offsets, self._x - offsets]))
        bends = np.zeros(steps.shape)
        bends[asked] = (values[1:] - values[0]).reshape(2, -1).sum(axis=0)
        is_visible = bends > _VISIBLE * self._scale(self._x).rounding
        first = is_visible.argmax(axis=0), np.arange(len(self._x))
        self._norms += np.sqrt(np.where(is_visible, bends, 0.0)[first]) / steps[first]

    def _first_bowl(self) -> Rounds[Bowl | None]:
        """Stretches the stencil until it bends alike every way, less the ways that never do."""
        bend = _FIRST_BEND * self._scale(self._x).rounding
        if not bend >= 0:
            return None
        units = np.where(self._norms > 0, self._norms, 1.0)
        # In units of the columns' norms.
        flat, axes = (np.eye(len(units))[self._norms.astype(bool) == kept] for kept in (0, 1))
        for _ in range(_MOST_LOOKS):
            measured = yield from self._measure(self._x, math.sqrt(bend) * axes / units, True)
            if measured is None:
                return None
            shares, vectors = np.linalg.eigh(measured[1] / bend)
            axes, slopes = vectors.T @ axes, vectors.T @ measured[0] / math.sqrt(bend)
            is_flat = np.maximum(shares, _EVEN / 10) < _REPEATS * np.sum(axes**2, axis=1)
            # Declared ranges leave room for a direction that the data determine.
            longer = self._x + math.sqrt(10 * bend / _EVEN) * axes / units
            is_flat |= (shares < _EVEN / 10) & (self._reach(longer) > _MOST_REACH)
            is_flat &= shares < _EVEN
            stretch = np.maximum(shares[~is_flat], _EVEN / 10) ** -0.5
            flat = np.linalg.qr(np.vstack([flat, axes[is_flat]]).T)[0].T
            axes = axes[~is_flat] * stretch[:, None]
            axes -= axes @ flat.T @ flat
            if (shares[~is_flat] >= _EVEN).all():
                self._repeats = np.sum(flat**2, axis=0) > 1e-8
                ones, slopes = np.ones(len(axes)), slopes[~is_flat] * stretch
                return Bowl(self._x, axes / units, np.diag(ones), slopes, ones, ones > 0)
        return None

    def _step(self, bowl: Bowl, shares: tuple[float, ...]) -> Rounds[tuple[Bowl, bool] | None]:
        """The bowl at a lower point, and whether it is exact enough to end on.

        The stencil lies at the end of Newton's step. Where one of the other `shares` of it does
        much better, as on the way to infinity, it is laid again there.
        """
        scale, trials = self._scale(bowl.x), bowl.x + np.outer((1, 0, *shares), bowl.step)
        is_near = bowl.gain < _NEARLY_THERE * scale.unit or self._is_quadratic
        reached, values = yield from self._look(bowl, trials, is_near)
        gains = np.nan_to_num(values[1] - values, nan=-np.inf)
        if reached is not None and gains[0] >= 0.7 * gains.max() - 10 * scale.rounding:
            return reached
        gains[:2] = -np.inf
        if not gains.max() > 0:
            return None
        self._x = trials[gains.argmax()]
        reached, _ = yield from self._look(bowl, self._x[None], mirrored=True)
        return reached

    def _look(
        self, old: Bowl, points: Floats, mirrored: bool
    ) -> Rounds[tuple[tuple[Bowl, bool] | None, Floats]]:
        """Asks for the points, and for a stencil around the first."""
        lengths = self._lengths(old)
        measured = yield from self._measure(
            points[0], lengths[:, None] * old.directions, mirrored, points[1:]
        )
        values = self._values[: len(points)]
        if measured is None:
            return None, values
        bends, vectors = np.linalg.eigh(measured[1] / np.outer(lengths, lengths))
        slopes, bends = vectors.T @ (measured[0] / lengths), np.abs(bends)
        bowl = Bowl(points[0], old.frame, vectors.T @ old.turn, slopes, bends, old.live)
        bowl = bowl._replace(live=self._live(bowl))
        # Each new direction must have been measured over about the length that suits it.
        laid = np.sum((vectors.T / lengths) ** 2, axis=1) ** -0.5
        is_even = self._is_quadratic or np.all(np.abs(np.log(laid / self._lengths(bowl))) < 1)
        return (bowl, mirrored and bool(is_even)), values

    def _live(self, bowl: Bowl) -> Mask:
        """At the edge of what is answered, a direction that is nearly dead must count as such."""
        (rounding, unit, _), longest = self._scale(bowl.x), self._longest(bowl)
        change = longest * (bowl.bends * longest + _LONGEST_AXIS * np.abs(bowl.slopes))
        live: Mask = change > max(_VISIBLE * rounding, _DEAD * unit)
        if self._reach(bowl.x + bowl._replace(live=live).step[None])[0] > _EDGE:
            live &= (bowl.bends > _DYING) | (bowl.slopes**2 > _DYING * unit * bowl.bends)
        return live

    def _measure(
        self, x: Floats, axes: Floats, mirrored: bool, others: Floats | None = None
    ) -> Rounds[tuple[Floats, Floats] | None]:
        """The slopes and the Hessian in steps along the axes; None if a point of theirs failed."""
        stencil = stencil_along(axes, mirrored)
        first = np.vstack([x] if others is None else [x, others])
        self._values = yield Round(np.vstack([first, x + stencil.offsets()]))
        rises = self._values[len(first) :] - self._values[0]
        return stencil.fit(rises) if np.isfinite(rises).all() else None

    def _lengths(self, bowl: Bowl) -> Floats:
        rounding, unit, _ = self._scale(bowl.x)
        bend = max(_BEND * rounding, _LEAST_BEND * unit)
        wanted = np.sqrt(bend / np.maximum(bowl.bends, 1e-300))
        return np.minimum(wanted, self._longest(bowl))

    def _longest(self, bowl: Bowl) -> Floats:
        """Steps that move no row that still counts by much.

        A few huge values in a column make the frame's steps tiny for all other rows. Then the way
        that the fit has come shows their scale: a row that has gone far no longer counts.
        """
        units = np.where(self._norms > 0, self._norms, 1.0)
        come = np.linalg.lstsq((bowl.frame * units).T, (bowl.x - self._start) * units, rcond=None)
        least = math.sqrt(self._scale(bowl.x).per_row)
        return _LONGEST_AXIS * np.maximum(least, np.abs(bowl.turn @ come[0]) / _FAR)

    def _is_negligible(self, bowl: Bowl) -> bool:
        return bowl.gain <= _NEGLIGIBLE * self._scale(bowl.x).unit

    def _scale(self, x: Floats) -> Scale:
        """Large terms that cancel in the predictor add to the rounding."""
        rounding, unit, per_row = self._scale_at(x)
        cancelled = 2e-16 * math.sqrt(unit) * float(np.linalg.norm(x * self._norms))
        return Scale(rounding + cancelled, unit, per_row)
