"""Cutting planes, for quantile and Huber losses, which lack the curvature that Newton needs.

A slope taken over a tiny step gives a plane that lies below the convex loss everywhere. Each round
takes more planes, around the middle of the region that they leave for the minimum. Their own least
value is a lower bound, which says when to end.
"""

import math

import numpy as np
from scipy.optimize import OptimizeResult

from fedopt.solver.full.linking import LinkedRounds
from fedopt.solver.interface import Status, status_fields
from fedopt.solver.parts.driver import Driver, Rounds
from fedopt.solver.regression.polytope import Polytope
from fedopt.support.arrays import Floats
from fedopt.support.limits import MAX_POINTS_PER_ROUND

_LADDER = (1e-16, 1e-8, 1.0, 1e8, 1e16, 1e24)
_EPSILON = 2e-16
# In units of the outcome's size: where the outcome no longer counts, and the box's half width.
_FAR, _BOX = 1e14, 1e4
# Axes are trusted if no mixture of them moves the predictor less than this. A column repeats the
# others if they give all of it but this share.
_EVEN, _REPEATS = 0.02, 3e-8
_MOST_LOOKS = 12
# The planes of a round lie this far out in the polytope's ellipsoid.
_SPREAD = 0.7
# In roundings. Slopes over a smaller gap would be too rough.
_LAST_GAP = 1e5
_MESSAGES = {
    Status.RUNNING: "The run has not ended.",
    Status.CONVERGED: "Converged: a lower bound shows that no point is better, but for rounding.",
    Status.STALLED: "Stalled: rounding hides the loss's slope. Subtract a typical value from any "
    "column that is far from 0.",
    Status.NO_FINITE_VALUE: "Failed: the loss has no value near the start. Check the offset.",
}


class CuttingPlanes(Driver[Status]):
    """Starts at 0. `sizes` is a guess at the coefficients that move a predictor by its own size."""

    def __init__(self, sizes: Floats) -> None:
        self._x = np.zeros(len(sizes))
        self._norms = np.ones(len(sizes))  # How fast each coefficient raises the loss, far out.
        self._level = 1.0  # The outcome's size, in the loss's unit.
        self._repeats = np.zeros(len(sizes), dtype=bool)
        self._linked = LinkedRounds(len(sizes))
        self._turns = np.random.default_rng(0)  # It only places points, and hides nothing.
        super().__init__(self._run(sizes))

    def result(self) -> OptimizeResult:
        status = Status.RUNNING if self._outcome is None else self._outcome
        return OptimizeResult(
            x=self._x.copy(),
            fun=math.nan,
            **status_fields(status, _MESSAGES[status]),
            nfev=self._nfev,
            rounds=self._rounds,
            undetermined=np.flatnonzero(self._repeats).tolist(),
        )

    def _run(self, sizes: Floats) -> Rounds[Status]:
        try:
            yield from self._size_the_columns(sizes)
            if not self._norms.any():
                self._repeats[:] = True
                return Status.CONVERGED
            frame = yield from self._even_frame()
            has_converged = frame is not None and (yield from self._narrow(frame))
        except FloatingPointError:
            return Status.NO_FINITE_VALUE
        return Status.CONVERGED if has_converged else Status.STALLED

    def _size_the_columns(self, sizes: Floats) -> Rounds[None]:
        """Far out a second difference is the step times the norm, less the residuals' sizes."""
        steps = np.multiply.outer(_LADDER, sizes)
        bends = yield from self._bends(np.vstack([np.diag(each) for each in steps]))
        bends = bends.reshape(steps.shape)
        self._norms = bends[-1] / steps[-1]
        lacking = self._norms * steps - bends
        self._level = np.max(lacking, where=lacking > 1e-12 * bends, initial=0.0) or 1.0

    def _even_frame(self) -> Rounds[Floats | None]:
        """Steps that each move the predictor by the outcome's size, and in different ways.

        Directions that do not move it are left out. No slope has any part along those.
        """
        units, far = np.where(self._norms > 0, self._norms, 1.0), _FAR * self._level
        # In units of the columns' norms.
        flat, axes = (np.eye(len(units))[(self._norms > 0) == kept] for kept in (0, 1))
        for _ in range(_MOST_LOOKS):
            # Off the axes, along which the rows with a 0 in that column sit on their kinks.
            around = axes + self._turns.normal(size=(len(axes),) * 2) @ axes * 0.3 / len(units)
            step = far * math.sqrt(_EPSILON * np.abs(around).sum(axis=1).max())
            places = far * np.vstack([around, -around]) / units
            _, changes = yield from self._slopes(places, step * axes / units)
            _, shares, turn = np.linalg.svd(np.subtract(*np.split(changes, 2)) / step)
            if (shares > _EVEN).all():
                self._repeats = np.sum(flat**2, axis=0) > 1e-8
                frame: Floats = axes * self._level / units
                return frame
            turned = turn @ axes
            norms = (yield from self._bends(far * turned / units)) / far
            is_flat = norms < _REPEATS * np.linalg.norm(turned, axis=1)
            flat = np.linalg.qr(np.vstack([flat, turned[is_flat]]).T)[0].T
            axes = turned[~is_flat] / norms[~is_flat, None]
            axes -= axes @ flat.T @ flat
        return None

    def _narrow(self, frame: Floats) -> Rounds[bool]:
        """Whether the gap has closed, well inside the box."""
        size = len(frame)
        left = Polytope(size, _BOX, self._level)
        while left.gap > _LAST_GAP * self._rounding(self._x):
            around = _SPREAD * np.linalg.qr(self._turns.normal(size=(size, size)))[0] @ left.axes
            places = np.vstack([left.middle, left.middle + around, left.middle - around])
            rounding = self._rounding(places @ frame)
            step = math.sqrt(rounding / left.gap)
            rises, changes = yield from self._slopes(places @ frame, step * left.axes @ frame)
            slopes = np.asarray(np.linalg.solve(left.axes, changes.T / step).T, dtype=float)
            has_room = left.cut(places, rises, slopes, 3 * rounding / step)
            self._x = left.best @ frame
            if not has_room:
                return False
        return bool((np.abs(left.best) < _BOX / 2).all())

    def _rounding(self, points: Floats) -> float:
        return _EPSILON * (self._level + float(np.max(np.abs(points) @ self._norms)))

    def _bends(self, offsets: Floats) -> Rounds[Floats]:
        rises = yield from self._rises(np.vstack([offsets, -offsets]))
        bends: Floats = rises.reshape(2, -1).sum(axis=0)
        return bends

    def _slopes(self, places: Floats, steps: Floats) -> Rounds[tuple[Floats, Floats]]:
        """Each place's rise, and its change over each step."""
        points = places[:, None] + np.vstack([np.zeros_like(self._x), steps])
        room = (MAX_POINTS_PER_ROUND - 1 - LinkedRounds.LINKS) // points.shape[1]
        parts = []
        for part in np.array_split(points, math.ceil(len(points) / room)):
            parts.append((yield from self._rises(np.concatenate(part))))
        rises = np.concatenate(parts).reshape(points.shape[:2])
        return rises[:, 0], rises[:, 1:] - rises[:, :1]

    def _rises(self, points: Floats) -> Rounds[Floats]:
        """Above the best point."""
        rises = yield from self._linked.ask(np.vstack([self._x, points]))
        if not np.isfinite(rises).all():
            raise FloatingPointError
        return rises[1:]
