"""Three published design problems, split among parties, with their known optima."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fedopt import Outcome


class Case(NamedTuple):
    """`parties` has each one's objective and variables. A row is (coefficients, lower, upper)."""

    start: list[float]
    bounds: list[tuple[float, float]]
    parties: dict[str, tuple[Callable, list[int]]]
    least: float
    public: Callable | None = None
    rows: tuple = ()
    function: Callable | None = None  # Its values must be at most 0.
    totals: tuple = ()

    def constraints(self):
        from scipy.optimize import LinearConstraint, NonlinearConstraint  # Parties do without.

        linear = [LinearConstraint(*row) for row in self.rows]
        return linear + [NonlinearConstraint(self.function, -np.inf, 0)] * bool(self.function)

    def pooled(self, x):
        """What one party that held everything would return."""
        parts = [objective(x[uses]) for objective, uses in self.parties.values()]
        return Outcome(
            sum(each.cost for each in parts) + (self.public(x) if self.public else 0),
            np.concatenate([each.inequalities for each in parts]),
            np.concatenate([each.equalities for each in parts]),
            {name: sum(each.totals[name] for each in parts) for name, _ in self.totals},
        )


def _plant(a, b, c, e, q):
    return lambda p: Outcome(a + b * p[0] + c * p[0] ** 2, totals={"co2": e * p[0] + q * p[0] ** 2})


plant_1 = _plant(561, 7.92, 0.001562, 0.9, 6e-4)
plant_2 = _plant(310, 7.85, 0.00194, 0.5, 4e-4)
plant_3 = _plant(78, 7.97, 0.00482, 0.2, 2e-4)

# Wood and Wollenberg's three units. The emissions are made up.
DISPATCH = Case(
    start=[300, 200, 100],
    bounds=[(150, 600), (100, 400), (50, 200)],
    parties={"plant_1": (plant_1, [0]), "plant_2": (plant_2, [1]), "plant_3": (plant_3, [2])},
    least=8204.332430,
    rows=(([1, 1, 1], 850, 850),),
    totals=(("co2", 640),),
)


def first_discipline(x):
    z1, z2, w, y1, y2 = x
    a = z1**2 + z2 + w - 0.2 * y2
    return Outcome(w**2 + a, [3.16 - a], [a - y1])


def second_discipline(x):
    z1, z2, y1, y2 = x
    b = np.sqrt(y1) + z1 + z2
    return Outcome(np.exp(-b), [b - 24], [b - y2])


def second_variable(x):
    return x[1]


SELLAR = Case(
    start=[5, 2, 1, 1, 1],
    bounds=[(-10, 10), (0, 10), (0, 10), (0.1, 50), (-10, 50)],
    parties={
        "first_discipline": (first_discipline, [0, 1, 2, 3, 4]),
        "second_discipline": (second_discipline, [0, 1, 3, 4]),
    },
    least=3.18339395,
    public=second_variable,
)


def gears(x):
    b, m, z = x
    cost = 0.7854 * b * m**2 * (3.3333 * z**2 + 14.9334 * z - 43.0934)
    return Outcome(cost, [27 - b * m**2 * z, 397.5 - b * m**2 * z**2])


def _shaft(torque, stress, k):
    def shaft(x):
        b, m, z, length, d = x
        limits = [
            1.93 * length**3 - m * z * d**4,
            np.sqrt((745 * length / (m * z)) ** 2 + torque) - stress * d**3,
            k * d + 1.9 - length,
        ]
        return Outcome(d**2 * (7.4777 * d + 0.7854 * length - 1.508 * b), limits)

    return shaft


shaft_1, shaft_2 = _shaft(16.9e6, 110, 1.5), _shaft(157.5e6, 85, 1.1)


def proportions(x):
    return [x[1] * x[2] - 40, 5 - x[0] / x[1], x[0] / x[1] - 12]


_BOX = [(2.6, 3.6), (0.7, 0.8), (17, 28), (7.3, 8.3), (7.3, 8.3), (2.9, 3.9), (5, 5.5)]
# Golinski's.
SPEED_REDUCER = Case(
    start=np.mean(_BOX, axis=1).tolist(),
    bounds=_BOX,
    parties={
        "gears": (gears, [0, 1, 2]),
        "shaft_1": (shaft_1, [0, 1, 2, 3, 5]),
        "shaft_2": (shaft_2, [0, 1, 2, 4, 6]),
    },
    least=2994.471066,
    function=proportions,
)

CASES = {"dispatch": DISPATCH, "Sellar": SELLAR, "speed reducer": SPEED_REDUCER}


def judged(case, x):
    """The true cost at x, and the worst violation of any constraint, private ones too."""
    x = np.asarray(x)
    whole = case.pooled(x)
    misses = [0.0, *whole.inequalities, *np.abs(whole.equalities)]
    misses += [*case.function(x)] if case.function else []
    misses += [whole.totals[name] - upper for name, upper in case.totals]
    for row, lower, upper in case.rows:
        misses += [lower - x @ row, x @ row - upper]
    return whole.cost, max(misses)
