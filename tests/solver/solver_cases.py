"""Objectives and drivers that the solver's tests share."""

import numpy as np

from fedopt.solver.ask_tell import DFOp


def rosenbrock(x):
    """Chained, for one point or for one point per row. Least, at 0, where every x is 1."""
    return (100 * (x[..., 1:] - x[..., :-1] ** 2) ** 2 + (1 - x[..., :-1]) ** 2).sum(axis=-1)


def bowl(x):
    """Smooth but not quadratic. Least, at 0, where every x is 1."""
    squares = (x - 1) ** 2
    return (np.arange(1, x.shape[-1] + 1) * squares).sum(axis=-1) + 0.1 * squares.sum(axis=-1) ** 2


def drive(objective, x0, transform=lambda values: values, **options):
    solver = DFOp(x0, **options)
    while not solver.done:
        solver.tell(transform(objective(solver.ask())))
    return solver.result()


class Recorded:
    """An objective that keeps every point and value."""

    def __init__(self, fun):
        self.fun, self.points, self.values = fun, [], []

    def __call__(self, x):
        self.points.append(x.copy())
        self.values.append(self.fun(x))
        return self.values[-1]

    def count_to(self, target):
        return next(count for count, value in enumerate(self.values, 1) if value <= target)
