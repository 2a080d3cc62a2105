"""`fedopt demo`: three plant owners meet a demand at least cost, and show only the total.

The data are Wood and Wollenberg's three-unit dispatch problem.
"""

import itertools
import logging
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from fedopt.cli.terminal import Outcome
from fedopt.coordinator.sums import read_sum
from fedopt.party.budget import describe_budget
from fedopt.party.definition import Party
from fedopt.privacy import ring
from fedopt.simulation.local import run_locally
from fedopt.study.terms import Constraint, Study, Variable
from fedopt.support.arrays import Floats
from fedopt.support.columns import table

log = logging.getLogger("fedopt")

DEMAND = 850.0
PUBLISHED_COST = 8194.356121

_LEARNT = """\
Learnt: the total cost at each point, less a constant. Each plant costs a + bP + cP^2 at an output P
that everyone sees, so the total gives away each plant's b and c:"""
_NOT_LEARNT = """\
Not learnt: any one plant's fixed cost a. Masks hide a party only as far as the sum cannot be
taken apart."""


class Plant(NamedTuple):
    """At an output P, in MW, it costs a + bP + cP² an hour."""

    a: float
    b: float
    c: float
    least: float
    most: float
    published: float

    def cost(self, own: Floats) -> float:
        return float(self.a + self.b * own[0] + self.c * own[0] ** 2)


PLANTS = {
    "plant 1": Plant(561, 7.92, 0.001562, 150, 600, published=393.169837),
    "plant 2": Plant(310, 7.85, 0.00194, 100, 400, published=334.603755),
    "plant 3": Plant(78, 7.97, 0.00482, 50, 200, published=122.226408),
}


def demo() -> Outcome:
    log.info("Three owners must supply %g MW at least total cost. Each is a process.", DEMAND)
    study = Study(
        name="economic dispatch",
        variables=tuple(
            Variable(name, (plant.least + plant.most) / 2, plant.least, plant.most)
            for name, plant in PLANTS.items()
        ),
        roster=dict.fromkeys(PLANTS, b""),
        uses={name: (place,) for place, name in enumerate(PLANTS)},
        constraints=(Constraint((1.0,) * len(PLANTS), DEMAND, DEMAND),),
    )
    transcript: list[tuple[Floats, Mapping[str, bytes]]] = []
    round_numbers = itertools.count(1)

    def show_progress(x: Floats) -> None:
        if (number := next(round_numbers)) < 4 or number % 4 == 0:
            log.info("round %2d: %s MW", number, "  ".join(f"{p:10.6f}" for p in x))

    result = run_locally(
        study,
        [Party(name, plant.cost) for name, plant in PLANTS.items()],
        callback=show_progress,
        observer=lambda points, _public, answers, _stage: transcript.append((points, answers)),
    )
    found = dict(zip(PLANTS, result.x.tolist(), strict=True))
    cost = sum(map(Plant.cost, PLANTS.values(), result.x[:, None]))
    rows = [
        (name, f"{found[name]:.6f}", plant.published, describe_budget(result.budgets[name]))
        for name, plant in PLANTS.items()
    ]
    b, c = _fit_costs(transcript)
    curves = [
        (name, f"{b[name]:.6f}", each.b, f"{c[name]:.9f}", each.c) for name, each in PLANTS.items()
    ]
    lines = [
        f"\n{result.message} {result.nfev} points in {result.rounds} rounds.\n",
        table([("", "found (MW)", "published", "budget"), *rows]),
        f"\nTotal cost: {cost:.6f} an hour (published: {PUBLISHED_COST}).",
        f"The price of the balance: one more MW of demand would cost {-result.prices[0]:.6f}.",
        "\nWhat the coordinator saw of the first round's first three points:",
        table(_first_round(transcript[0][1])),
        f"\n{_LEARNT}",
        table([("", "b, worked out", "true", "c, worked out", "true"), *curves]),
        _NOT_LEARNT,
        f"\n{result.protection}",
    ]
    return Outcome(
        "\n".join(lines), {**result, "megawatts": found, "cost": cost, "learnt_b": b, "learnt_c": c}
    )


def _first_round(answers: Mapping[str, bytes]) -> list[tuple[Any, ...]]:
    def glimpse(lanes: bytes, point: int) -> str:
        return lanes[point * ring.LANE_BYTES :][:6].hex() + "..."

    rows = [(name, *(glimpse(answers[name], point) for point in range(3))) for name in PLANTS]
    return [*rows, ("sum, less its least", *(f"{value:.4f}" for value in _total(answers)[:3]))]


def _fit_costs(transcript: Sequence[tuple[Floats, Mapping[str, bytes]]]) -> list[dict[str, float]]:
    """Each plant's b, and each one's c, fitted to nothing but what the coordinator saw."""
    blocks = []
    for points, answers in transcript:
        block = np.column_stack([points, points**2, _total(answers)])
        blocks.append(block[1:] - block[:1])  # Each round has a shift of its own.
    rows = np.vstack(blocks)
    fitted = np.linalg.lstsq(rows[:, :-1], rows[:, -1], rcond=None)[0]
    return [dict(zip(PLANTS, part, strict=True)) for part in fitted.reshape(2, -1).tolist()]


def _total(answers: Mapping[str, bytes]) -> Floats:
    read = read_sum(list(answers.values()), [])
    assert read is not None
    return read.told
