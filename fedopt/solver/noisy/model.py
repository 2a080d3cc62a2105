"""A convex quadratic model, fitted to the noisy slopes of all rounds."""

import math

import numpy as np
from scipy.special import chdtri

from fedopt.solver.noisy.design import Slope, whitener
from fedopt.solver.noisy.doubt import least_certain
from fedopt.solver.noisy.fit import Curvature, Evidence
from fedopt.solver.noisy.limits import Limits
from fedopt.support.arrays import Floats

# The loss is not quadratic: H·s misses the gradient's change over a step s by about this share,
# and by more for each round since, because the Hessian has moved on.
_DRIFT = 0.15
_AGEING = 1.15
# Forgetting more would let the prior undo a stiff direction that only old rounds have shown.
_MOST_DRIFT = 0.7
# Clipping and mixed noise change the length of a round's gradient by about this share.
_GAIN_ERROR = 0.15
# How often pure noise may pass for a slope, in one test.
_FALSE_ALARM = 5e-4
_UNEVEN, _CLOSE = 30.0, 3e-3


class SlopeModel:
    """A Hessian, and the slope at the best point so far."""

    def __init__(self, scales: Floats, first: Slope, limits: Limits) -> None:
        self.slope = first
        self._scales = scales
        self._limits = limits
        self._seen = [first]
        self._curvature = Curvature(scales, 1.0)
        self.hessian = self._curvature.hessian

    def aim_at(self, distance: float) -> None:
        """Guesses the first Hessian: one that puts the minimum `distance` away, in scales."""
        steepness = math.sqrt(self._signal_and_noise()[0])
        self._curvature = Curvature(self._scales, steepness / distance)
        self.hessian = self._curvature.hessian

    def length(self, step: Floats) -> float:
        """The Hessian's norm: half its square is the loss that the step would add at a minimum."""
        return math.sqrt(max(float(step @ self.hessian @ step), 0.0))

    def absorb(self, seen: Slope, best: Floats, *, hopeful: bool = False) -> None:
        """Refits with one more round, around the point `best`."""
        self._seen.append(seen)
        evidence = self._evidence(best)
        if evidence.offsets.any():
            self._curvature.fit(evidence, hopeful=hopeful)
            self.hessian = self._curvature.hessian
        self.move_to(best)

    def move_to(self, best: Floats) -> None:
        evidence = self._evidence(best)
        shares = np.linalg.solve(evidence.weights.sum(axis=0), evidence.weights)
        noises = np.array([slope.covariance for slope in self._seen])
        covariance = (shares @ noises @ shares.transpose(0, 2, 1)).sum(axis=0)
        self.slope = Slope(best, evidence.gradient(self.hessian), covariance)

    def next_point(self, radius: float) -> Floats:
        """The model's lowest point within the limits, at most `radius` away."""
        return self._limits.lowest(
            self.slope.x, self.slope.gradient, whitener(self.hessian), radius
        )

    def signal_to_noise(self) -> float:
        """The slope's squared length over that of its noise. It is about 1 at a minimum."""
        signal, noise = self._signal_and_noise()
        return signal / noise if noise else 0.0

    def sees_a_slope(self) -> bool:
        movable = len(self._movable())
        return movable > 0 and self.signal_to_noise() > chdtri(movable, _FALSE_ALARM) / movable

    def uncertainty(self) -> float:
        """The length by which the noise leaves the minimum in doubt."""
        return math.sqrt(self._signal_and_noise()[1])

    def wanted_certainty(self, spread: float) -> float:
        """The χ² by which the slopes must show each curvature; -inf to take it on trust.

        That will not do once points at this spread lie very unevenly, or close, for the scales.
        """
        curvatures = np.linalg.eigvalsh(self.hessian * np.outer(self._scales, self._scales))
        if curvatures[-1] < min(_UNEVEN * curvatures[0], (spread / _CLOSE) ** 2):
            return -math.inf
        return 3.5 + 1.3 * math.log10(curvatures[-1] / max(curvatures[0], 1e-12 * curvatures[-1]))

    def least_certain(self) -> tuple[Floats, float]:
        if not len(movable := self._movable()):
            return np.zeros(len(self._scales)), math.inf
        return least_certain(self._evidence(self.slope.x), self.hessian, movable)

    def last_noise(self) -> float:
        """The same, from the last round alone."""
        frame = whitener(self.hessian)
        return math.sqrt(np.trace(frame @ self._seen[-1].covariance @ frame.T))

    def _evidence(self, best: Floats) -> Evidence:
        offsets = np.array([slope.x - best for slope in self._seen])
        gradients = np.array([slope.gradient for slope in self._seen])
        frame = whitener(self.hessian)
        ages = reversed(range(len(self._seen)))
        weights = [
            _precision(slope, self.hessian @ offset, min(_DRIFT * _AGEING**age, _MOST_DRIFT), frame)
            for slope, offset, age in zip(self._seen, offsets, ages, strict=True)
        ]
        return Evidence(offsets, gradients, np.array(weights))

    def _signal_and_noise(self) -> tuple[float, float]:
        movable = self._movable()
        frame = whitener(movable @ self.hessian @ movable.T) @ movable
        signal = np.sum((frame @ self.slope.gradient) ** 2)
        return float(signal), float(np.trace(frame @ self.slope.covariance @ frame.T))

    def _movable(self) -> Floats:
        return self._limits.open_directions(self.slope.x, self.slope.gradient)


def _precision(seen: Slope, change: Floats, drift: float, frame: Floats) -> Floats:
    """What one round's gradient is worth where the model says that it differs by `change`."""
    noise = frame @ seen.covariance @ frame.T
    gradient, change = frame @ seen.gradient, frame @ change
    signal = gradient @ gradient
    real = 1 - np.trace(noise) / signal if signal > np.trace(noise) else 0.0
    # The second term keeps the sum invertible when there is next to no noise.
    sideways = (drift**2 * (change @ change) + 1e-6 * signal) / len(change)
    errors = (
        noise
        + drift**2 * np.outer(change, change)
        + _GAIN_ERROR**2 * real * np.outer(gradient, gradient)
        + sideways * np.eye(len(change))
    )
    precision: Floats = frame.T @ np.linalg.solve(errors, frame)
    return precision
