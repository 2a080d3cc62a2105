"""DFOp's iteration. `Search.run` is the paper's Algorithm 1."""

from __future__ import annotations

import math

import numpy as np

from fedopt.arrays import Floats
from fedopt.solver.frame import Frame
from fedopt.solver.geometry import geometry_step
from fedopt.solver.initial import FirstSet
from fedopt.solver.interface import Status
from fedopt.solver.interpolation import InterpolationSet
from fedopt.solver.model import QuadraticModel, fit_scale
from fedopt.solver.options import RESOLUTION, Options
from fedopt.solver.rounds import Round, Rounds
from fedopt.solver.trust_step import Limits, trust_step


class Search:
    def __init__(self, options: Options, first: FirstSet) -> None:
        self.options = options
        self.points, self.rows = first.points, first.rows
        self.values = first.values - first.values.min()
        self.best = int(self.values.argmin())
        self.frame = Frame(first.steps, options.lower, options.upper)
        self.set = InterpolationSet(self.frame.steps(self.points[self.best], self.points))
        self.model = QuadraticModel(len(first.steps))
        self.model.update(self.set, self.values)
        self.rho = self.delta = 1.0
        self.iterations = 0

    def run(self) -> Rounds[Status]:
        while True:
            self.iterations += 1
            if self.delta > 1e20:
                return Status.UNBOUNDED
            self.recentre()
            gradient = self.model.gradient_at(self.set.offsets[self.best])
            step = trust_step(gradient, self.model.hessian, self.delta, self.limits())
            length = math.sqrt(step.dot(step))
            gain = -step.dot(gradient + 0.5 * self.model.hessian.dot(step))
            ratio, spent = -1.0, self.delta <= self.rho
            if length >= 0.5 * self.rho and gain > 0:
                ratio = (yield from self.evaluate(step, None)) / gain
                if ratio > 0.7:
                    self.resize(max(0.5 * self.delta, 2 * length))
                else:
                    self.resize(max(0.5 * self.delta, length) if ratio > 0.1 else 0.5 * length)
            else:
                self.resize(0.1 * self.delta)
                spent = self.delta <= self.rho
            if ratio > 0.1:
                continue
            distances = self.set.squared_distances(self.set.offsets[self.best])
            far = int(distances.argmax())
            if distances[far] > 4.1 * self.delta**2:
                radius = max(min(0.1 * distances[far] ** 0.5, 0.5 * self.delta), self.rho)
                step = geometry_step(self.set, self.best, far, radius, self.limits())
                if (yield from self.evaluate(step, far)) > -math.inf:
                    continue
            if spent and ratio <= 0:
                floor = 100 * RESOLUTION * np.abs(self.points[self.best])
                ends = np.maximum(self.options.last_steps, floor)
                excess = (self.rho * self.frame.extents() / ends).max()
                if excess <= 1.01:
                    return Status.CONVERGED
                self.delta, self.rho = 0.5 * self.rho, self.rho / min(excess, 10)
                self.resize(self.delta)

    def limits(self) -> Limits | None:
        return self.frame.limits(self.points[self.best])

    def resize(self, delta: float) -> None:
        self.delta = delta if delta > 1.5 * self.rho else self.rho

    def recentre(self) -> None:
        shift = self.set.offsets[self.best].copy()
        if not self.options.plain and self.iterations % (len(shift) + 2) == 1:
            self.model.shift_base(shift)
            curvatures, directions = np.linalg.eigh(self.model.hessian)
            sizes = np.abs(curvatures) + 1e-6 * np.abs(curvatures).max() + 1e-300
            factors = (sizes / np.exp(np.log(sizes).mean())) ** -0.25
            self.model.change_coordinates(self.frame.stretch(directions, factors))
            self.set = InterpolationSet(self.frame.steps(self.points[self.best], self.points))
        elif shift.dot(shift) > 100 * self.delta**2:
            self.model.shift_base(shift)
            self.set.shift_base(shift)

    def evaluate(self, step: Floats, index: int | None) -> Rounds[float]:
        point = self.frame.move(self.points[self.best], step)
        if (self.points == point).all(axis=1).any():
            return -math.inf
        count = len(self.points)
        told = yield Round(np.concatenate((self.points, point[None])), self.rows)
        self.rows = np.arange(count)
        if np.isnan(told).any():
            return -math.inf
        scale = fit_scale(self.values, told[:count])
        self.model.rescale(scale)
        self.values = told[:count].copy()
        gain = told[self.best] - told[count]
        candidate = self.set.examine(self.best, self.frame.steps(self.points[self.best], point))
        if (
            count < self.options.max_npt
            and index is None
            and candidate.beta > 1e-3 * step.dot(step) ** 2
        ):
            self.set.append(candidate)
            self.points, self.rows = np.vstack((self.points, point)), np.arange(count + 1)
            self.values = told.copy()
        else:
            if index is None:
                centre = candidate.offset if gain > 0 else self.set.offsets[self.best]
                weights = self.set.squared_distances(centre) / max(0.1 * self.delta, self.rho) ** 2
                scores = self.set.denominators(candidate) * np.maximum(weights, 1) ** 3
                if gain <= 0:
                    scores[self.values.argmin()] = -1
                index = int(scores.argmax())
            self.set.replace(index, candidate)
            self.points[index], self.rows[index], self.values[index] = point, count, told[count]
        if self.values.min() < self.values[self.best]:
            self.best = int(self.values.argmin())
        self.model.update(self.set, self.values)
        return float(gain / scale)
