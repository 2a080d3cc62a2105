"""The gauge: how a private answer tells the solver whether its points are too far apart.

Points too far apart get every unit clipped, which biases the fit. Points too close drown in
noise. The sum alone shows neither, so a batch ends with three copies of its centre, a rounding
error apart. Their differences would be zero for every party. A Gaussian party puts two sums
there instead, inside the same clip and under the same noise: 1 for each unit, and each unit's
load, the part of the clip that its differences fill.
"""

import math
from typing import NamedTuple

import numpy as np

from fedopt.support.arrays import Floats, Mask

LANES = 3
# The length, in clips, that one unit gives to each of the two sums.
WEIGHT = 0.25
ROOM_FOR_DIFFERENCES = math.sqrt(1 - 2 * WEIGHT**2)

# Orthonormal and free of the level, so the mean of the three lanes is still the centre's value.
_COUNT = np.array([1.0, -1.0, 0.0]) / math.sqrt(2)
_LOAD = np.array([1.0, 1.0, -2.0]) / math.sqrt(6)
_IDLE = 1e-5
# The solver aims at a mean load of at most the first, and discards a batch above the second.
_MOST_LOAD = 0.4
_OVERLOAD = 0.7
_FEW_UNITS = 60


class _Reading(NamedTuple):
    """Noisy sums over all units, and the standard deviation of each."""

    units: float
    load: float
    error: float


def has_idle_lanes(differences: Floats, lengths: Floats) -> Mask:
    """For each unit: does its loss vary over the batch, but not over the last three points?

    Each unit decides from its own row, so no record can change what another contributes.
    """
    if differences.shape[1] <= LANES:
        return np.zeros(len(differences), dtype=np.bool_)
    idle: Mask = np.ptp(differences[:, -LANES:], axis=1) < _IDLE * lengths
    return idle


def add_gauge(vectors: Floats, gauged: Mask, loads: Floats) -> None:
    """Writes the gauge into the rows of the `gauged` units, in clips."""
    if gauged.any():
        vectors[gauged, -LANES:] += WEIGHT * (_COUNT + loads[gauged, None] * _LOAD)


class Gauge:
    """The solver's side: pools the readings, and says how much to widen the next batch.

    `noise` is that of one value, if one round took the whole budget.
    """

    def __init__(self, variables: int, noise: float, clip: float) -> None:
        self._clip = clip
        self._noise_in_units = math.sqrt(variables) * noise / clip
        self._precision = 0.0
        self._weighted_units = 0.0
        self._last: _Reading | None = None

    def read(self, values: Floats, noise: float) -> None:
        unit = WEIGHT * self._clip
        lanes = (values[-LANES:] - values[-1]) / unit
        self._last = None
        if np.isfinite(lanes).all():
            self._last = _Reading(float(lanes @ _COUNT), float(lanes @ _LOAD), noise / unit)
        if self._last is not None and not self.has_lost_the_units:
            self._precision += self._last.error**-2
            self._weighted_units += self._last.units * self._last.error**-2

    @property
    def is_readable(self) -> bool:
        """Whether the number of units stands out from the noise."""
        return self._weighted_units > 3 * math.sqrt(self._precision)

    @property
    def is_ample(self) -> bool:
        """Whether the units' differences far outweigh the noise of the whole budget."""
        is_strong = self.summed_lengths > 30 * self._noise_in_units * self._clip
        return is_strong and self.units_over_noise >= _FEW_UNITS

    @property
    def units_over_noise(self) -> float:
        """The less this is, the more of a slope or a curvature the noise can hide."""
        return self.units() / self._noise_in_units

    @property
    def is_overloaded(self) -> bool:
        """Whether the last batch surely had most units clipped."""
        load, error = self.mean_load()
        return load - 2 * error > _OVERLOAD

    @property
    def has_lost_the_units(self) -> bool:
        """Whether no unit's loss varied over the last batch, as when all of them are NaN."""
        last = self._last
        return last is not None and last.units < 2.5 * last.error < self.units() / 3

    @property
    def summed_lengths(self) -> float:
        """The sum over units of the length of their clipped differences in the last batch."""
        return max(self.mean_load()[0], 0.0) * self.units() * self._clip

    def widening(self, *, settled: bool) -> float:
        """The factor for the last batch's spread. `settled` says that it should be about right."""
        load, error = self.mean_load()
        if error == math.inf:
            return 1.0
        target = self._target_load()
        # Believe the reading in so far as its noise cannot explain its distance from the target.
        doubt = max((0.3 * target if settled else 0.3) ** 2, (load - target) ** 2 - 4 * error**2)
        load = target + (load - target) * doubt / (doubt + error**2)
        return before_clipping(target) / before_clipping(max(load, 0.1 * target, error / 2))

    def mean_load(self) -> tuple[float, float]:
        """That of the last batch, and its standard deviation."""
        if self._last is None or not self.is_readable:
            return 0.0, math.inf
        # A round's own count shares its unknown scale, but the pooled one is less noisy.
        is_clear = self._last.units > 8 * self._last.error
        units = self._last.units if is_clear else self.units()
        return self._last.load / units, self._last.error / units

    def units(self) -> float:
        return self._weighted_units / self._precision if self.is_readable else 0.0

    def _target_load(self) -> float:
        """The more the units outweigh the noise, the less clipping is worth its bias."""
        if not self.is_readable:
            return _MOST_LOAD
        return min(_MOST_LOAD, 1.05 * math.pow(self._noise_in_units / self.units(), 0.25))


def before_clipping(load: float) -> float:
    """Roughly the mean length, in clips, of vectors whose mean length after clipping is `load`."""
    load = min(load, 0.98)
    return load / math.sqrt(1 - load**2)
