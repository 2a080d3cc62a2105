"""A model's fit from exact answers. The null model is fitted in the same rounds."""

import math
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np
from scipy.optimize import OptimizeResult
from scipy.special import chdtrc

from fedopt.coordinator.model.table import coefficient_table
from fedopt.solver.interface import Solver, Status
from fedopt.solver.parts.driver import Driver, Round, Rounds, key_of
from fedopt.study.model import limits
from fedopt.study.model.definition import Model
from fedopt.support.arrays import Floats

Totals: TypeAlias = Callable[[Floats], Mapping[str, float]]

# Short of the parties' limit, so that rounding cannot take a point past it.
_MOST_REACH = 0.99
_TOO_FAR = (
    "Stopped: the fit runs to the edge of what the declared ranges allow. A term separates the "
    "outcomes, or a range is far wider than its column."
)
_TOO_LONG = (
    "Stopped: the fit needs more rounds than parties give a model. Look for a term that separates "
    "the outcomes, or repeats others."
)


class ExactFit(Driver[str]):
    """Its outcome is why the fit was given up, if it was.

    `solvers(unit)` gives the model's, for predictors of about that size, and the null model's, if
    that is to be `tested` against and has coefficients. A `limited` fit heeds the parties' guard.
    """

    def __init__(
        self,
        model: Model,
        solvers: Callable[[float], tuple[Solver, Solver | None]],
        totals: Totals,
        *,
        tested: bool,
        limited: bool,
    ) -> None:
        self._model, self._solvers, self._totals = model, solvers, totals
        self._full, self._null = solvers(1.0)
        self._is_tested, self._is_limited = tested, limited
        self._to_full = np.eye(len(model.coefficients))[model.null]
        self._told: dict[bytes, float] = {}
        self._was_too_far = False
        self._gain = math.nan
        super().__init__(self._run())

    @property
    def radius(self) -> float:
        return self._full.radius

    def _run(self) -> Rounds[str]:
        origin = np.zeros(len(self._model.coefficients))
        if "squares" in self._totals(origin):  # One point shows the outcome's unit.
            yield from self._ask(origin[None])
            totals = self._totals(origin)
            if totals["squares"] > 0:
                self._full, self._null = self._solvers(
                    self._model.regression.sigma * math.sqrt(totals["squares"] / totals["rows"])
                )
        full, null = self._full, self._null
        while not full.done or (null and not null.done):
            if self._is_limited and self._rounds + 1 >= limits.most_rounds(self._model):
                return _TOO_LONG
            own = self._x()[None] if full.done else full.ask()
            others = self._null_x()[None]
            if null and not null.done:
                others = null.ask() @ self._to_full
            values = yield from self._ask(np.vstack([own, others]) if self._is_tested else own)
            if problem := self._problem_with_the_data(own[0]):
                return problem
            if null and not null.done:
                null.tell(values[len(own) :])
            if not full.done:
                full.tell(values[: len(own)])
        ends = np.array([self._null_x(), self._x()])
        if self._was_too_far and limits.reach(self._model, ends[1:])[0] > 0.8:
            return _TOO_FAR
        if self._is_tested and (null is None or null.result().success):
            if not all(key_of(end) in self._told for end in ends):
                yield from self._ask(ends)
            self._gain = self._told[key_of(ends[0])] - self._told[key_of(ends[1])]
        return ""

    def _ask(self, points: Floats) -> Rounds[Floats]:
        """A point that the parties would refuse counts as failed."""
        is_near = limits.reach(self._model, points) * self._is_limited <= _MOST_REACH
        self._was_too_far |= not is_near.all()
        distinct = {key_of(point): point for point in points[is_near]}
        self._told = {}
        if distinct:
            values = yield Round(np.array(list(distinct.values())))
            self._told = dict(zip(distinct, values.tolist(), strict=True))
        return np.array([self._told.get(key_of(point), math.nan) for point in points])

    def _x(self) -> Floats:
        return np.array(self._full.result().x, dtype=float)

    def _null_x(self) -> Floats:
        own = self._null.result().x if self._null else np.zeros(len(self._to_full))
        return np.array(own @ self._to_full)

    def _problem_with_the_data(self, x: Floats) -> str:
        totals = self._totals(x)
        rows, events = totals.get("rows"), totals.get("events")
        role = self._model.regression.binary_role or "outcome"
        is_constant = events == 0 or (events == rows and self._model.regression.binary_role)
        if events is None or not is_constant or role not in self._model.roles:
            return ""
        return (
            f"Failed: {self._model.roles[role]} is {min(events, 1):.0f} in all {rows:.0f} rows. "
            "Check how the study codes it; `fedopt check` shows each party its own values."
        )

    def result(self) -> OptimizeResult:
        model, result = self._model, OptimizeResult(self._full.result())
        totals = self._totals(result.x)
        counts = {name: _whole(totals[name]) for name in ("rows", "dropped") if name in totals}
        result.update(counts, events=_whole(totals.get("events", math.nan)))
        rank = result.pop("rank", len(result.x))
        variance, degrees = 1.0, None
        if "squares" in totals:
            degrees = totals["rows"] - rank
            variance = totals["squares"] / degrees if degrees > 0 else math.nan
            result.update(
                sigma=model.regression.sigma * math.sqrt(abs(variance)),
                degrees_of_freedom=_whole(degrees),
            )
        if problem := self._outcome or self._problem_with_the_fit(totals, degrees):
            result.update(success=False, status=int(Status.STALLED), message=problem)
            variance = math.nan
        errors = np.full(len(result.x), np.nan)
        if "covariance" in result:
            result.covariance = variance * result.covariance
            errors = result.standard_errors = np.sqrt(np.diag(result.covariance))
        result.table = coefficient_table(model, result.x, errors, degrees)
        if rank > len(model.null) and result.success and math.isfinite(self._gain):
            result.likelihood_ratio = self._likelihood_ratio(totals, rank - len(model.null))
        return result

    def _problem_with_the_fit(self, totals: Mapping[str, float], degrees: float | None) -> str:
        """Least squares has no σ to estimate if its residuals are only rounding."""
        if degrees is None or not self.done:
            return ""
        if degrees <= 0:
            return f"Failed: {totals['rows']:.0f} rows cannot determine this many coefficients."
        about_null, about_zero = (
            self._totals(x)["squares"] for x in (self._null_x(), 0 * self._null_x())
        )
        if about_null <= 1e-24 * about_zero:
            return f"Failed: {self._model.roles['outcome']} is the same in all rows."
        return ""

    def _likelihood_ratio(self, totals: Mapping[str, float], degrees: int) -> dict[str, Any]:
        statistic = 2 * max(self._gain, 0.0)
        if "squares" in totals:
            statistic = totals["rows"] * math.log1p(statistic / max(totals["squares"], 1e-300))
        p = float(chdtrc(degrees, statistic))
        return {"statistic": statistic, "degrees_of_freedom": degrees, "p": p}


def _whole(count: float) -> float | None:
    """A Poisson outcome need not be whole."""
    if not math.isfinite(count):
        return None
    return round(count) if abs(count - round(count)) < 1e-6 else count
