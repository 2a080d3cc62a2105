"""SciPy's two callback conventions, behind one signature."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from fedopt.errors import SetupError

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult


def adapt_callback(callback: Callable[..., Any] | None) -> Callable[[OptimizeResult], None]:
    """A function that hands a result to `callback` in the form that it asks for.

    A callback whose only parameter is named `intermediate_result` gets the result; any other gets
    a copy of x. Its StopIteration passes through, for the caller to end the run.
    """
    if callback is not None and not callable(callback):
        raise SetupError(f"callback must be a function or None, not {callback!r}.")
    wants_result = callback is not None and _parameter_names(callback) == ["intermediate_result"]

    def report(result: OptimizeResult) -> None:
        if callback is None:
            return
        if wants_result:
            callback(intermediate_result=result)
        else:
            callback(result.x.copy())

    return report


def _parameter_names(function: Callable[..., Any]) -> list[str]:
    try:
        return list(inspect.signature(function).parameters)
    except (TypeError, ValueError):  # Some built-in functions have no signature.
        return []
