"""Small problems with one minimum, whose value is 1, and ten ways to make them rough."""

import zlib
from typing import NamedTuple

import numpy as np

_TIMES = np.linspace(0.2, 4.0, 12)


class Smooth(NamedTuple):
    name: str
    excess: object  # Over the least value.
    x0: np.ndarray
    answer: np.ndarray

    def fun(self, x):
        return 1.0 + float(self.excess(x))


def _squares(residuals):
    return lambda x: np.sum(np.square(residuals(x)))


def _fit(model, truth):
    return _squares(lambda x: model(x) - model(np.array(truth)))


def _chain(steepness):
    return lambda x: np.sum(steepness * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def _turned(size, condition):
    turn = np.linalg.qr(np.random.default_rng(size).normal(size=(size, size)))[0]
    return lambda x: np.geomspace(1, condition, size) @ (turn @ (x - 1)) ** 2


def _logistic(size):
    rows = np.random.default_rng(size).normal(1.0, 1.0, (40, size))
    truth = rows @ np.linspace(-1, 1, size)
    chances = 1 / (1 + np.exp(-truth))
    least = np.sum(np.logaddexp(0, truth) - chances * truth)
    return lambda x: np.sum(np.logaddexp(0, rows @ x) - chances * (rows @ x)) - least


def _helix(x):
    angle = np.arctan2(x[1], x[0]) / (2 * np.pi)
    return 10 * (x[2] - 10 * angle), 10 * (np.hypot(x[0], x[1]) - 1), x[2]


def _powell(x):
    a, b, c, d = x
    return a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2


def _variable_dimension(x):
    total = np.arange(1, len(x) + 1) @ (x - 1)
    return (*(x - 1), total, total**2)


def _trid(x):
    return np.sum((x - 1) ** 2) - x[1:] @ x[:-1] + 30


def _zakharov(x):
    total = 0.5 * np.arange(1, len(x) + 1) @ x
    return x @ x + total**2 + total**4


def _beale(x):
    return np.array([1.5, 2.25, 2.625]) - x[0] * (1 - x[1] ** np.arange(1, 4))


def _problems(*rows):
    return [
        Smooth(name, f, np.array(x0, float), np.resize(answer, len(x0)).astype(float))
        for name, f, x0, answer in rows
    ]


TUNING = _problems(
    ("sphere", _squares(lambda x: x - 5), [0.1] * 3, 5),
    ("Rosenbrock", _chain(100), [-1.2, 1], 1),
    ("chain", _chain(10), [0] * 5, 1),
    ("turned", _turned(4, 1e3), [0] * 4, 1),
    ("Beale", _squares(_beale), [1, 0], [3, 0.5]),
    ("Powell", _squares(_powell), [3, -1, 0, 1], 0),
    ("rise", _fit(lambda x: x[0] * (1 - np.exp(-x[1] * _TIMES)), [3, 0.7]), [1, 1], [3, 0.7]),
    ("logistic", _logistic(4), [0] * 4, np.linspace(-1, 1, 4)),
    ("exponentials", lambda x: np.sum(np.exp(x) - x - 1), [2, -2, 1], 0),
    ("units", _squares(lambda x: x / [1e-3, 1, 1e3] - 2), [1e-3, 1, 1e3], [2e-3, 2, 2e3]),
)
HELD_OUT = _problems(
    ("helix", _squares(_helix), [0.1, 1, 0], [1, 0, 0]),
    ("cube", _squares(lambda x: (x[0] - 1, 10 * (x[1] - x[0] ** 3))), [0, 0], 1),
    ("Trid", _trid, [0] * 5, [5, 8, 9, 8, 5]),
    ("Zakharov", _zakharov, [1] * 3, 0),
    ("variable dimension", _squares(_variable_dimension), [0.75, 0.5, 0.25, 0], 1),
    ("saturation", _fit(lambda x: x[0] * _TIMES / (x[1] + _TIMES), [8, 1.5]), [4, 4], [8, 1.5]),
    (
        "decay",
        _fit(lambda x: x[0] + x[1] * np.exp(-x[2] * _TIMES), [2, 6, 1]),
        [1, 3, 2],
        [2, 6, 1],
    ),
    ("quartic", lambda x: np.sum(x**4 + x**2), [3] * 6, 0),
    ("soft cone", lambda x: np.sqrt(1 + _turned(3, 30)(x)) - 1, [-4, 6, 2], 1),
    ("cosh", lambda x: np.cosh(x[0] - 3) - 1, [0], 3),
)


class Roughness(NamedTuple):
    kind: str
    level: float
    is_frozen: bool = False

    def __str__(self):
        return f"{self.kind} {self.level:g}" + ", frozen" * self.is_frozen

    @property
    def deviation(self):
        """At the minimum."""
        return 10 ** (1 - self.level) / 12**0.5 if self.kind == "digits" else self.level

    def applied_to(self, fun, seed=0):
        stream = np.random.default_rng(seed)

        def rough(x):
            if self.kind == "digits":
                return float(f"{fun(x):.{self.level}g}")
            frozen = [seed, zlib.crc32(np.asarray(x).tobytes())]
            error = (
                self.level * (np.random.default_rng(frozen) if self.is_frozen else stream).normal()
            )
            return fun(x) + error if self.kind == "additive" else fun(x) * (1 + error)

        return rough


ROUGHNESSES = [
    *(
        Roughness(kind, level, is_frozen)
        for kind in ("additive", "relative")
        for level in (1e-2, 1e-4)
        for is_frozen in (False, True)
    ),
    Roughness("digits", 4),
    Roughness("digits", 7),
]
