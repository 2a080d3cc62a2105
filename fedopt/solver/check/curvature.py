"""A quadratic model around a point, tested on points that it was not built from."""

import math

import numpy as np
from scipy.linalg import qr

from fedopt.solver.check.aim import Aim, Shape
from fedopt.solver.check.axes import Cross
from fedopt.solver.parts.driver import Rounds
from fedopt.solver.parts.pool import Pool
from fedopt.solver.parts.region import Region
from fedopt.solver.parts.saddles import step_off_saddles
from fedopt.solver.parts.stencil import pairs_of
from fedopt.support.arrays import Floats, Indices

# With more curved axes than this, a few products with the Hessian stand in for all its pairs.
MOST_PAIRED = 24
MOST_PAIRS = 300  # That are measured, where only some of the axes are paired.
_PRODUCTS = 6
_SLOPE_STEP = 0.02  # Short, so that an error of the curvature does not bend the slopes.
_MARGINS = (0.3, 0.03, 0.003)
FARTHEST_STEP = 1e4


class LocalQuadratic:
    """In coordinates u, with x + u @ steps, and in a unit that makes the Hessian's diagonal ±1.

    It leaves out the cross's level axes. A *pressed* axis leads uphill from a limit, so that
    only its slope matters; the others are *curved*.
    """

    def __init__(self, pool: Pool, cross: Cross, aim: Aim) -> None:
        self._pool, self._aim, self.x = pool, aim, cross.x
        slopes, bends = (part[~cross.level] for part in cross.slopes_and_bends())
        self._is_one_sided = cross.is_one_sided[~cross.level]
        pressed = self._is_one_sided & (slopes > np.abs(bends))
        self.curved: Indices = np.flatnonzero(~pressed)
        sizes = np.maximum(np.abs(bends), max(cross.floor, 1e-300))
        self.unit = float((sizes[~pressed] if len(self.curved) else slopes).min(initial=np.inf))
        weights = np.where(pressed, 1.0, np.sqrt(self.unit / sizes))
        self.steps: Floats = weights[:, None] * cross.steps[~cross.level]
        self.gradient: Floats = weights * slopes / self.unit
        self.hessian: Floats = np.diag(np.where(pressed, 0.0, bends / sizes))
        self._shares = np.where(pressed, np.minimum(1 / np.abs(self.gradient), 1.0), 1.0)
        self._error, self._floor = 0.0, max(pool.floor, 1e-3 * cross.floor)
        self._tests = np.zeros((0, len(slopes)))

    def predict(self, offsets: Floats) -> Floats:
        rises: Floats = ((0.5 * offsets @ self.hessian + self.gradient) * offsets).sum(axis=-1)
        return rises

    def lowest_curvature(self) -> float:
        """Among the directions that the limits leave open."""
        block = self.hessian[np.ix_(self.curved, self.curved)]
        lowest, size = float(np.linalg.eigvalsh(block).min(initial=1.0)), len(block)
        if lowest < _MARGINS[-1] and self.leaves_a_limit:
            lower = np.where(self._is_one_sided[self.curved], 0.0, -np.inf)
            cone = Region.of_box(lower, np.full(size, np.inf))
            for margin in _MARGINS:
                less = block - margin * np.eye(size)
                if not step_off_saddles(np.zeros(size), less, 1.0, cone).any():
                    return margin
        return lowest

    @property
    def leaves_a_limit(self) -> bool:
        """Whether x is on a limit that the objective does not press against."""
        return bool(self._is_one_sided[self.curved].any())

    def end(self, step: Floats) -> Floats:
        end: Floats = self._aim.ends(self.x, step[None] @ self.steps)[0]
        return end

    def gain(self, step: Floats) -> float:
        return -float(self.predict(step)) * self.unit

    def is_negligible(self, step: Floats, share: float) -> bool:
        """Whether `share` of a step is about the tolerances, or gains too little to matter."""
        is_short = (share * np.abs(step @ self.steps) <= 3 * self._aim.tolerances).all()
        little = max(0.3 * self._aim.enough, 0.1 * self._pool.floor)
        return bool(is_short or share * share * self.gain(step) <= little)

    def is_lost_in_rounding(self, step: Floats) -> bool:
        is_short = (np.abs(step @ self.steps) <= 1e-3 * self._aim.tolerances).all()
        return bool(is_short or 0 <= self.gain(step) < 1e-4 * self._pool.floor)

    def lowest_point(self) -> Floats:
        """Curvature that is within its error of 0 is taken to be that error."""
        doubt, hessian = min(self._error + 1e-6, 0.1), self.hessian.copy()
        if abs(lowest := self.lowest_curvature()) < doubt:
            hessian[self.curved, self.curved] += doubt - lowest
        limits = self._aim.limits(self.x, self.steps)
        return step_off_saddles(self.gradient, hessian, FARTHEST_STEP, limits)

    def contour_axes(self) -> Floats:
        """Along the Hessian's own axes, to the contour that is ½ above the lowest point."""
        block = self.hessian[np.ix_(self.curved, self.curved)]
        curvatures, directions = np.linalg.eigh(block)
        axes = (directions / np.sqrt(np.abs(curvatures) + 1e-12)).T @ self.steps[self.curved]
        return np.asarray(axes)

    def spread(self) -> Floats:
        """How far each variable moves on that contour."""
        spread: Floats = np.linalg.norm(self.contour_axes(), axis=0)
        return spread

    def shape(self, cross: Cross) -> Shape:
        """What has been learnt, with the level axes put back."""
        level = cross.steps[cross.level]
        level = level / np.abs(level / self._aim.reach).max(axis=1, keepdims=True)
        hessian = np.eye(len(cross.steps))
        hessian[np.ix_(self.curved, self.curved)] = self.hessian[np.ix_(self.curved, self.curved)]
        return Shape(np.concatenate((self.steps, level)).T, hessian)

    def move_to(self, x: Floats) -> Rounds[bool]:
        """Keeps the curvature, and measures the slopes at a member. False if that is too rough."""
        steps = _SLOPE_STEP * self.steps
        is_cramped = self._is_one_sided.any() or self._aim.room(x, steps).min() < 1
        if is_cramped or self.unit < 1e6 * self._floor:
            return False
        rises = yield from self._pool.rises(x, self._aim.ends(x, steps))
        if np.isnan(rises).any():
            return False
        self.x = x
        self.gradient = rises / self.unit / _SLOPE_STEP - self.hessian.diagonal() * _SLOPE_STEP / 2
        return True

    def test(self, count: int) -> Rounds[float]:
        """Adds points that move every axis. Returns the Hessian's error, as a Frobenius norm."""
        size = len(self.steps)
        offsets = self._pool.turns.choice((-1.0, 1.0), (count, size))
        offsets[:, self._is_one_sided] = 1.0
        offsets *= (
            self._shares * self._pool.turns.uniform(0.5, 1.2, offsets.shape) / math.sqrt(size)
        )
        offsets *= self._pool.turns.uniform(0.5, 0.8, (count, 1))
        offsets *= np.minimum(self._aim.room(self.x, offsets @ self.steps), 1.0)[:, None]
        self._tests = np.concatenate((self._tests, offsets))
        misses = yield from self._relative_misses()
        # A miss is ½ u·E·u, and over random signs its deviation is ‖E‖ |u|² / (n √2).
        self._error = math.sqrt(2 * np.mean(misses**2)) * max(len(self.curved), 1)
        return self._error

    def worst_miss(self) -> Rounds[tuple[float, float]]:
        """That order in the direction in which the model misses most, and the miss."""
        worst = self._tests[np.abs((yield from self._relative_misses())).argmax()]
        miss = abs((yield from self._misses(worst[None]))[0]) * self.unit
        step = np.where(self._is_one_sided, 0.0, worst) @ self.steps
        return (yield from order_of_rise(self._pool, self.x, step, self._aim)), miss

    def infer_pairs(self, known: Floats) -> Rounds[None]:
        """Finds the mixed curvatures, from `known` members of the pool as far as they show them."""
        pairs = self._pairs()
        moves = (known - self.x) / self._aim.reach
        steps = self.steps[self.curved] / self._aim.reach
        offsets = np.zeros((len(known), len(self.steps)))
        offsets[:, self.curved] = np.linalg.lstsq(steps.T, moves.T, rcond=None)[0].T
        off_face = np.linalg.norm(moves - offsets[:, self.curved] @ steps, axis=1)
        squares = (offsets**2).sum(axis=1)
        usable = (off_face < 1e-6) & (squares > 0.1) & (squares < FARTHEST_STEP**2)
        offsets, squares, known = offsets[usable], squares[usable], known[usable]
        terms = offsets[:, pairs[:, 0]] * offsets[:, pairs[:, 1]] / squares[:, None]
        inferred = _well_determined(terms, len(self.curved))
        yield from self.measure_pairs(np.delete(pairs, inferred, axis=0))
        rises = yield from self._pool.rises(self.x, known)
        misses = (rises / self.unit - self.predict(offsets)) / squares
        self._add(pairs[inferred], np.linalg.lstsq(terms[:, inferred], misses, rcond=None)[0])

    def measure_pairs(self, pairs: Indices | None = None) -> Rounds[None]:
        """Half a step along each of two axes is inside the region, since both whole steps are."""
        pairs = self._pairs() if pairs is None else pairs
        offsets = 0.5 * np.eye(len(self.steps))[pairs].sum(axis=1)
        self._add(pairs, 4 * (yield from self._misses(offsets)))

    def measure_products(self) -> Rounds[None]:
        """Lanczos's method, which finds the extreme curvatures first.

        It needs both sides of an axis, so the pairs of those that leave a limit are measured.
        """
        axes, pairs = np.eye(len(self.steps))[self.curved], self._pairs()
        yield from self.measure_pairs(pairs[self._is_one_sided[pairs].all(axis=1)][:MOST_PAIRS])
        basis, wanted = axes[:0], self.gradient + 0.1 * self._tests[0] * abs(self.gradient).max()
        wanted = wanted if wanted.any() else self._tests[0]
        members, diagonal = self._pool.points, self.hessian.diagonal().copy()
        for _ in range(_PRODUCTS):
            wanted = (wanted - (basis @ wanted) @ basis) * ~self._is_one_sided
            if not wanted.any():
                return
            along = wanted / np.linalg.norm(wanted)
            misses = yield from self._misses(0.5 * np.concatenate((along[None], along + axes)))
            self._pool.keep(self._pool.is_among(members))
            change = 4 * (misses[1:] - misses[0]) @ axes
            change -= (diagonal - self.hessian.diagonal()) / 2  # The misses along single axes.
            change -= 0.5 * (change @ along) * along
            self.hessian += np.outer(change, along) + np.outer(along, change)
            basis, wanted = np.concatenate((basis, along[None])), self.hessian @ along

    def _pairs(self) -> Indices:
        pairs: Indices = self.curved[pairs_of(np.ones((len(self.curved),) * 2, dtype=bool))]
        return pairs

    def _add(self, pairs: Indices, changes: Floats) -> None:
        self.hessian[pairs[:, 0], pairs[:, 1]] += changes
        self.hessian[pairs[:, 1], pairs[:, 0]] += changes

    def _relative_misses(self) -> Rounds[Floats]:
        misses: Floats = yield from self._misses(self._tests)
        squares = ((self._tests / self._shares) ** 2).sum(axis=1)
        misses /= np.maximum(squares, 1e-300)
        return misses

    def _misses(self, offsets: Floats) -> Rounds[Floats]:
        """A point that fails tells nothing against the model."""
        rises = yield from self._pool.rises(self.x, self._aim.ends(self.x, offsets @ self.steps))
        misses: Floats = np.nan_to_num(rises / self.unit - self.predict(offsets))
        return misses


def order_of_rise(
    pool: Pool, x: Floats, step: Floats, aim: Aim, least: float = 0.0
) -> Rounds[float]:
    """The power of the distance that the rise follows on both sides of x.

    It is 2 where the objective is smooth, or more if it is flat too; 1 at a kink; 0 for noise.
    """
    ends = aim.ends(x, np.outer((1, -1, 0.25, -0.25), step))
    far, near = np.abs((yield from pool.rises(x, ends)).reshape(2, 2).sum(axis=1))
    return math.log(far / near, 4) if min(far, near) > max(10 * pool.floor, least) else 2.0


def _well_determined(terms: Floats, size: int) -> Indices:
    """Columns whose coefficients the rows fix without magnifying their errors much."""
    if not terms.size:
        return np.zeros(0, dtype=np.intp)
    triangle, order = qr(terms, mode="r", pivoting=True)
    chosen: Indices = order[: np.count_nonzero(np.abs(triangle.diagonal()) > 0.5 / size)]
    return chosen
