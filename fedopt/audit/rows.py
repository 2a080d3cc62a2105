"""Lets a coordinator that picks its points run a simulation, and counts the rows it read."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from fedopt.audit.kinks import RowReader
from fedopt.audit.scores import true_cost
from fedopt.errors import ObjectiveError, RefusalError
from fedopt.party.consent import answering_region
from fedopt.party.definition import Party
from fedopt.party.quota import most_points
from fedopt.simulation.local import run_locally
from fedopt.solver.interface import Status
from fedopt.solver.parts.region import Region
from fedopt.study.model import limits
from fedopt.study.terms import Study
from fedopt.support.arrays import Floats
from fedopt.support.limits import MAX_POINTS_PER_ROUND

_MOST_POINTS = 6000
_FAR = 1e15
# If parties refuse a reach or fail there, it tries the next, in rounds no wider than a stencil.
_REACHES = (_FAR, 300.0, 10.0, 1.0)
# A guess counts if it points within about this angle of a row.
_ANGLE = 1e-5
_TRIALS = 3


def read_rows(study: Study, parties: Sequence[Party], seed: int | None = None) -> dict[str, Any]:
    """The objectives are called here only to check the guesses."""
    # A coordinator knows f, and one stage of a sweep shows as much as another.
    study = dataclasses.replace(study, public=None, weights=study.weights[:1])
    size = len(study.variables)
    caps = [party.policy.max_points or math.inf for party in parties if party.policy]
    points = int(min(most_points(study) / 2, _MOST_POINTS, *caps))
    stencil = max((size + 1) * (size + 2) // 2, 11)
    for reach in _REACHES:
        width = min(math.inf if reach == _FAR else stencil, MAX_POINTS_PER_ROUND)
        if study.model and limits.apply_to(study):  # It knows what the parties allow.
            width = min(limits.widest_round(study.model), MAX_POINTS_PER_ROUND)
        reader = RowReader(study.start, _answered_box(study, parties), reach, points, int(width))
        asked: set[bytes] = set()
        with contextlib.suppress(RefusalError, ObjectiveError):
            result = run_locally(
                study,
                parties,
                seed=seed,
                solver=reader,
                observer=lambda some, *_, asked=asked: asked.update(map(np.ndarray.tobytes, some)),
            )
            if result.status != Status.BUDGET_SPENT and not reader.has_failed:
                break
        if reader.rows:
            break
    costs = {party.name: true_cost(study, party) for party in parties}
    counts = _count_true(np.reshape(reader.rows, (-1, size)), costs)
    return {"read": sum(counts.values()), "points": len(asked), "parties": counts}


def describe_rows(found: Mapping[str, Any]) -> str:
    played = f"A coordinator that picked {found['points']} points of its own"
    if not found["read"]:
        return f"{played} read no row of anyone's data. It knows one method, for hinge-like losses."
    whose = ", ".join(f"{count} of {name}'s" for name, count in found["parties"].items() if count)
    return (
        f"{played} read the predictors of at least {found['read']} single rows: {whose}. "
        "Masks and value-epsilon do not stop this. Gaussian privacy does."
    )


def _answered_box(study: Study, parties: Sequence[Party]) -> Region:
    lower, upper = np.transpose([(each.lower, each.upper) for each in study.variables])
    for party in parties:
        own, used = answering_region(study, party), study.used_by(party.name)
        lower[used], upper[used] = np.fmax(lower[used], own.lower), np.fmin(upper[used], own.upper)
    return Region.of_box(lower.astype(float), upper.astype(float))


def _count_true(rows: Floats, costs: Mapping[str, Callable[[Floats], float]]) -> dict[str, int]:
    counts = dict.fromkeys(costs, 0)
    rows = rows[np.isfinite(rows).all(axis=1) & rows.any(axis=1)]
    if not len(rows):
        return counts
    sizes = np.sqrt(np.mean(rows**2, axis=0))
    units = np.where(sizes > 1e-9 * sizes.max(), sizes, sizes.max())
    for row in rows / units:
        normal = row / np.linalg.norm(row)
        for name, cost in costs.items():
            if _has_kink(cost, normal, _FAR / units):
                counts[name] += 1
                break
    return counts


def _has_kink(cost: Callable[[Floats], float], normal: Floats, reach: Floats) -> bool:
    """A record's loss has its kink all over the plane normal to its row; a wrong guess, nowhere."""
    places = np.random.default_rng(1).normal(size=(_TRIALS, len(normal)))
    hits = 0
    for place in places - np.outer(places @ normal, normal):
        try:
            values = [cost(reach * (place + step * _ANGLE * normal)) for step in (-2, -1, 0, 1, 2)]
        except ObjectiveError:
            return False
        inner, outer = (values[2 - k] + values[2 + k] - 2 * values[2] for k in (1, 2))
        # Twice the step shows twice a kink's bend, and four times a smooth one's.
        hits += inner > 1e-13 * abs(values[2]) and abs(outer / inner - 2) < 0.5
    return 2 * hits > _TRIALS
