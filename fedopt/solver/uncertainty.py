"""Standard errors from the curvature of a negative log-likelihood at its minimum."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import qr

from fedopt.solver.ask_tell import Minimiser, free_variables, guess_of, verdict_of
from fedopt.solver.full.covariance import Guess, Probe, UnavailableError
from fedopt.solver.full.pattern import Pattern
from fedopt.solver.interface import Solver, Status
from fedopt.solver.parts.driver import Driver, Rounds, rounds_of
from fedopt.solver.parts.region import Region
from fedopt.solver.parts.threads import one_blas_thread
from fedopt.solver.parts.verdict import Reason
from fedopt.support.arrays import Floats, Mask

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

_STOPPED = "No standard errors: the run stopped before they were measured."


class WithStandardErrors(Driver[str]):
    """A solver that, once `solver` has converged, measures the Hessian of the summed loss.

    Every round must have scale 1: additive noise is fine, multiplicative noise is not.
    """

    def __init__(
        self,
        solver: Solver,
        lower: ArrayLike,
        upper: ArrayLike,
        pattern: Pattern | None = None,
    ) -> None:
        self._solver = solver
        self._box = box = Region.of_box(np.asarray(lower, float), np.asarray(upper, float))
        self._pattern = pattern or Pattern.of(len(box.lower))
        self._covariance = np.full((len(box.lower),) * 2, np.nan)
        self._undetermined, self._runs_off = np.zeros((2, len(box.lower)), dtype=bool)
        self._rank = len(box.lower)
        super().__init__(self._run())

    @property
    def radius(self) -> float:
        return self._solver.radius

    def result(self) -> OptimizeResult:
        inner = self._solver.result()
        remark = _STOPPED if self._outcome is None else self._outcome
        return type(inner)(
            inner,
            message=f"{inner.message.rstrip('.')}. {remark}".strip(),
            nfev=inner.nfev + self._nfev,
            rounds=self._rounds,
            covariance=self._covariance.copy(),
            standard_errors=np.sqrt(np.diag(self._covariance)),
            undetermined=np.flatnonzero(self._undetermined).tolist(),
            runs_off=np.flatnonzero(self._runs_off).tolist(),
            rank=self._rank,
        )

    def _take(self, told: Floats) -> None:
        with one_blas_thread, np.errstate(all="ignore"):
            self._advance(np.where(np.isfinite(told) | (not self._solver.done), told, np.nan))

    def _run(self) -> Rounds[str]:
        """Returns a remark on the standard errors."""
        yield from rounds_of(self._solver)
        result, free, verdict = self._solver.result(), self._box.lower < self._box.upper, None
        guess = None
        if isinstance(self._solver, Minimiser):
            guess = guess_of(self._solver)
            free, verdict = free_variables(self._solver), verdict_of(self._solver)
        self._x0, moving = np.array(result.x, dtype=float), free.copy()
        self._rank = int(free.sum())
        if verdict and verdict.reason is Reason.RUNS_OFF:
            # One variable is held for each such direction. That changes nothing for the others.
            shares = np.abs(verdict.flat) / np.maximum(np.abs(verdict.x), 1.0)
            self._runs_off[free] = (shares > 0.02 * shares.max(axis=1, keepdims=True)).any(axis=0)
            held = qr(np.copysign(shares, verdict.flat), pivoting=True)[2][: len(shares)]
            moving[np.flatnonzero(free)[held]] = False
        elif result.status != Status.CONVERGED:
            return _STOPPED
        guess = guess and guess.among(moving[free])
        try:
            on_bound = yield from self._measure(self._x0, moving, guess)
        except UnavailableError as reason:
            return f"No standard errors: {reason}."
        reasons = {
            "on a bound, and held there for the rest": on_bound,
            "no finite value fits best": self._runs_off,
            "the data do not determine every variable. Look for one that has no effect or repeats "
            "others": self._undetermined,
        }
        for lacking in reasons.values():
            self._covariance[lacking, :] = self._covariance[:, lacking] = np.nan
        return " ".join(
            f"No standard error for {', '.join(f'x[{i}]' for i in np.flatnonzero(lacking))}: {why}."
            for why, lacking in reasons.items()
            if lacking.any()
        )

    def _measure(self, x: Floats, moving: Mask, guess: Guess | None) -> Rounds[Mask]:
        """Returns which variables are on a bound."""
        covariance, on_bound = np.zeros((len(x), len(x))), np.zeros(len(x), dtype=bool)
        if moving.any():
            probe = self._probe(x, moving)
            guess = guess or (yield from probe.first_guess())
            on_bound[moving] = probe.room < np.minimum(
                np.diag(guess.shape) ** -0.5, 1e-4 * np.maximum(np.abs(x[moving]), 1.0)
            )
            guess, moving = guess.among(~on_bound[moving]), moving & ~on_bound
        if guess and moving.any():
            found = yield from self._probe(x, moving).covariance(guess)
            covariance[np.ix_(moving, moving)] = found.matrix
            self._undetermined[moving] |= found.undetermined & ~self._runs_off[moving]
            self._rank -= int(moving.sum()) - found.rank
        self._covariance = covariance
        return on_bound

    def _probe(self, x: Floats, moving: Mask) -> Probe:
        self._free = moving
        box = Region.of_box(self._box.lower[moving], self._box.upper[moving])
        return Probe(x[moving], box, self._pattern.among(moving, x))
