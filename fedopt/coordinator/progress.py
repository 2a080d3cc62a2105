"""What a run has done and spent, so that a solver that starts afresh takes up only the rest."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import repeat, zip_longest
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from fedopt.coordinator.journal import Progress, Restart, no_progress
from fedopt.solver.interface import Solver, Status
from fedopt.study.terms import Study
from fedopt.support.arrays import Floats

_LEAST_SHARE = 1e-6


def advanced(
    progress: Progress, points: Counter[int], share: float, result: Mapping[str, Any]
) -> Progress:
    """After more `points` in each stage, and a further `share` of a record-level budget."""
    spent = Counter(dict(enumerate(progress["spent"]))) + points
    begun = [
        (row.tolist(), bool(converged))
        for row, converged in zip(result.get("front", ()), result.get("converged", ()), strict=True)
        if np.isfinite(row).all()
    ]
    return Progress(
        spent=[spent[stage] for stage in range(max(spent, default=-1) + 1)],
        front=begun + progress["front"][len(begun) :],
        share=progress["share"] + share,
        posed=0.0,
    )


def share_left(restart: Restart) -> float:
    """The part of the run's record-level budget that is the restarted solver's whole."""
    return max(1 - restart["progress"]["share"], _LEAST_SHARE) if "progress" in restart else 1.0


class Stage(NamedTuple):
    """Where one minimisation takes up. Its `study` has the maxfev that is left."""

    study: Study
    x: Floats | None = None
    has_converged: bool = False


def stages_left(study: Study, restart: Restart) -> Iterator[Stage]:
    """One for each solver that is made, without end."""
    progress = restart.get("progress", no_progress())
    # A bargain's solvers do not come in the order of its stages.
    counts = progress["spent"] if study.weights else progress["spent"][:1]
    for spent, reached in zip_longest(counts, progress["front"]):
        options = dict(study.options)
        if spent and "maxfev" in options:
            options["maxfev"] = max(options["maxfev"] - spent, 0) + 1  # Its start is counted twice.
        stage = Stage(replace(study, options=options))
        yield Stage(stage.study, np.array(reached[0]), reached[1]) if reached else stage
    yield from repeat(Stage(study))


class Converged(Solver):
    """A stage of a sweep that had ended before the restart."""

    def __init__(self, x: Floats) -> None:
        self._x = x

    @property
    def done(self) -> bool:
        return True

    def ask(self) -> Floats:
        raise AssertionError("it has ended")

    def tell(self, values: Any) -> None:
        raise AssertionError("it has ended")

    def result(self) -> OptimizeResult:
        status, message = int(Status.CONVERGED), "Converged before the run was resumed."
        return OptimizeResult(
            x=self._x, fun=math.nan, success=True, status=status, message=message, nfev=0, rounds=0
        )
