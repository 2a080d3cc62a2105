"""A model's fit from exact answers. The null model is fitted in the same rounds."""

import math

import numpy as np
from scipy.optimize import OptimizeResult

from fedopt.coordinator.model.conclusions import Totals, concluded, constant_outcome
from fedopt.solver.ask_tell import MESSAGES
from fedopt.solver.interface import Solver, Status
from fedopt.solver.parts.driver import Driver, Round, Rounds, key_of
from fedopt.solver.regression import LEVELS
from fedopt.solver.regression.bowl import Scale
from fedopt.solver.regression.newton import Newton
from fedopt.study.model import limits
from fedopt.study.model.definition import Model
from fedopt.support.arrays import Floats
from fedopt.support.limits import MAX_POINTS_PER_ROUND

# Short of the parties' limit, so that rounding cannot take a point past it.
_MOST_REACH = 0.99
_TOO_FAR = (
    "Stopped: {} takes the predictor to the edge of what parties allow within the declared "
    "ranges. It may separate the outcomes, alone or with other terms."
)
_TOO_WIDE = "Or a range is far wider than its column: narrow it, or give it none."
_TOO_LONG = (
    "Stopped: the fit needs more rounds than parties give a model. Look for terms that together "
    "separate the outcomes."
)


class ExactFit(Driver[str]):
    """Its outcome is why the fit was given up, if it was.

    Without a `general` solver it takes Newton's steps, and heeds the parties' guard. If `tested`,
    the result has a likelihood ratio.
    """

    def __init__(
        self, model: Model, general: Solver | None, totals: Totals, tested: bool, maxfev: float
    ) -> None:
        self._model, self._totals, self._maxfev = model, totals, maxfev
        self._is_limited, self._is_tested = general is None, tested
        self._to_full = np.eye(len(model.coefficients))[model.null]
        self._general = general
        self._start_at(np.zeros(len(model.coefficients)))
        self._told: dict[bytes, float] = {}
        self._gain = math.nan
        super().__init__(self._run())

    @property
    def radius(self) -> float:
        return self._full.radius

    def result(self) -> OptimizeResult:
        ending = self._outcome if self.done else None
        return concluded(
            self._model, self._full.result(), self._totals, self._null_x(), self._gain, ending
        )

    def _start_at(self, x: Floats) -> None:
        def newton(to_full: Floats) -> Solver:
            return Newton(
                to_full @ x,
                to_full @ self._model.coefficient_sizes,
                to_full @ self._model.is_sized > 0,
                lambda own: self._scale_at(own @ to_full),
                lambda own: limits.reach(self._model, own @ to_full),
                quadratic=self._model.regression.loss == "least-squares",
            )

        self._full = self._general or newton(np.eye(len(x)))
        self._null = newton(self._to_full) if self._is_tested and self._model.null else None

    def _find_the_level(self) -> Rounds[None]:
        """A rate may be anything, and at a wrong one the curvature says nothing."""
        features = self._model.imagined_features
        constant = np.linalg.lstsq(features.T, np.ones(features.shape[1]), rcond=None)[0].round(6)
        if constant.any() and np.allclose(constant @ features, 1):
            points = np.outer(LEVELS, constant)
            values = yield from self._ask(points)
            self._start_at(points[np.nan_to_num(values, nan=np.inf).argmin()])

    def _scale_at(self, x: Floats) -> Scale:
        totals = self._totals(x)
        if "squares" in totals:
            # A perfect fit leaves only rounding, which is a share of the outcome itself.
            squares = max(totals["squares"], 1e-18 * self._totals(0 * x)["squares"], 1e-200)
            return Scale(1e-15 * squares, squares / totals["rows"], math.inf)
        weight = totals.get("weights", totals["rows"]) / totals["rows"]
        rounding = 1e-15 * weight * (totals["rows"] + 10 * totals["events"])
        return Scale(rounding, weight, weight * max(totals["events"] / totals["rows"], 1))

    def _run(self) -> Rounds[str]:
        loss, has_offset = self._model.regression.loss, "offset" in self._model.roles
        if self._is_tested and (loss == "poisson" or (loss == "logistic" and has_offset)):
            yield from self._find_the_level()
        full, null = self._full, self._null
        while not full.done or (null and not null.done):
            own = self._x()[None] if full.done else full.ask()
            others = null.ask() @ self._to_full if null and not null.done else self._null_x()[None]
            if problem := self._beyond_the_limits(len(own) + len(others)):
                return problem
            values = yield from self._ask(np.vstack([own, others]) if self._is_tested else own)
            if problem := constant_outcome(self._model, self._totals(own[0])):
                return problem
            if null and not null.done:
                null.tell(values[len(own) :])
            if not full.done:
                full.tell(values[: len(own)])
        ends = np.array([self._null_x(), self._x()])
        if self._is_limited and not _has_settled(full):
            return self._too_far()
        if self._is_tested and _has_settled(full) and (null is None or _has_settled(null)):
            if not all(key_of(end) in self._told for end in ends):
                yield from self._ask(ends)
            self._gain = self._told[key_of(ends[0])] - self._told[key_of(ends[1])]
        return ""

    def _beyond_the_limits(self, points: int) -> str:
        if self._nfev + points > self._maxfev:
            return MESSAGES[Status.MAXFEV]
        if self._is_limited and self._rounds + 1 >= limits.most_rounds(self._model):
            return self._too_far() or _TOO_LONG
        return ""

    def _too_far(self) -> str:
        """Names the term that moves the predictor most within the ranges, if the fit is far out."""
        x = self._x()
        if limits.reach(self._model, x[None])[0] < 0.8:
            return ""
        moves = np.abs(x) * self._model.imagined_features.std(axis=1)
        problem = _TOO_FAR.format(self._model.coefficients[moves.argmax()].name)
        return f"{problem} {_TOO_WIDE}" if self._model.ranges else problem

    def _ask(self, points: Floats) -> Rounds[Floats]:
        """A point that parties would refuse fails. Too many go in parts, which share the first."""
        is_near = limits.reach(self._model, points) * self._is_limited <= _MOST_REACH
        distinct = np.array(list({key_of(point): point for point in points[is_near]}.values()))
        self._told, room = {}, MAX_POINTS_PER_ROUND - 1
        for start in range(1, max(len(distinct), 2), room) if len(distinct) else ():
            part = np.vstack([distinct[0], distinct[start : start + room]])
            values = yield Round(part)
            if start > 1:
                values = values - values[0] + self._told[key_of(part[0])]
            self._told.update(zip(map(key_of, part), values.tolist(), strict=True))
        return np.array([self._told.get(key_of(point), math.nan) for point in points])

    def _x(self) -> Floats:
        return np.array(self._full.result().x, dtype=float)

    def _null_x(self) -> Floats:
        own = self._null.result().x if self._null else np.zeros(len(self._to_full))
        return np.array(own @ self._to_full)


def _has_settled(solver: Solver) -> bool:
    """Whether its loss is as low as it gets, even if a coefficient has no finite best value."""
    result = solver.result()
    return bool(result.success or result.get("runs_off"))
