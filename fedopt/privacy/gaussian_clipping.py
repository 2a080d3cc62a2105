"""The step before the noise: a sum of integer vectors, one per unit, none longer than `clip`.

A unit's vector depends on that unit's losses alone, and integers add exactly. So adding or
removing a unit moves the sum by at most `clip` in L2, whatever the points and the losses are.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from fedopt.privacy.gaussian_units import aligned_losses
from fedopt.solver.noisy.gauge import LANES, ROOM_FOR_DIFFERENCES, add_gauge, has_idle_lanes
from fedopt.support.arrays import Floats

_LATTICE_BITS = 30
# Stands for NaN and ±inf too: a unit then pushes away from where it fails, within its clip.
_HUGE_LOSS = 1e100
# Far more than floating point can add to a norm.
_ROUND_DOWN = 1 - 1e-9
_VALUES_PER_BLOCK = 1 << 15


def lattice_exponent(clip: float) -> int:
    """Answers are whole multiples of 2**this, which is about a billionth of `clip`."""
    return math.frexp(clip)[1] - _LATTICE_BITS


def clipped_sum(
    evaluations: Sequence[bytes], clip: float, *, paired: bool = False
) -> NDArray[np.int64]:
    """The answer before noise, in lattice steps: one lane per evaluation.

    If `paired`, a unit's losses at opposite points are averaged first. That takes its slope out,
    and leaves the whole clip to its curvature.
    """
    columns = aligned_losses(evaluations)
    steps_per_clip = _ROUND_DOWN * math.ldexp(clip, -lattice_exponent(clip))
    total = np.zeros(len(columns), dtype=np.int64)
    if not columns:
        return total
    block = 1 + _VALUES_PER_BLOCK // len(columns)
    for start in range(0, len(columns[0]), block):
        losses = np.column_stack([column[start : start + block] for column in columns])
        with np.errstate(under="ignore"):
            differences = (
                _averaged_in_pairs(_differences(losses)) if paired else _differences(losses)
            )
            vectors = _within_unit_ball(differences / clip) * steps_per_clip
        # The cast rounds towards zero, which never lengthens a vector.
        total += vectors.astype(np.int64).sum(axis=0)
    return total


def _differences(losses: Floats) -> Floats:
    """Each row less its mean: the shortest vector that keeps the row's differences."""
    finite = np.where(np.isfinite(losses), losses.clip(-_HUGE_LOSS, _HUGE_LOSS), _HUGE_LOSS)
    shifted = finite - finite[:, :1]  # Exact for a flat row, however high its level.
    centred: Floats = shifted - shifted.mean(axis=1, keepdims=True)
    return centred


def _averaged_in_pairs(differences: Floats) -> Floats:
    """Before the gauge's lanes, the second half of the points lies opposite the first."""
    half = max(differences.shape[1] - LANES, 0) // 2
    means = (differences[:, :half] + differences[:, half : 2 * half]) / 2
    return np.hstack([means, means, differences[:, 2 * half :]])


def _within_unit_ball(differences: Floats) -> Floats:
    lengths = _lengths(differences)
    gauged = has_idle_lanes(differences, lengths)
    room = np.where(gauged, ROOM_FOR_DIFFERENCES, 1.0)
    vectors = _shorten(differences, room)
    add_gauge(vectors, gauged, loads=np.minimum(lengths / room, 1.0))
    # The guarantee rests on this line alone, not on the gauge's arithmetic.
    return _shorten(vectors, 1.0)


def _shorten(rows: Floats, most: Floats | float) -> Floats:
    return rows * (most / np.maximum(_lengths(rows), most))[:, None]


def _lengths(rows: Floats) -> Floats:
    lengths: Floats = np.sqrt(np.square(rows).sum(axis=1))
    return lengths
