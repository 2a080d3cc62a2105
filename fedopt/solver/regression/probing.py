"""Noisy rounds that measure a regression's slope or its curvature, and clip hardly any row.

A clipped row biases the fit. The declared ranges say how long a row can be, so the points are
laid just near enough for such a row's differences to fit the clip.
"""

import math
from typing import NamedTuple

import numpy as np

from fedopt.solver.noisy.design import Design, Slope
from fedopt.solver.noisy.gauge import LANES, ROOM_FOR_DIFFERENCES, Gauge, before_clipping
from fedopt.solver.parts.driver import Round, Rounds
from fedopt.solver.regression import CURVATURE_STAGE
from fedopt.support.arrays import Floats

# How far a point may move a typical predictor, before a loss that is not quadratic shows it.
_MOST_FOR_SLOPE, _MOST_FOR_CURVATURE = 0.12, 0.7
_MOST_PAIRS = 100
_WHITENING = 0.6


class FailedError(Exception):
    """An exact party's loss, or f, had no value."""


class Size(NamedTuple):
    """A positive estimate, and its standard deviation."""

    value: float
    doubt: float

    def loosened(self, doubt: float) -> "Size":
        return Size(self.value, math.hypot(self.doubt, doubt))

    def combined(self, other: "Size") -> "Size":
        gain = self.doubt**2 / (self.doubt**2 + other.doubt**2)
        doubt = self.doubt * math.sqrt(1 - gain)
        return Size(max(self.value + gain * (other.value - self.value), doubt), doubt)


class Bend(NamedTuple):
    """A Hessian's eigenvalues, with their `axes` as rows, and the noise in each row's entries."""

    values: Floats
    axes: Floats
    noise: Floats

    @property
    def held(self) -> Floats:
        """Noise must not make a direction seem so flat that a step along it has no end."""
        return np.maximum(self.values, self.noise * math.sqrt(len(self.values)))

    @property
    def inverse(self) -> Floats:
        return self.axes.T / self.held @ self.axes

    @property
    def hessian(self) -> Floats:
        back = np.linalg.inv(self.axes)
        hessian: Floats = back * self.held @ back.T
        return hessian


class Prober:
    """`rows` are imagined ones within the ranges, whose second moments are the identity.

    `noise` is that of one value, if one round took the whole budget.
    """

    def __init__(self, rows: Floats, noise: float, clip: float, is_quadratic: bool) -> None:
        self._rows, self._noise, self._is_quadratic = rows, noise, is_quadratic
        self._size, self._room = rows.shape[1], ROOM_FOR_DIFFERENCES * clip
        self._turns = np.random.default_rng(0)  # It only places points, and hides nothing.
        self.gauge = Gauge(self._size, noise, clip)
        self.share, self.stage, self.unspent = 0.0, 0, 1 - 1e-9
        self.follow(np.eye(self._size))

    def follow(self, moments: Floats) -> None:
        """Shapes later rounds by the real rows' second moments.

        Fully whitened, rare rows would be long and get clipped. Not whitened, the directions that
        only they determine would drown in noise. About halfway, the sum of the variances is least.
        """
        values, vectors = np.linalg.eigh(moments)
        values = np.maximum(values, 1e-4 * values[-1])
        roots = values**_WHITENING
        self._frame: Floats = (vectors / np.sqrt(roots * np.sum(1 / roots))).T
        self._typical_length = math.sqrt(np.sum(values / roots) / np.sum(1 / roots))

    def slope_variance(self, inverse: Floats, residual: float, share: float) -> float:
        """The trace of `inverse` times the covariance of such a round's slope."""
        back = np.linalg.inv(self._frame)
        each = (self._noise * residual / self._room) ** 2 / share
        return each * float(np.trace(back.T @ inverse @ back))

    def slope(self, x: Floats, residual: float, share: float) -> Rounds[tuple[Slope, Size]]:
        """For residuals up to `residual`. Also returns their mean size, by the gauge."""
        length = self._room / (math.sqrt(2) * residual)
        most = math.inf if self._is_quadratic else _MOST_FOR_SLOPE * math.sqrt(self._size)
        frames = min(max(math.ceil((length / most) ** 2), 1), max(_MOST_PAIRS // self._size, 1))
        each = min(length / math.sqrt(frames), most)
        offsets = np.vstack([each * 0.99**k * self._turned() for k in range(frames)])
        design = Design(x, x + offsets, x - offsets)
        values, noise = yield from self._ask(design, share, 0)
        seen = design.slope(values, noise, np.zeros((self._size, self._size)))
        if seen is None:
            raise FailedError
        load, error = self.gauge.mean_load()
        spread = math.sqrt(2 * np.sum(offsets**2) / np.sum(self._frame**2))
        unit = self._room / (spread * self._typical_length)
        return seen, Size(unit * before_clipping(min(max(load, 0.0), 0.9)), unit * error)

    def curvature(self, x: Floats, weight: float, share: float) -> Rounds[Bend]:
        """For rows whose losses bend by up to `weight`."""
        size, (first, second) = self._size, np.triu_indices(self._size, 1)
        turned = self._turned()
        sums, differences = turned[first] + turned[second], turned[first] - turned[second]
        directions = np.vstack([turned, sums / math.sqrt(2), differences / math.sqrt(2)])
        # Neither a typical row nor, by much, an imagined one should fill the clip.
        weight *= max(1.5 * self._typical_length**2, 0.7)
        rises = (self._rows[:256] @ directions.T) ** 2 / 2
        rises = np.hstack([rises, rises, np.zeros((len(rises), LANES))])
        length = math.sqrt(
            self._room / (weight * np.mean(rises.std(1)) * math.sqrt(rises.shape[1]))
        )
        if not self._is_quadratic:
            length = min(length, _MOST_FOR_CURVATURE * math.sqrt(size))
        design = Design(x, x + length * directions, x - length * directions)
        values, noise = yield from self._ask(design, share, CURVATURE_STAGE)
        bends = values[:-LANES].reshape(2, -1).sum(axis=0) - 2 * values[-LANES:].mean()
        own, plus, minus = np.split(bends, [size, size + len(first)])
        hessian, pair_sums = np.zeros((size, size)), np.zeros((size, size))
        hessian[first, second], pair_sums[first, second] = (plus - minus) / 2, plus + minus
        # A pair's two directions add up to its two diagonal entries, and so measure them again.
        normal = np.eye(size) * (1 + (size - 2) / 2) + 0.5
        diagonal = np.linalg.solve(normal, own + (pair_sums + pair_sums.T).sum(axis=1) / 2)
        eigenvalues, vectors = np.linalg.eigh(hessian + hessian.T + np.diag(diagonal))
        return Bend(eigenvalues, length * vectors.T @ turned, np.full(size, noise))

    def _turned(self) -> Floats:
        turn: Floats = np.linalg.qr(self._turns.normal(size=(self._size, self._size)))[0]
        return turn @ self._frame

    def _ask(self, design: Design, share: float, stage: int) -> Rounds[tuple[Floats, float]]:
        self.share, self.stage = min(share, self.unspent), stage
        values = yield Round(design.points())
        self.unspent -= self.share
        if not np.isfinite(values).all():
            raise FailedError
        noise = self._noise / math.sqrt(self.share)
        self.gauge.read(values, noise)
        return values, noise
