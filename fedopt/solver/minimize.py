"""DFOp for an ordinary function, alone or as a `method=` of `scipy.optimize.minimize`."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from fedopt.errors import SetupError
from fedopt.solver.ask_tell import MESSAGES, DFOp, repeated_rows, told_at_best
from fedopt.solver.callbacks import adapt_callback
from fedopt.solver.interface import Status
from fedopt.support.arrays import Floats, as_real

# SciPy passes these to every method, empty if the caller gave none.
_SCIPY_ARGUMENTS = {
    "jac": "fedopt uses no derivatives",
    "hess": "fedopt uses no derivatives",
    "hessp": "fedopt uses no derivatives",
    "constraints": "fedopt supports bounds only",
}


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    bounds: Any = None,
    *,
    args: Any = (),
    rhobeg: float | None = None,
    rhoend: float | None = None,
    maxfev: int | None = None,
    npt: int | None = None,
    batch: int | str = 1,
    scale: Any = None,
    plain: bool = False,
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    **unsupported: Any,
) -> OptimizeResult:
    """Minimises `fun(x, *args)` without derivatives, evaluating each point once.

    `tol` is SciPy's name for `rhoend`, which wins if both are given. `callback` is called after
    each round, as `callback(xk)` or `callback(intermediate_result)`, and may raise StopIteration
    to end the run. The other options are those of `DFOp`.
    """
    _refuse(unsupported)
    if not callable(fun):
        raise SetupError(f"fun must be a function, not {fun!r}.")
    report = adapt_callback(callback)
    extra = args if isinstance(args, tuple) else (args,)
    solver = DFOp(
        x0,
        bounds=bounds,
        rhobeg=rhobeg,
        rhoend=tol if rhoend is None else rhoend,
        maxfev=maxfev,
        npt=npt,
        batch=batch,
        scale=scale,
        plain=plain,
    )
    values: Floats = np.zeros(0)
    while not solver.done:
        known = values[repeated_rows(solver)]
        fresh = [_read_value(fun(x.copy(), *extra)) for x in solver.ask()[len(known) :]]
        values = np.concatenate((known, fresh))
        solver.tell(values)
        if callback is not None:
            try:
                report(_result(solver))
            except StopIteration:
                return _stopped(_result(solver))
    return _result(solver)


def _result(solver: DFOp) -> OptimizeResult:
    """Every round holds the best point, and here its value is the objective's own."""
    result = solver.result()
    result.fun = told_at_best(solver)
    return result


def _stopped(result: OptimizeResult) -> OptimizeResult:
    result.update(success=False, status=int(Status.CALLBACK), message=MESSAGES[Status.CALLBACK])
    return result


def _read_value(value: Any) -> float:
    if (number := as_real(value)) is not None:
        return number
    raise SetupError(f"fun must return one real number, not {value!r}.")


def _refuse(options: dict[str, Any]) -> None:
    for name, value in options.items():
        if name not in _SCIPY_ARGUMENTS:
            raise SetupError(
                f"The option {name!r} is not supported. The options are args, bounds, rhobeg, "
                "rhoend, tol, maxfev, npt, batch, scale, plain and callback."
            )
        is_empty = value is None or (isinstance(value, list | tuple) and not value)
        if not is_empty:
            raise SetupError(f"{name} is not supported: {_SCIPY_ARGUMENTS[name]}. Leave it out.")
