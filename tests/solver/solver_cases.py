"""Objectives and drivers that the solver's tests share."""

import numpy as np
from scipy import optimize

from fedopt.solver.ask_tell import DFOp


def rosenbrock(x):
    """Chained, for one point or for one point per row. Least, at 0, where every x is 1."""
    return (100 * (x[..., 1:] - x[..., :-1] ** 2) ** 2 + (1 - x[..., :-1]) ** 2).sum(axis=-1)


def bowl(x):
    """Smooth but not quadratic. Least, at 0, where every x is 1."""
    squares = (x - 1) ** 2
    return (np.arange(1, x.shape[-1] + 1) * squares).sum(axis=-1) + 0.1 * squares.sum(axis=-1) ** 2


def random_box(seed):
    """A recorded objective in uneven units, its bounds, and its least value by SciPy's BVLS."""
    random = np.random.default_rng(seed)
    size = random.integers(1, 7)
    units = 10 ** random.uniform(-3, 3, size)
    matrix, target = random.normal(size=(size + 2, size)) / units, 3 * random.normal(size=size + 2)
    lower = -units * random.choice([0, 0.01, 1, np.inf], size)
    upper = units * random.choice([1e-6, 0.3, 1e3, np.inf], size)
    exact = optimize.lsq_linear(matrix * units, target, (lower / units, upper / units), "bvls")
    fun = Recorded(lambda x: np.sqrt(1 + np.sum((matrix @ x - target) ** 2)))
    return fun, lower, upper, np.sqrt(1 + 2 * exact.cost)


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
