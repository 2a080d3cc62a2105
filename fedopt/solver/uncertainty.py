"""Standard errors from the curvature of a negative log-likelihood at its minimum."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import qr

from fedopt.solver.full.covariance import Guess, Probe, UnavailableError
from fedopt.solver.full.pattern import Pattern
from fedopt.solver.interface import Solver, Status
from fedopt.solver.parts.driver import Driver, Rounds, rounds_of
from fedopt.solver.parts.region import Region
from fedopt.solver.parts.threads import one_blas_thread
from fedopt.support.arrays import Floats, Indices, Mask

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

_STOPPED = "No standard errors: the run stopped before they were measured."


class Known(NamedTuple):
    """What a run's end shows of its free variables: how to lay a stencil, and what is flat.

    `flat` has directions as rows, and `named` the variables that they move.
    """

    free: Mask
    guess: Guess | None = None
    flat: Floats = np.zeros((0, 0))
    named: Indices = np.zeros(0, dtype=np.intp)
    runs_off: bool = False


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
        known: Callable[[], Known] | None = None,
    ) -> None:
        self._solver = solver
        self._box = box = Region.of_box(np.asarray(lower, float), np.asarray(upper, float))
        self._pattern = pattern or Pattern.of(len(box.lower))
        self._known = known or (lambda: Known(box.lower < box.upper))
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
        result, known = self._solver.result(), self._known()
        if result.status != Status.CONVERGED and not known.runs_off:
            return _STOPPED
        self._x0 = np.array(result.x, dtype=float)
        named = np.flatnonzero(known.free)[known.named]
        (self._runs_off if known.runs_off else self._undetermined)[named] = True
        try:
            on_bound = yield from self._measure(self._x0, known)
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

    def _measure(self, x: Floats, known: Known) -> Rounds[Mask]:
        """Returns which variables are on a bound.

        One variable is held for each flat direction. That changes nothing for the others.
        """
        moving, on_bound = known.free.copy(), np.zeros(len(x), dtype=bool)
        if len(known.flat):
            shares = known.flat / np.maximum(np.abs(x[known.free]), 1.0)
            held = qr(shares, pivoting=True)[2][: len(shares)]
            moving[np.flatnonzero(known.free)[held]] = False
        covariance = np.zeros((len(x), len(x)))
        self._rank = int(known.free.sum()) - len(known.flat) * (not known.runs_off)
        guess = known.guess and known.guess.among(moving[known.free])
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
