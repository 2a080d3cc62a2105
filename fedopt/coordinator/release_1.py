"""Works out a run's progress from a journal of release 1, which did not record it."""

import math
from collections.abc import Iterable
from itertools import pairwise
from typing import Any

import numpy as np

from fedopt.coordinator.journal import Journal, Progress, no_progress
from fedopt.protocol.rows import from_bytes
from fedopt.solver.options import default_maxfev, read_options
from fedopt.study.terms import Kind, Study
from fedopt.support.arrays import Floats


def inferred_progress(
    journal: Journal, study: Study, rounds: Iterable[tuple[object, list[bytes], Floats]]
) -> Progress:
    has_stages = study.kind in (Kind.PARETO, Kind.BARGAIN)
    maxfev = journal.facts.terms.get("solver.maxfev") or default_maxfev(len(study.variables))
    spent, front = [0], []
    last_rows: list[bytes] = []
    best, radii = b"", [math.nan, math.nan, *journal.radii()]
    # A stage in doubt goes on from its answer, and so do all after it. A plain one may stall.
    is_sure = not study.options.get("plain")
    for (_, rows, table), (earlier, radius) in zip(rounds, pairwise(radii), strict=False):
        if has_stages and _begins_stage(study, rows, last_rows, radius):
            is_spent = spent[-1] + 1 >= maxfev
            is_sure = is_sure and (is_spent or earlier < radius / 10)
            front.append((from_bytes(best).tolist(), is_sure and not is_spent))
            spent.append(0)
        spent[-1] += len(set(rows).difference(last_rows))
        if has_stages:
            best = rows[int(np.argmin(np.nan_to_num(table, nan=np.inf)))]
        last_rows = rows
    if study.kind != Kind.PARETO:
        return {**no_progress(), "spent": spent[-1:]}
    return {**no_progress(), "spent": spent, "front": [*front, (journal.facts.best, False)]}


def _begins_stage(study: Study, rows: list[bytes], last_rows: list[bytes], radius: float) -> bool:
    """A new solver keeps no point but its start, and its radius is its longest first step."""
    if len(set(rows) & set(last_rows)) > 1 or not last_rows:
        return False
    sizing: dict[str, Any] = {name: study.options.get(name) for name in ("rhobeg", "scale")}
    bounds = [(variable.lower, variable.upper) for variable in study.variables]
    plain = study.options.get("plain", False)
    options = read_options(from_bytes(rows[0]), bounds=bounds, plain=plain, **sizing)
    return math.isclose(radius, options.first_steps.max(initial=0.0))
