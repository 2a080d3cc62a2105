"""Games with known equilibria, shared by the tests and by scripts/bench_games.py."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.optimize import LinearConstraint

from fedopt.games.game import define_game


@dataclass(frozen=True)
class KnownGame:
    costs: list
    blocks: list
    starts: list
    answer: tuple | None = None
    bounds: list | None = None
    constraints: LinearConstraint | None = None
    tolerance: float = 1e-5

    @property
    def names(self):
        return [f"player{index}" for index in range(len(self.costs))]

    @property
    def named_blocks(self):
        return dict(zip(self.names, self.blocks, strict=True))

    def define(self, start):
        return define_game(self.names, start, self.named_blocks, self.bounds, self.constraints)


def one_each(count):
    return [[index] for index in range(count)]


def each_player(cost, count):
    return [partial(cost, index) for index in range(count)]


def cournot(firm, x):
    unit_cost, beta = (10, 8, 6, 4, 2)[firm], (1.2, 1.1, 1.0, 0.9, 0.8)[firm]
    making = unit_cost * x[firm] + beta / (beta + 1) * 5 ** (-1 / beta) * x[firm] ** (1 + 1 / beta)
    return making - x[firm] * (5000 / x.sum()) ** (1 / 1.1)


def river_basin(firm, x):
    a, b = (0.10, 0.12, 0.15)[firm], (0.01, 0.05, 0.01)[firm]
    return x[firm] * (a + b * x[firm] - 3 + 0.01 * x.sum())


def switching(user, x):
    return -x[user] / x.sum() * (1 - x.sum())


def rotation(player, x):
    u, v = x[0] - 1, x[1] - 2
    return (u * u / 2 + 2 * u * v, v * v / 2 - 2 * u * v)[player]


def three_markets(firm, x):
    """Two firms sell in three markets, and each one's cost grows with its total output."""
    own, total = x[3 * firm : 3 * firm + 3], x[:3] + x[3:]
    return (1 + firm) * own.sum() + 0.25 * own.sum() ** 2 - own @ (np.array([20, 15, 12]) - total)


def three_markets_answer():
    own = 2 * np.eye(3) + 0.5
    margins = np.concatenate([np.array([20, 15, 12]) - 1, np.array([20, 15, 12]) - 2])
    return tuple(np.linalg.solve(np.block([[own, np.eye(3)], [np.eye(3), own]]), margins))


def priced_out(firm, x):
    """The third firm's unit cost is above the price, and the first is at its capacity."""
    return x[firm] * ((1, 2, 9)[firm] - (12 - x.sum()))


def contest(player, x):
    """A Tullock contest for prizes of 4 and 1, where one player counts in millionths."""
    return (1e6, 1.0)[player] * (x[player] - (4, 1)[player] * x[player] / x.sum())


COURNOT_STARTS = [[10.0] * 5, [1.0] * 5, [150.0] * 5, [5.0, 120.0, 30.0, 80.0, 2.0]]
GAMES = {
    "cournot": KnownGame(
        each_player(cournot, 5),
        one_each(5),
        COURNOT_STARTS,
        (36.932511, 41.818142, 43.706579, 42.659240, 39.178953),
        [(1, 150)] * 5,
    ),
    "capped cournot": KnownGame(
        each_player(cournot, 5),
        one_each(5),
        COURNOT_STARTS,
        (10.4040, 13.0358, 15.4074, 17.3816, 18.7713),
        [(1, 150)] * 5,
        LinearConstraint(np.ones((1, 5)), ub=75),
        tolerance=2e-4,
    ),
    "river basin": KnownGame(
        each_player(river_basin, 3),
        one_each(3),
        [[0.0] * 3, [5.0] * 3, [50.0] * 3, [1.0, 30.0, 8.0]],
        (21.144796, 16.027853, 2.725963),
        [(0, None)] * 3,
        LinearConstraint([[3.25, 1.25, 4.125], [2.2915, 1.5625, 2.8125]], ub=100),
    ),
    "switching": KnownGame(
        each_player(switching, 10),
        one_each(10),
        [[0.05] * 10, [0.5] * 10, [0.01] * 10, list(np.linspace(0.02, 0.4, 10))],
        (0.09,) * 10,
        [(0.01, 1)] * 10,
    ),
    "rotation": KnownGame(
        each_player(rotation, 2),
        one_each(2),
        [[0.0, 0.0], [10.0, -10.0], [-7.0, 3.0], [1.5, 2.5]],
        (1.0, 2.0),
        [(-10, 10)] * 2,
    ),
    "three markets": KnownGame(
        each_player(three_markets, 2),
        [[0, 1, 2], [3, 4, 5]],
        [[1.0] * 6, [0.0] * 6, [20.0] * 6, [9.0, 0.5, 3.0, 0.0, 7.0, 12.0]],
        three_markets_answer(),
        [(0, 20)] * 6,
    ),
    "on bounds": KnownGame(
        each_player(priced_out, 3),
        one_each(3),
        [[1.0] * 3, [0.0] * 3, [3.0, 10.0, 10.0], [0.5, 8.0, 4.0]],
        (3.0, 3.5, 0.0),
        [(0, 3), (0, 10), (0, 10)],
    ),
    "uneven contest": KnownGame(
        each_player(contest, 2),
        one_each(2),
        [[1.0, 1.0], [0.1, 0.1], [4.0, 0.5], [0.3, 3.0]],
        (0.64, 0.16),
        [(0.01, 5)] * 2,
    ),
}


def play(solver, costs, *, rescale=True, seed=0):
    """Runs a solver in this process. Each row of each round gets its own shift and scale."""
    noise = np.random.default_rng(seed)
    known = {}
    while not solver.done:
        points = solver.ask()
        for point in points:
            if point.tobytes() not in known:
                known[point.tobytes()] = [cost(point) for cost in costs]
        values = np.array([known[point.tobytes()] for point in points], dtype=float).T
        values[~np.isfinite(values)] = np.nan
        values -= np.fmin.reduce(values, axis=1, keepdims=True)
        if rescale:
            values *= noise.uniform(0.5, 1.5, (len(costs), 1))
        solver.tell(values)
    return solver.result()
