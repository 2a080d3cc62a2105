"""DFOp for an ordinary function, alone or as a `method=` of `scipy.optimize.minimize`."""

import contextlib
import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from fedopt.errors import SetupError
from fedopt.solver.ask_tell import MESSAGES, DFOp, Minimiser, repeated_rows, told_at_best
from fedopt.solver.callbacks import adapt_callback
from fedopt.solver.constrained.solver import constrained_solver
from fedopt.solver.interface import Status
from fedopt.solver.options import read_count
from fedopt.solver.parts.constraints import Readings
from fedopt.solver.public_constraints import PublicConstraints
from fedopt.support.arrays import Floats, as_real

_DERIVATIVES = ("jac", "hess", "hessp")
_MAXITER = "Stopped before converging: maxiter is spent. An iteration tries one point, so raise it."


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    bounds: Any = None,
    *,
    args: Any = (),
    constraints: Any = None,
    rhobeg: float | None = None,
    rhoend: float | None = None,
    maxfev: int | None = None,
    npt: int | None = None,
    batch: int | str | None = 1,
    scale: Any = None,
    plain: bool | None = False,
    tol: float | None = None,
    ftol: float | None = None,
    maxiter: int | None = None,
    callback: Callable[..., Any] | None = None,
    **unsupported: Any,
) -> OptimizeResult:
    """Minimises `fun(x, *args)` without derivatives, evaluating each point once.

    `tol` is SciPy's name for `rhoend`, which wins if both are given. `callback` is called after
    each round, as `callback(xk)` or `callback(intermediate_result)`, and may raise StopIteration
    to end the run. `maxiter` limits `nit`. `constraints` takes what SciPy's `minimize` does, and
    adds `maxcv` and `prices` to the result. The other options are those of `DFOp`.

    An exception from `fun` or `callback`, or Ctrl-C, passes through with the best point so far as
    its attribute `result`.
    """
    _refuse(unsupported)
    if not callable(fun):
        raise SetupError(f"fun must be a function, not {fun!r}.")
    report = adapt_callback(callback)
    extra = args if isinstance(args, tuple) else (args,)
    public = None if _is_empty(constraints) else PublicConstraints(constraints, x0, bounds)
    solver = (partial(constrained_solver, constraints=public.constraints) if public else DFOp)(
        public.start if public else x0,
        bounds=bounds,
        rhobeg=rhobeg,
        rhoend=tol if rhoend is None else rhoend,
        maxfev=maxfev,
        npt=npt,
        batch=1 if batch is None else batch,
        scale=scale,
        plain=False if plain is None else plain,
        ftol=ftol,
    )
    most_iterations = math.inf if maxiter is None else read_count("maxiter", maxiter)
    values: Floats = np.zeros(0)
    fresh: list[tuple[float, Floats]] = []
    try:
        while not solver.done:
            points, known = solver.ask(), values[repeated_rows(solver)]
            for x in points[len(known) :]:
                fresh.append((_read_value(fun(x.copy(), *extra)), x))
            values = np.concatenate((known, [value for value, _ in fresh]))
            solver.tell(Readings.of_public(values, public.levels(points)) if public else values)
            fresh.clear()
            if callback is not None and _asks_to_stop(report, _result(solver)):
                return _stopped(solver, Status.CALLBACK, MESSAGES[Status.CALLBACK])
            if maxiter is not None and not solver.done and _result(solver).nit > most_iterations:
                return _stopped(solver, Status.MAXFEV, _MAXITER, nit=int(most_iterations))
    except BaseException as error:
        _attach_best(error, solver, fresh)
        raise
    return _result(solver)


def _asks_to_stop(report: Callable[[OptimizeResult], None], result: OptimizeResult) -> bool:
    try:
        report(result)
    except StopIteration:
        return True
    return False


def _attach_best(
    error: BaseException, solver: Minimiser, fresh: list[tuple[float, Floats]]
) -> None:
    """`fresh` are the values and points of the round that was cut short."""
    result = _stopped(solver, Status.CALLBACK, f"Stopped by {type(error).__name__}.")
    result.nfev += len(fresh)
    for value, x in [] if "maxcv" in result else fresh:  # A lower one may be infeasible.
        if math.isfinite(value) and not value >= result.fun:
            result.x, result.fun = x, value
    with contextlib.suppress(AttributeError):  # Its class may not take one.
        error.result = result  # type: ignore[attr-defined]
        error.add_note(f"The best point so far is in this exception's `result`: x = {result.x}.")


def _result(solver: Minimiser) -> OptimizeResult:
    """Every round holds the best point, and here its value is the objective's own."""
    result = solver.result()
    result.fun = told_at_best(solver)
    return result


def _stopped(solver: Minimiser, status: Status, message: str, **more: Any) -> OptimizeResult:
    result = _result(solver)
    result.update(success=False, status=int(status), message=message, **more)
    return result


def _read_value(value: Any) -> float:
    if (number := as_real(value)) is not None:
        return number
    raise SetupError(f"fun must return one real number, not {value!r}.")


def _is_empty(value: Any) -> bool:
    return value is None or (isinstance(value, list | tuple) and not value)


def _refuse(options: dict[str, Any]) -> None:
    """SciPy, and libraries that call it, pass these to every method."""
    for name, value in options.items():
        if _is_empty(value) or name == "disp" or (name in _DERIVATIVES and value is False):
            continue
        if name in _DERIVATIVES:
            message = f"fedopt does not use derivatives, so {name} is ignored."
            warnings.warn(message, RuntimeWarning, stacklevel=3)
        else:
            raise SetupError(
                f"The option {name!r} is not supported. The options are args, bounds, rhobeg, "
                "rhoend, tol, ftol, maxfev, maxiter, npt, batch, scale, plain, constraints and "
                "callback."
            )
