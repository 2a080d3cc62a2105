"""Whether a point on a kink is a minimum, judged by the gradients on all sides of it."""

import math

import numpy as np
from scipy.optimize import nnls

from fedopt.solver.check.cuts import Cut
from fedopt.solver.check.walk import Walk
from fedopt.solver.parts.driver import Rounds
from fedopt.support.arrays import Floats

_RADII, _DIFFERENCES = (0.5, 1.5, 5.0), (1e-3, 2e-2)  # In the walk's steps.
_CROSSING = 0.01  # A bend above this share of the slope is that of a kink.
_GRAZING = 10.0
_EXACT = 1e-10
_SHARP = 0.02
_FAINT_NOISE = 3e-7  # Of the slopes. Under a heavy penalty, more could hide the way down.
_SHORTEST = 0.01  # A steep axis, beside the gentlest.


def weigh_slopes(walk: Walk) -> Rounds[Floats | None]:
    """None if the best point is surely a minimum; else the way in which the slope jumps most.

    Some mixture of the gradients must vanish. That proves enough at a corner, and where the sides
    are convex. A penalty on a curved equality has a concave side, and balances all along its kink.
    """
    sides = _Sides(walk)
    for radius in np.repeat(_RADII, 2 * walk.size + 4):
        if (yield from sides.add(radius)) and sides.prove_a_minimum():
            return None
    if not sides.cuts:
        return np.ones(walk.size)
    jump: Floats = np.linalg.svd(sides.jumps())[2][0]
    return jump


class _Sides:
    """Cuts around the best point, each new one where the others leave a way down."""

    def __init__(self, walk: Walk) -> None:
        self._walk, self._centre = walk, walk.best_place()
        least = walk.least_difference
        self._difference = max(float(np.clip(5e4 * least, *_DIFFERENCES)), least)
        self.cuts: list[Cut] = []
        self._measured: list[tuple[Cut, float]] = []
        self._lengths, self._rest = np.ones((2, walk.size))
        self._is_concave = False

    @property
    def _gradients(self) -> Floats:
        return np.array([cut.gradient for cut in self.cuts])

    def jumps(self) -> Floats:
        units = _unit(self._gradients)
        jumps: Floats = units - units.mean(axis=0)
        return jumps

    def add(self, radius: float) -> Rounds[bool]:
        """False if the points fail, or lie on both sides of a kink."""
        walk, steps = self._walk, self._difference * self._lengths
        away = _unit(walk.turns.normal(size=walk.size))
        away = away if len(self.cuts) < walk.size + 2 else _unit(0.3 * away - _unit(self._rest))
        place = self._centre + max(radius, 30 * self._difference) * self._lengths * away
        walk.forget(but=place)
        offsets = np.vstack((0 * place, np.diag(steps), -np.diag(steps)))
        values = yield from walk.values(place + offsets)
        ahead, behind = (values[1:] - values[0]).reshape(2, -1)
        slopes, errors = (ahead - behind) / 2, np.abs(ahead + behind) + 3 * walk.noise
        if not errors.max() <= _CROSSING * np.linalg.norm(slopes):
            return False
        self._is_concave |= bool((ahead + behind).min() < -50 * walk.noise)
        self._measured.append((Cut(place, values[0], slopes / steps, errors / steps), errors.max()))
        # Points that only graze a kink bend far more than the rest, and fake a slope along it.
        usual = np.quantile([error for _, error in self._measured], 0.5, method="lower")
        self.cuts = [cut for cut, error in self._measured if error <= _GRAZING * usual]
        if len(self.cuts) > 2:
            steepness = np.linalg.norm(self._gradients, axis=0) + 1e-300
            self._lengths = np.maximum(steepness.min() / steepness, _SHORTEST)
        self._rest = _shortest_mixture(_unit(self._gradients * self._lengths))
        return True

    def prove_a_minimum(self) -> bool:
        size, slope = self._walk.size, np.median(np.linalg.norm(self._gradients, axis=1))
        noise = 3 * self._walk.noise / self._difference / slope
        if len(self.cuts) < size + 2 or math.hypot(*self._rest) > _EXACT:
            return False
        sharpness = np.linalg.svd(self.jumps(), compute_uv=False)[-1]
        is_clear = sharpness > 4 * noise * math.sqrt(len(self.cuts))
        if is_clear and sharpness > _SHARP and noise < _FAINT_NOISE:
            return True
        return bool((is_clear or noise < _FAINT_NOISE) and self._are_convex())

    def _are_convex(self) -> bool:
        """Whether enough cuts all pass below each other's points."""
        if self._is_concave or len(self.cuts) < 2 * self._walk.size + 4:
            return False
        places, heights, gradients, blurs = map(np.array, zip(*self.cuts, strict=True))
        offsets = places - places[:, None]
        planes = (offsets * gradients[:, None] - np.abs(offsets) * blurs[:, None]).sum(axis=2)
        return bool((planes <= heights - heights[:, None]).all())


def _unit(vectors: Floats) -> Floats:
    units: Floats = vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-300)
    return units


def _shortest_mixture(vectors: Floats) -> Floats:
    system = np.vstack((vectors.T, np.ones(len(vectors))))
    weights = nnls(system, np.eye(len(system))[-1], maxiter=50 * len(vectors))[0]
    mixture: Floats = weights @ vectors / weights.sum()
    return mixture
