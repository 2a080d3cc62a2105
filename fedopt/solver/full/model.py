"""The quadratic that one stencil gives, with all that is lost in the values' noise taken out."""

import math
from typing import NamedTuple

import numpy as np

from fedopt.solver.parts.stencil import Stencil
from fedopt.support.arrays import Floats

# Uneven places on one short line from the centre. What a cubic through them misses is noise.
LINE = np.array([0.0213, 0.0709, 0.1103, 0.1591, 0.2093, 0.2443])
_POWERS = LINE[:, None] ** np.arange(4)
_FIT = np.linalg.pinv(np.vstack([np.eye(4)[0], _POWERS]))
_ROUNDING = 2 * float(np.finfo(float).eps)
# A second difference of this many times the noise is known to about three digits.
CLEAR = 1e4
FAINT = 0.1 * CLEAR  # Below this, it is too rough to end on.


class Errors(NamedTuple):
    """Of one stencil: the noise of a value, and what third derivatives add to a slope."""

    noise: float
    cubic: float = 0.0


class NoiseWatch:
    """Noise does not leap from one stencil to the next: too wide a stencil only seems noisy.

    A leap is believed if it lasts, although the stencil has narrowed on account of it.
    """

    def __init__(self) -> None:
        self.usual = self._doubted = 0.0

    def believed(self, errors: Errors, fall: float) -> Errors:
        """`fall` is how far the values have moved, and with them perhaps their last digit."""
        most, doubted = 100 * (self.usual + _ROUNDING * fall), self._doubted
        self._doubted = 0.0
        if self.usual and errors.noise > most and not 0 < 0.1 * doubted < errors.noise:
            self._doubted = errors.noise
            errors = Errors(0.1 * most, max(errors.cubic, 100 * errors.noise))
        self.usual = errors.noise
        return errors


def line_errors(rises: Floats, slope: float, bend: float, largest: float) -> Errors:
    """From the rises along `LINE`, where a stencil whose largest rise is given expects the rest."""
    terms = _FIT[:, 1:] @ rises
    misses = np.append(rises - _POWERS @ terms, terms[0])
    noise = max(math.hypot(*misses) / math.sqrt(len(LINE) - 3), _ROUNDING * largest)
    expected = float(np.abs(LINE * (slope + 0.5 * bend * LINE)).max())
    if np.abs(rises).max() < 0.01 * expected:  # The whole line lies within one last digit.
        noise = max(noise, expected)
    return Errors(noise, max(abs(terms[1] - slope) - 2 * noise * math.hypot(*_FIT[1]), 0.0))


class Model:
    """`directions` has conjugate directions as rows, each as long as the stencil is wide there.

    `slopes` and `bends` are the first and second differences along them, and `duals @ step` says
    how far a step goes along each. Those named `axis_` are along the stencil's own axes.
    """

    def __init__(
        self, centre: Floats, stencil: Stencil, slopes: Floats, hessian: Floats, errors: Errors
    ) -> None:
        self.centre, self.stencil, self.errors = centre, stencil, errors
        self.axis_slopes, self.axis_bends = slopes, np.abs(np.diag(hessian))
        bends, turn, back = _conjugate(hessian, CLEAR * errors.noise)
        self.directions: Floats = turn.T @ stencil.axes
        self.duals: Floats = np.asarray(np.linalg.solve(stencil.axes, back), float).T
        shares = np.minimum(self.axis_bends @ turn**2 / (self.axis_bends.mean() or 1.0), 1.0)
        # The centre's noise is in every entry of a row.
        entries = 3 + 2 * len(stencil.pairs) / len(slopes)
        self.least_bends: Floats = 4 * entries * errors.noise + errors.cubic * shares
        self.is_flat = np.abs(bends) <= self.least_bends
        self.bends: Floats = np.where(self.is_flat, 0.0, bends)
        least_slopes = 8 * errors.noise + errors.cubic * shares
        self.is_level = self.is_flat & (np.abs(slopes @ turn) <= least_slopes)
        self.felt_slopes: Floats = np.where(self.is_level, 0.0, slopes @ turn)
        # A flat direction is known only so well, so the others' slopes leak into its own.
        # One that presses against a bound moves nothing, and so leaks nothing.
        moving = np.where((stencil.seconds > 0) & (slopes > 0), 0.0, slopes)
        newton = (moving @ turn)[~self.is_flat] / bends[~self.is_flat]
        leaks = self.is_flat * 3 * self.least_bends * np.linalg.norm(newton)
        self.slopes: Floats = np.where(np.abs(self.felt_slopes) < leaks, 0.0, self.felt_slopes)
        self.gradient: Floats = self.slopes @ self.duals
        self.hessian = self.in_variables(self.bends)

    def in_variables(self, bends: Floats) -> Floats:
        """The matrix that has these second differences along `directions`."""
        matrix: Floats = (self.duals.T * bends) @ self.duals
        return matrix

    def gain(self, point: Floats) -> float:
        along = self.duals @ (point - self.centre)
        return -float(along @ (self.slopes + 0.5 * self.bends * along))


def _conjugate(hessian: Floats, floor: float) -> tuple[Floats, Floats, Floats]:
    """The bends along unit columns that make the Hessian diagonal, those, and their duals.

    The diagonal is evened out first, so that a wide axis's errors do not drown a narrow one.
    """
    sizes = np.maximum(np.abs(np.diag(hessian)), floor)
    evening = np.sqrt(sizes.min() / sizes)[:, None] if sizes.all() else np.ones((len(sizes), 1))
    bends, vectors = np.linalg.eigh(hessian * evening * evening.T)
    lengths = np.linalg.norm(vectors * evening, axis=0)
    return bends / lengths**2, vectors * evening / lengths, vectors / evening * lengths
