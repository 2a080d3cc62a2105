"""The gauge: how a private answer tells the solver whether its points are too far apart.

Points too far apart get every unit clipped, which biases the fit. Points too close drown in
noise. The sum alone shows neither, so a batch ends with three copies of its centre, a rounding
error apart. Their differences would be zero for every party. A Gaussian party puts two sums
there instead, inside the same clip and under the same noise: 1 for each unit, and each unit's
load, the part of the clip that its differences fill.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fedopt.arrays import Floats

LANES = 3
# The length, in clips, that one unit gives to each of the two sums.
WEIGHT = 0.25
ROOM_FOR_DIFFERENCES = math.sqrt(1 - 2 * WEIGHT**2)

# Orthonormal and free of the level, so the mean of the three lanes is still the centre's value.
_COUNT = np.array([1.0, -1.0, 0.0]) / math.sqrt(2)
_LOAD = np.array([1.0, 1.0, -2.0]) / math.sqrt(6)
_IDLE = 1e-5


class Reading(NamedTuple):
    """Noisy sums over all units, and the standard deviation of each."""

    units: float
    load: float
    error: float


def has_idle_lanes(differences: Floats, lengths: Floats) -> NDArray[np.bool_]:
    """For each unit: does its loss vary over the batch, but not over the last three points?

    Each unit decides from its own row, so no record can change what another contributes.
    """
    if differences.shape[1] <= LANES:
        return np.zeros(len(differences), dtype=np.bool_)
    idle: NDArray[np.bool_] = np.ptp(differences[:, -LANES:], axis=1) < _IDLE * lengths
    return idle


def add_gauge(vectors: Floats, gauged: NDArray[np.bool_], loads: Floats) -> None:
    """Writes the gauge into the rows of the `gauged` units, in clips."""
    if gauged.any():
        vectors[gauged, -LANES:] += WEIGHT * (_COUNT + loads[gauged, None] * _LOAD)


def read_gauge(values: Floats, clip: float, noise: float) -> Reading:
    lanes = values[-LANES:] - values[-1]
    unit = WEIGHT * clip
    return Reading(float(lanes @ _COUNT) / unit, float(lanes @ _LOAD) / unit, noise / unit)
