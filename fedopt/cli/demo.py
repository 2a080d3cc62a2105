"""`fedopt demo`: three plant owners meet a demand at least cost, and show only the total.

The data are Wood and Wollenberg's three-unit dispatch problem.
"""

import itertools
import logging
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from fedopt.cli.terminal import Outcome
from fedopt.coordinator.sums import read_sum
from fedopt.party.budget import describe_budget
from fedopt.party.definition import Party
from fedopt.privacy import ring
from fedopt.simulation.local import run_locally
from fedopt.study.terms import Study, Variable
from fedopt.support.arrays import Floats
from fedopt.support.columns import table

log = logging.getLogger("fedopt")

DEMAND = 850.0
PUBLISHED_COST = 8194.356121

_LEARNT = """\
Learnt: the total cost at each point, less a constant. Each plant costs a + bP + cP^2 at an output P
that everyone sees, so the total gives away how the plants' b compare, and each one's c:"""
_NOT_LEARNT = """\
Not learnt: any one plant's answers, or its fixed cost a. Masks hide a party only as far as the
sum cannot be taken apart."""


class Plant(NamedTuple):
    """At an output P, in MW, it costs a + bP + cP² an hour."""

    place: int
    a: float
    b: float
    c: float
    least: float
    most: float
    published: float

    def cost(self, x: Floats) -> float:
        output = outputs(x)[self.place]
        if not self.least <= output <= self.most:
            return math.nan
        return self.a + self.b * output + self.c * output**2


PLANTS = {
    "plant 1": Plant(0, 561, 7.92, 0.001562, 150, 600, published=393.169837),
    "plant 2": Plant(1, 310, 7.85, 0.00194, 100, 400, published=334.603755),
    "plant 3": Plant(2, 78, 7.97, 0.00482, 50, 200, published=122.226408),
}


def outputs(x: Floats) -> list[float]:
    """The solver sets plants 2 and 3, and plant 1 supplies the rest."""
    return [DEMAND - float(x.sum()), *x.tolist()]


def demo() -> Outcome:
    log.info("Three owners must supply %g MW at least total cost. Each is a process.", DEMAND)
    study = Study(
        name="economic dispatch",
        variables=tuple(
            Variable(name, (plant.least + plant.most) / 2, plant.least, plant.most)
            for name, plant in list(PLANTS.items())[1:]
        ),
        roster=dict.fromkeys(PLANTS, b""),
    )
    transcript: list[tuple[Floats, Mapping[str, bytes]]] = []
    round_numbers = itertools.count(1)

    def show_progress(x: Floats) -> None:
        if (number := next(round_numbers)) < 4 or number % 4 == 0:
            log.info("round %2d: %s MW", number, "  ".join(f"{p:10.6f}" for p in outputs(x)))

    result = run_locally(
        study,
        [Party(name, plant.cost) for name, plant in PLANTS.items()],
        callback=show_progress,
        observer=lambda points, _public, answers, _stage: transcript.append((points, answers)),
    )
    found = dict(zip(PLANTS, outputs(result.x), strict=True))
    cost = sum(plant.cost(result.x) for plant in PLANTS.values())
    rows = [
        (name, f"{found[name]:.6f}", plant.published, describe_budget(result.budgets[name]))
        for name, plant in PLANTS.items()
    ]
    learnt = _curvatures(transcript)
    curvatures = [(name, f"{learnt[name]:.9f}", plant.c) for name, plant in PLANTS.items()]
    lines = [
        f"\n{result.message} {result.nfev} points in {result.rounds} rounds.\n",
        table([("", "found (MW)", "published", "budget"), *rows]),
        f"\nTotal cost: {cost:.6f} an hour (published: {PUBLISHED_COST}).",
        "\nWhat the coordinator saw of the first round's first three points:",
        table(_first_round(transcript[0][1])),
        f"\n{_LEARNT}",
        table([("", "c, worked out", "true"), *curvatures]),
        _NOT_LEARNT,
        f"\n{result.protection}",
    ]
    return Outcome(
        "\n".join(lines), {**result, "megawatts": found, "cost": cost, "learnt_c": learnt}
    )


def _first_round(answers: Mapping[str, bytes]) -> list[tuple[Any, ...]]:
    def glimpse(lanes: bytes, point: int) -> str:
        return lanes[point * ring.LANE_BYTES :][:6].hex() + "..."

    rows = [(name, *(glimpse(answers[name], point) for point in range(3))) for name in PLANTS]
    return [*rows, ("sum, less its least", *(f"{value:.4f}" for value in _total(answers)[:3]))]


def _curvatures(transcript: Sequence[tuple[Floats, Mapping[str, bytes]]]) -> dict[str, float]:
    """Each plant's c, fitted to nothing but what the coordinator saw."""
    blocks = []
    for points, answers in transcript:
        powers = np.array([outputs(point) for point in points])
        block = np.column_stack([powers**2, powers, _total(answers)])
        block = block[np.isfinite(block[:, -1])]
        blocks.append(block[1:] - block[:1])  # Each round has a shift of its own.
    rows = np.vstack(blocks)
    fitted = np.linalg.lstsq(rows[:, :-1], rows[:, -1], rcond=1e-10)[0]
    return {name: float(fitted[plant.place]) for name, plant in PLANTS.items()}


def _total(answers: Mapping[str, bytes]) -> Floats:
    read = read_sum(list(answers.values()), [])
    assert read is not None
    return read.told
