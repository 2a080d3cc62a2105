"""The search on a rough objective: long steps, and a model that averages many points."""

import math

import numpy as np

from fedopt.solver.check.aim import Aim, Finding, Shape, WayDown
from fedopt.solver.check.regression import Prior, Surface
from fedopt.solver.check.roughness import measure_roughness
from fedopt.solver.parts.driver import Rounds
from fedopt.solver.parts.pool import Pool
from fedopt.solver.parts.trust_step import trust_step
from fedopt.solver.parts.verdict import Reason, Verdict
from fedopt.support.arrays import Floats

# The second difference along each axis, in units of the noise.
ROUGH_SIGNAL = 16.0
_LONGEST_AXIS = 10.0  # In the variables' sizes.
_RADII, _FAR_RADIUS = (1.0, 0.5, 1.8), 3.0
_LEFT_TO_GAIN = 0.25  # In units of the noise.
_LEAST_CURVATURE = 2.0
_MOST_POINTS = 400
_PATIENCE = 25  # Designs without a clear gain.


class Smoothing:
    """Coordinates z stand for x + z @ steps, and values are in units of the noise."""

    def __init__(self, pool: Pool, steps: Floats, aim: Aim) -> None:
        self._pool, self._steps, self._aim = pool, steps, aim
        self.x = pool.best
        self._noise = self._measured = self._first_noise = pool.floor
        self._size = size = len(steps)
        self._terms = (size + 1) * (size + 2) // 2
        self._prior = Prior(ROUGH_SIGNAL * np.eye(size), np.ones(size))
        self._trust, self._failed_in = 1.0, -math.inf
        self._gain = self._unmeasured_gain = 0.0
        self._designs = self._idle = self._calm = 0

    @property
    def noise(self) -> float:
        return self._noise

    @property
    def radius(self) -> float:
        return self._trust * float(np.linalg.norm(self._steps, axis=0).max())

    @property
    def _is_out_of_patience(self) -> bool:
        return self._idle >= _PATIENCE + self._size

    def run(self) -> Rounds[Finding]:
        self._thin_out()
        while True:
            yield from self._sample()
            surface = self._fit()
            self._calm = self._calm + 1 if self._is_at_minimum(surface, _LEFT_TO_GAIN) else 0
            if self._calm >= (2 if surface.prior.cubic < 1.5 else 4) or self._is_out_of_patience:
                if self._unmeasured_gain > self._noise and (yield from self._measure_noise(1.8)):
                    continue
                return (yield from self._conclude(surface))
            while (yield from self._step(surface)):
                surface = self._fit()
            self._reshape(surface)
            if self._unmeasured_gain > 30 * self._noise:
                yield from self._measure_noise(2.5)
            if self._noise < 1e-3 * self._first_noise:  # It was relative, and has faded.
                return WayDown(self._pool.best, Shape(self._steps.T))

    def _sample(self) -> Rounds[None]:
        """Pairs of points about x: along the axes one time, and along random ones the next."""
        frame = np.linalg.qr(self._pool.turns.normal(size=(self._size,) * 2))[0]
        frame = frame if self._designs % 2 == 0 else np.eye(self._size)
        radius = _RADII[self._designs % len(_RADII)] * max(1.0, self._trust / 3)
        if self._calm == 1:  # A bend that the fit only imagines shows for what it is farther out.
            frame, radius = np.eye(self._size), _FAR_RADIUS
        radii = radius * self._pool.turns.uniform(0.9, 1.1, (2 * self._size, 1))
        self._designs, self._idle = self._designs + 1, self._idle + 1
        points = self._aim.ends(self.x, radii * np.concatenate((frame, -frame)) @ self._steps)
        yield from self._pool.rises(self.x, points)

    def _offsets(self) -> Floats:
        sizes = np.linalg.norm(self._steps, axis=0) + 1e-300
        offsets: Floats = (self._pool.points - self.x) / sizes @ np.linalg.pinv(self._steps / sizes)
        return offsets

    def _thin_out(self) -> None:
        """Points that crowd around x tell its level again and again, and nothing else."""
        is_close = np.linalg.norm(self._offsets(), axis=1) < 0.15
        is_x = self._pool.is_among(self.x[None])
        self._pool.keep(~is_close | is_x | (is_close[::-1].cumsum()[::-1] <= 4))

    def _fit(self) -> Surface:
        """Also forgets points that are far and old, if there are too many."""
        pool = self._pool
        most = max(min(5 * self._terms + 40, _MOST_POINTS), 4 * self._size + 2)
        distances = np.linalg.norm(self._offsets(), axis=1)
        distances *= np.linspace(2.0, 1.0, len(distances))
        if len(distances) > most:
            pool.keep(distances <= np.partition(distances, most)[most])
        offsets, values = self._offsets(), (pool.values - pool.value(self.x)) / self._noise
        used = (np.linalg.norm(offsets, axis=1) < 30 * max(self._trust, 1)) & (values < 1e12)
        surface = Surface.most_probable(offsets[used], values[used], self._prior)
        self._prior = surface.prior._replace(hessian=surface.hessian)
        return surface

    def _best_step(self, surface: Surface, radius: float) -> tuple[Floats, float]:
        """The quadratic's step, corrected for the higher terms so that it follows a valley."""
        limits, hessian = self._aim.limits(self.x, self._steps), surface.hessian
        steps = [trust_step(surface.gradient, hessian, radius, limits)]
        damped = _at_least(hessian, _LEAST_CURVATURE)
        for _ in range(3):
            gradient = surface.gradient_at(steps[-1]) - damped @ steps[-1]
            steps.append(trust_step(gradient, damped, radius, limits))
        tried = np.concatenate((steps, 0.5 * np.array(steps)))
        rises = surface.rises(tried)
        return tried[rises.argmin()], -float(rises.min())

    def _step(self, surface: Surface) -> Rounds[bool]:
        """Whether it gained so clearly that another should follow at once."""
        step, gain = self._best_step(surface, self._trust)
        if not gain > 0:
            return False
        length, end = math.hypot(*step), self._aim.ends(self.x, (step @ self._steps)[None])[0]
        fall = surface.level - (yield from self._pool.rise(self.x, end)) / self._noise
        self._failed_in = self._designs if fall == -math.inf else self._failed_in
        if fall < 0.1 * gain - 3:
            self._trust = max(0.4 * length, 0.2)
            return False
        self.x = end
        self._trust = max(2 * length if fall > 0.5 * gain else length, 0.6 * self._trust, 1.0)
        gained = min(gain, max(fall + 1, 0.0))
        self._gain += gained if gain > _LEFT_TO_GAIN else 0.0
        self._unmeasured_gain += gained * self._noise
        if self._gain > 3:
            self._gain, self._idle = 0.0, 0
        return min(gain, fall) > 3

    def _reshape(self, surface: Surface) -> None:
        """Turns and stretches the axes towards those along which the surface bends alike."""
        weight = surface.freedom / (surface.freedom + 20)
        noise = self._noise * min(max(surface.scatter, 0.5), 2.0) ** (0.5 * weight)
        directions = np.linalg.eigh(surface.hessian)[1]
        steps = directions.T @ self._steps
        bends = np.abs(surface.bends(directions.T))
        factors = (ROUGH_SIGNAL / (bends + 1e-9)).clip(1 / 16, 5) ** 0.35
        # Where the slope is plain, longer steps would only meet more of the higher terms.
        is_steep = np.abs(surface.gradient @ directions) > 2 * ROUGH_SIGNAL
        factors = np.where(is_steep, np.minimum(factors, 1.0), factors)
        width = self._aim.room(self.x, steps) + self._aim.room(self.x, -steps)
        longest = np.minimum(_LONGEST_AXIS / self._aim.spans(steps), np.maximum(width, 1.0))
        change = np.minimum(factors, longest)[:, None] * directions.T
        # The same ellipsoid, by its own axes.
        scaled = change @ self._steps / self._aim.sizes
        turn, lengths, _ = np.linalg.svd(scaled, full_matrices=False)
        change = turn.T @ change
        self._steps, hessian = change @ self._steps, change @ self._prior.hessian @ change.T
        lengths = np.maximum(lengths / lengths[0], 0.1) ** 0.5
        self._prior = self._prior._replace(hessian=hessian, lengths=lengths)
        self._set_noise(min(max(noise, self._measured / 1.5), 1.5 * self._measured))

    def _set_noise(self, noise: float) -> None:
        hessian, lengths, cubic, quartic, relative = self._prior
        factor, self._noise = self._noise / noise, noise
        self._prior = Prior(factor * hessian, lengths, factor * cubic, factor * quartic, relative)

    def _measure_noise(self, change: float) -> Rounds[bool]:
        """Whether it has changed by that factor. Relative noise falls with the objective."""
        matters = 0.0 if change < 2 else math.inf  # A small change takes a second ray to see.
        noise = yield from measure_roughness(
            self._pool, self.x, 0.1 * self._steps, self._aim, matters
        )
        self._thin_out()
        gain, self._unmeasured_gain = self._unmeasured_gain, 0.0
        if 1 / change < noise / self._noise < 1.5 * change:
            return False
        relative = min(max((self._noise - noise) / gain, 0.01), 0.3)
        self._prior = self._prior._replace(relative=relative)
        self._measured = max(1.2 * noise, 1e-4 * self._noise)
        self._set_noise(self._measured)
        self._calm = self._idle = 0
        return True

    def _face(self, surface: Surface) -> Floats:
        """Orthonormal columns for the directions that no limit holds."""
        step = self._best_step(surface, 1.0)[0]
        rows, lower, upper = self._aim.limits(self.x, self._steps)[2:]
        slack = np.minimum(rows @ step - lower, upper - rows @ step)
        norms = np.linalg.norm(rows, axis=1)
        held = (rows / norms[:, None])[slack < 1e-6 * norms]
        face: Floats = np.linalg.qr(held.T, mode="complete")[0][:, len(held) :]
        return face

    def _inverse(self, surface: Surface) -> Floats:
        """Of the Hessian, on the face that x is on."""
        face = self._face(surface)
        hessian = _at_least(face.T @ surface.hessian @ face, _LEAST_CURVATURE)
        inverse: Floats = face @ np.linalg.solve(hessian, face.T)
        return inverse

    def _is_at_minimum(self, surface: Surface, allowed: float) -> bool:
        """Whether enough points show a bowl, and its bottom is too near x to be worth going to."""
        face = self._face(surface)
        hessian = face.T @ surface.hessian @ face
        near = np.count_nonzero(np.linalg.norm(self._offsets(), axis=1) < 2)
        if near < min(1.5 * self._terms + 6, _MOST_POINTS / 2):
            return False
        directions = np.linalg.eigh(hessian)[1]
        if (surface.bends((face @ directions).T) < ROUGH_SIGNAL / 3).any():
            return False
        inverse = self._inverse(surface)
        doubt = 0.5 * np.trace(inverse @ surface.covariance)
        newtons = 0.5 * surface.gradient @ inverse @ surface.gradient
        gain = max(self._best_step(surface, 2.0)[1], newtons)
        if gain + doubt <= self._aim.enough / self._noise:
            return True
        is_plain = gain > 3 * doubt + 0.01 * allowed
        return bool(not is_plain and gain + doubt <= allowed * max(1, self._size / 4))

    def _conclude(self, surface: Surface) -> Rounds[Verdict]:
        if not (self._calm or self._is_at_minimum(surface, 5 * _LEFT_TO_GAIN)):
            flattest = np.linalg.eigh(surface.hessian)[1][:, :1].T @ self._steps
            if self._failed_in > self._designs - 5:
                downhill = self._aim.moved_by(surface.gradient[None] @ self._steps)
                return Verdict.of_doubt(Reason.FAILS_BEYOND, self.x, downhill)
            return Verdict.of_doubt(Reason.TOO_ROUGH, self.x, self._aim.moved_by(flattest))
        step, inverse = self._best_step(surface, 1.0)[0], self._inverse(surface)
        end = self._aim.ends(self.x, (step @ self._steps)[None])[0]
        if (yield from self._pool.rise(self.x, end)) < math.inf:
            self.x = end
        moves = inverse @ self._steps
        deviations = np.sqrt(((surface.covariance @ moves) * moves).sum(axis=0).clip(min=0.0))
        accuracy = 5 * deviations
        reason = Reason.MINIMUM if self._aim.is_met_by(accuracy) else Reason.WITHIN_ROUGHNESS
        return Verdict(reason, self.x, accuracy)


def _at_least(hessian: Floats, least: float) -> Floats:
    curvatures, directions = np.linalg.eigh(hessian)
    raised: Floats = (directions * np.maximum(curvatures, least)) @ directions.T
    return raised
