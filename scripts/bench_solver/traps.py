"""Saddles, kinks and plateaus, on which a solver may report success short of the minimum."""

import numpy as np
from problem import Problem

_TIMES = np.arange(1.0, 6.0)


def saddles():
    """Each starts at 0, on a saddle or on a ridge that leads to one."""
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(8, 8)))[0]

    def rise(x):
        return np.sum((x[0] * (1 - np.exp(-x[1] * _TIMES)) - 3 * (1 - np.exp(-0.7 * _TIMES))) ** 2)

    def ridge(x):
        return x[0] ** 2 + x[1] ** 2 - 3 * x[0] * x[1] + x[0] ** 4 + x[1] ** 4

    def turned(x):
        y = turn @ x
        return y[1:] @ y[1:] - 0.2 * y[0] ** 2 + y[0] ** 4

    def rank_one(x):
        return np.sum((np.outer(x[:3], x[3:]) - np.outer([1, 2, -1], [2, -1, 1])) ** 2)

    cases = {
        "product": (lambda x: (x[0] * x[1] - 1) ** 2, 2, 0),
        "negative product": (lambda x: (x[0] * x[1] + 1) ** 2, 2, 0),
        "product of three": (lambda x: (np.prod(x) - 1) ** 2, 3, 0),
        "product of four": (lambda x: (np.prod(x) + 2) ** 2, 4, 0),
        "product among bowls": (lambda x: (x[0] * x[1] - 1) ** 2 + np.sum((x[2:] - 1) ** 2), 7, 0),
        "rise": (rise, 2, 0),
        "ridge": (ridge, 2, -0.125),
        "ridge among bowls": (
            lambda x: ridge(x[[2, 7]]) + np.sum(np.delete(x, [2, 7]) ** 2),
            10,
            -0.125,
        ),
        "ridge among 30": (lambda x: ridge(x) + np.sum(np.cosh(x[2:] - 1) - 1), 30, -0.125),
        "turned saddle": (turned, 8, -0.01),
        "fourth order": (
            lambda x: x[0] * x[1] * (x[0] ** 2 - x[1] ** 2) + (x @ x) ** 3,
            2,
            -1 / 432,
        ),
        "rank one": (rank_one, 6, 0),
    }
    return [Problem(name, fun, np.zeros(n), least=least) for name, (fun, n, least) in cases.items()]


def kinks():
    """Exact penalties, whose minima follow from Lagrange's conditions, and other corners."""
    random = np.random.default_rng(1)
    matrix, cost = random.normal(size=(12, 4)), np.arange(1.0, 7.0)

    def hs7(x):
        return np.log1p(x[0] ** 2) - x[1] + 5 * abs((1 + x[0] ** 2) ** 2 + x[1] ** 2 - 4)

    def hs39(x):
        return -x[0] + 10 * (abs(x[1] - x[0] ** 3 - x[2] ** 2) + abs(x[0] ** 2 - x[1] - x[3] ** 2))

    def can(x):
        return x[0] ** 2 + x[0] * x[1] + 20 * abs(x[0] ** 2 * x[1] - 2) + 20 * max(-x.min(), 0)

    def worst_of_three(x):
        return max(x[0] ** 4 + x[1] ** 2, np.sum((2 - x) ** 2), 2 * np.exp(x[1] - x[0]))

    cases = {
        "circle": (lambda x: x.sum() + 10 * abs(x @ x - 2), [1.5, 0.2], -2),
        "circle, heavy": (lambda x: x.sum() + 1e3 * abs(x @ x - 2), [1.5, 0.2], -2),
        "sphere": (lambda x: cost @ x + 30 * abs(x @ x - 1), [0.5] * 6, -(91**0.5)),
        "hyperbola": (lambda x: x @ x + 50 * abs(x[0] * x[1] - 4), [5, 0.5], 8),
        "parabola": (lambda x: (1 - x[0]) ** 2 + 10 * abs(x[1] - x[0] ** 2), [-1.2, 1], 0),
        "disc": (lambda x: np.sum((x - 2) ** 2) + 20 * max(x @ x - 3, 0), [-1, 0, 1], 3),
        "HS7": (hs7, [2, 2], -(3**0.5)),
        "HS39": (hs39, [2] * 4, -1),
        "can": (can, [2, 3], 3),
        "worst of three": (worst_of_three, [2, 2], 2),
        "absolute errors": (lambda x: np.abs(matrix @ (x - 1)).sum(), [0] * 4, 0),
        "largest error": (lambda x: np.abs(matrix @ (x - 1)).max(), [0] * 4, 0),
        "lasso": (lambda x: np.sum((x - cost) ** 2) + 7 * np.abs(x).sum(), [1] * 6, 82.25),
    }
    return [
        Problem(name, f, np.array(x0, float), least=low) for name, (f, x0, low) in cases.items()
    ]
