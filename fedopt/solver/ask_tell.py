"""Minimisation as ask and tell, whatever the method."""

import math
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from fedopt.solver.choosing import choose_method
from fedopt.solver.full.covariance import Guess
from fedopt.solver.full.run import FullRun
from fedopt.solver.interface import Status, status_fields
from fedopt.solver.options import Options
from fedopt.solver.parts.driver import Driver, Round
from fedopt.solver.parts.method import Method
from fedopt.solver.parts.threads import one_blas_thread
from fedopt.solver.parts.verdict import Verdict
from fedopt.support.arrays import Floats, Indices, Mask

# A value this large stands for infinity: above, a failed point; below, no minimum.
HUGE = 1e200

MESSAGES = {
    Status.RUNNING: "The run has not ended.",
    Status.CONVERGED: "Converged: the trust region shrank to rhoend.",
    Status.MAXFEV: "Stopped before converging: maxfev evaluations are spent. Raise maxfev.",
    Status.CALLBACK: "Stopped before converging: the callback raised StopIteration.",
    Status.NO_FINITE_VALUE: (
        "Failed: the objective was NaN, infinite or too large (1e200; in a federation, 1e34) at "
        "every point tried. Start where it has a finite value."
    ),
    Status.UNBOUNDED: "Stopped: the objective seems to be unbounded below. Give bounds.",
    Status.STALLED: (
        "Stalled: x may not be a minimum. The objective fails just beyond x (give bounds), "
        "or the variables are too badly scaled for these options (give scale)."
    ),
}


class Minimiser(Driver[Status]):
    """Drives any method for a minimum: it holds it to maxfev, and keeps the best point."""

    def __init__(self, options: Options, method: Method) -> None:
        self._options, self._run = options, method
        self._x, self._fun = self._options.x0[self._options.free], math.nan
        self._last_values: Floats = np.zeros(0)
        self._last_points = self._x[None][:0]
        self._values_are_steady: bool | None = None
        super().__init__(self._run.rounds(), self._options.x0, self._options.free)

    @property
    def radius(self) -> float:
        """How far the next step can move any one variable."""
        return self._run.radius

    def result(self) -> OptimizeResult:
        """The best point so far. `fun` is NaN unless repeated points kept their values."""
        status = Status.RUNNING if self._outcome is None else self._outcome
        message, accuracy = MESSAGES.get(status), np.where(self._options.free, math.nan, 0.0)
        if verdict := verdict_of(self):
            message = verdict.message(np.flatnonzero(self._options.free))
            accuracy[self._options.free] = verdict.accuracy
        return OptimizeResult(
            x=self._in_full(self._x),
            fun=self._fun if self._values_are_steady else math.nan,
            **status_fields(status, message),
            accuracy=accuracy,
            nfev=self._nfev,
            rounds=self._rounds,
            nit=self._run.iterations,
        )

    def _take(self, told: Floats) -> None:
        sizes = np.abs(told)
        if not sizes[sizes.argmax()] <= HUGE:
            told[(told > HUGE) | (told == -np.inf)] = np.nan
        self._record(told)
        if self._fun < -HUGE:
            self._outcome = Status.UNBOUNDED
        elif self._is_cut_short:
            self._outcome = Status.MAXFEV
        else:
            with one_blas_thread, np.errstate(all="ignore"):
                self._advance(told)
        if self.done and self._run.answer is not None:
            self._keep(self._run.answer)
        if self.done and math.isnan(self._fun):
            self._outcome = Status.NO_FINITE_VALUE

    def _keep(self, answer: Floats) -> None:
        """The method's own choice among the last round's points, which rounding may not favour."""
        rows = (self._last_points == answer).all(axis=1)
        for value in self._last_values[rows]:
            self._x, self._fun = answer, self._fun if math.isnan(value) else float(value)

    def _pose(self, wanted: Round) -> None:
        affordable = len(wanted.repeated) + self._options.maxfev - self._nfev
        self._is_cut_short = len(wanted.points) > affordable
        self._round = wanted
        if self._is_cut_short:
            self._round = Round(wanted.points[:affordable], wanted.repeated)
            if self._nfev == self._options.maxfev:
                self._outcome = Status.MAXFEV

    def _record(self, told: Floats) -> None:
        repeated = self._round.repeated
        if self._values_are_steady is not False and len(repeated):
            self._values_are_steady = told[: len(repeated)].tobytes() == (
                self._last_values[repeated].tobytes()
            )
        self._last_points, self._last_values = self._round.points, told
        best = told.argmin()
        if math.isnan(told[best]):
            if np.isnan(told).all():
                return
            best = np.nanargmin(told)
        self._x, self._fun = self._round.points[best], float(told[best])


class DFOp(Minimiser):
    """Minimises a function whose values may be transformed differently in every round.

        solver = DFOp(x0)
        while not solver.done:
            solver.tell([objective(x) for x in solver.ask()])
        solver.result()

    Args:
        x0: The start. It is moved inside the bounds, and is the first point asked for.
        bounds: `scipy.optimize.Bounds`, or a (lower, upper) pair for each variable, with None
            for no bound. No point outside them is ever asked for.
        rhobeg: The length of the first steps, in units of `scale`. With neither given, each
            variable's first step follows its size in x0.
        rhoend: The length of the last steps, in units of `scale`: about the accuracy of x.
        maxfev: The most distinct points to ask for. The default is 500 for each variable.
        npt: A fixed size for the interpolation set. By default it starts at 2n+1 and grows.
        batch: The most new points in a round, after the first. "full" puts a whole stencil in
            each, for as few rounds as Newton's method takes.
        ftol: Ends the run when what is left to gain is this share of what it has gained.
        scale: The size of each variable, or one size for all.
        plain: Runs the paper's algorithm, which learns no scaling and keeps 2n+1 points.
    """

    def __init__(
        self,
        x0: Any,
        *,
        bounds: Any = None,
        rhobeg: float | None = None,
        rhoend: float | None = None,
        maxfev: int | None = None,
        npt: int | None = None,
        batch: int | str = 1,
        scale: Any = None,
        plain: bool = False,
        ftol: float | None = None,
    ) -> None:
        chosen = choose_method(
            x0,
            None,
            bounds=bounds,
            rhobeg=rhobeg,
            rhoend=rhoend,
            maxfev=maxfev,
            npt=npt,
            batch=batch,
            scale=scale,
            plain=plain,
            ftol=ftol,
        )
        super().__init__(*chosen)


def verdict_of(solver: Minimiser) -> Verdict | None:
    """What the check found, if that ended the run. It covers the free variables only."""
    verdict = solver._run.verdict
    return verdict if verdict is not None and verdict.status is solver._outcome else None


def guess_of(solver: Minimiser) -> Guess | None:
    return solver._run.guess if isinstance(solver._run, FullRun) else None


def free_variables(solver: Minimiser) -> Mask:
    return solver._options.free


def told_at_best(solver: Minimiser) -> float:
    """The value at `result().x`, as the last round that had one gave it."""
    return solver._fun


def repeated_rows(solver: Minimiser) -> Indices:
    """The rows of the last round with which the present round begins."""
    return solver._round.repeated
