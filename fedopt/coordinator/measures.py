"""What a run measures at each point besides the cost, and how the solver is told of it."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint

from fedopt.coordinator.sums import point_digest
from fedopt.errors import ObjectiveError
from fedopt.objectives.evaluation import Evaluator
from fedopt.objectives.outages import Outages
from fedopt.protocol.extras import is_equality
from fedopt.protocol.rows import as_points, to_bytes
from fedopt.solver.arguments import read_numbers
from fedopt.solver.full.pattern import Pattern
from fedopt.solver.parts.constraints import Constraints, Readings
from fedopt.solver.public_constraints import PublicConstraints, Total
from fedopt.study.terms import Constraint, Kind, Study
from fedopt.support.arrays import Floats


class Measures:
    """A round's *table* has a row of costs, then the totals, the levels and the own constraints.

    Without any of those it is just the costs. The journal keeps it, so a replay measures nothing.
    `start` is the study's, moved inside the linear constraints. The constraints' functions are
    known to have had values at `worked`.
    """

    def __init__(self, study: Study, worked: Floats | None = None) -> None:
        self._names = study.totals
        self._limited = [self._names.index(each.total) for each in study.constraints if each.total]
        self._public: PublicConstraints | None = None
        self.start, self.constraints = study.start, Constraints.none(len(study.variables))
        if study.constraints and study.kind != Kind.GAME:
            bounds = [(variable.lower, variable.upper) for variable in study.variables]
            forms = [_form(each, worked) for each in study.constraints]
            self._public = PublicConstraints(forms, study.start, bounds)
            self.start, self.constraints = self._public.start, self._public.constraints
        self.pattern = Pattern.of(len(study.variables), [*map(study.used_by, study.roster)])
        self._totals: dict[bytes, list[float]] = {}
        self._units = np.zeros(0)
        self.tags: tuple[bytes, ...] = ()

    def table(
        self, rows: Sequence[bytes], costs: Floats, totals: list[Floats], own: list[Floats]
    ) -> Floats:
        """`totals` is empty in a run that may not ask for them."""
        if not (self._names or own or len(self.constraints.level_lower)):
            return costs
        sums = np.array(totals) if totals else np.full((len(self._names), len(rows)), np.nan)
        levels = np.zeros((0, len(rows)))
        if self._public:
            levels = self._public.levels(as_points(rows), sums[self._limited])
        return np.vstack([costs, sums, levels, *own])

    def accept(
        self, rows: Sequence[bytes], table: Floats, tags: tuple[bytes, ...]
    ) -> Floats | Readings:
        """Takes note of a round, and returns what the solver is told."""
        self.tags, count = tags, len(self.constraints.level_lower)
        if not (self._names or tags or count):
            return table
        costs, totals, levels, own = np.split(table, np.cumsum([1, len(self._names), count]))
        if self._names:
            self._totals.update(zip(map(point_digest, rows), totals.T.tolist(), strict=True))
        if not (tags or count):
            return np.array(costs[0])
        own, is_equal = self._in_units(own), np.array([*map(is_equality, tags)], dtype=bool)
        return Readings(np.array(costs[0]), np.array(levels), own[is_equal], own[~is_equal])

    def totals_at(self, x: Floats) -> dict[str, float]:
        """NaN at a point that has not been answered."""
        found = self._totals.get(point_digest(to_bytes(x + 0.0)), [math.nan] * len(self._names))
        return dict(zip(self._names, found, strict=True))

    def empty_totals(self) -> list[str]:
        """Those with a limit that have been 0 at every point, as if no party knew their names."""
        seen = np.nan_to_num(
            np.reshape([*self._totals.values()], (len(self._totals), len(self._names)))
        )
        return [self._names[at] for at in dict.fromkeys(self._limited) if not seen[:, at].any()]

    def _in_units(self, own: Floats) -> Floats:
        """A party's scale may be anything. A row's unit is its size when it first has one."""
        own = np.where(np.isfinite(own), own, np.nan)
        units = np.concatenate([self._units, np.zeros(len(own) - len(self._units))])
        self._units = np.where(units > 0, units, np.abs(np.nan_to_num(own)).max(axis=1))
        return own / np.where(self._units > 0, self._units, 1.0)[:, None]


def _form(constraint: Constraint, worked: Floats | None) -> Any:
    coefficients, lower, upper, keep_feasible, function, total = constraint
    if total:
        return Total(lower, upper)
    if function:
        outages = Outages(Evaluator(function), _has_nan, name="a constraint", worked=worked)
        return NonlinearConstraint(partial(_call, outages), lower, upper)
    return LinearConstraint(np.array(coefficients), lower, upper, keep_feasible)


def _call(outages: Outages, x: Floats) -> Any:
    try:
        [(_, returned)] = outages.evaluate([x])
    except ObjectiveError as error:
        raise ObjectiveError(f"a constraint's function: {error}") from error.__cause__
    return returned


def _has_nan(returned: Any) -> bool:
    return bool(np.isnan(read_numbers("What a constraint's function returns", returned)).any())
