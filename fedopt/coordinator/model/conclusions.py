"""From where an exact fit ended to its table, its counts and its test."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from scipy.optimize import OptimizeResult
from scipy.special import chdtrc

from fedopt.coordinator.model.table import coefficient_table
from fedopt.solver.ask_tell import MESSAGES
from fedopt.solver.interface import Status
from fedopt.study.model.definition import Model
from fedopt.support.arrays import Floats
from fedopt.support.progress import some_of

Totals: TypeAlias = Callable[[Floats], Mapping[str, float]]


def concluded(
    model: Model,
    found: OptimizeResult,
    totals_at: Totals,
    null_x: Floats,
    gain: float,
    ending: str | None,
) -> OptimizeResult:
    """`gain` is the fall from the null model's fit. `ending` is None while the run goes on."""
    result, totals = OptimizeResult(found), totals_at(found.x)
    result.update(
        {name: _whole(totals.get(name, math.nan)) for name in ("rows", "dropped", "events")}
    )
    rank, variance, degrees = result.pop("rank", len(result.x)), 1.0, None
    if "squares" in totals:
        degrees = totals["rows"] - rank
        variance = totals["squares"] / degrees if degrees > 0 else math.nan
        sigma = model.regression.sigma * math.sqrt(abs(variance))
        result.update(sigma=sigma, degrees_of_freedom=_whole(degrees))
        if ending == "":
            ending = _without_residuals(model, totals_at, null_x, degrees)
    _name_faulty_terms(model, result)
    if ending:
        status = Status.MAXFEV if ending == MESSAGES[Status.MAXFEV] else Status.STALLED
        result.update(success=False, status=int(status), message=ending)
        variance = gain = math.nan
    estimates, errors = result.x.copy(), np.full(len(result.x), np.nan)
    estimates[[*result.get("undetermined", []), *result.get("runs_off", [])]] = np.nan
    if "covariance" in result:
        result.covariance = variance * result.covariance
        errors = result.standard_errors = np.sqrt(np.diag(result.covariance))
    result.table = coefficient_table(model, estimates, errors, degrees)
    if rank > len(model.null) and math.isfinite(gain):
        result.likelihood_ratio = _likelihood_ratio(gain, totals, rank - len(model.null))
    return result


def constant_outcome(model: Model, totals: Mapping[str, float]) -> str:
    """One site may well have no event, but not all of them."""
    rows, events, role = totals.get("rows"), totals.get("events"), model.regression.binary_role
    is_constant = events == 0 or (events == rows and role)
    if events is None or not is_constant or (role or "outcome") not in model.roles:
        return ""
    return (
        f"Failed: {model.roles[role or 'outcome']} is {min(events, 1):.0f} in all {rows:.0f} rows. "
        "Check how the study codes it; `fedopt check` shows each party its own values."
    )


def _without_residuals(model: Model, totals_at: Totals, null_x: Floats, degrees: float) -> str:
    at_null, at_zero = totals_at(null_x), totals_at(0 * null_x)
    if degrees <= 0:
        return "Failed: there are no more rows than coefficients, so σ has no estimate."
    if at_null["squares"] <= 1e-24 * at_zero["squares"]:
        return f"Failed: {model.roles['outcome']} is the same in all rows."
    return ""


def _name_faulty_terms(model: Model, result: OptimizeResult) -> None:
    def names(indices: Sequence[int]) -> str:
        return some_of([model.coefficients[index].name for index in indices])

    if running := result.get("runs_off"):
        result.message = (
            f"No finite estimate for {names(running)}: the fit runs off, since some rows' outcomes "
            "can be predicted perfectly (separation). Merge that level, correct a huge value, or "
            "leave the term out. Any other term's estimate and error hold."
        )
    if repeating := result.get("undetermined"):
        result.message = (
            f"{'Converged, but not for every term.' if result.success else result.message} The "
            f"data do not determine {names(repeating)}: collinear terms, or a level with no rows."
        )


def _likelihood_ratio(gain: float, totals: Mapping[str, float], degrees: int) -> dict[str, Any]:
    statistic = 2 * max(gain, 0.0)
    if "squares" in totals:
        statistic = totals["rows"] * math.log1p(statistic / max(totals["squares"], 1e-300))
    p = float(chdtrc(degrees, statistic))
    return {"statistic": statistic, "degrees_of_freedom": degrees, "p": p}


def _whole(count: float) -> float | None:
    """A Poisson outcome need not be whole."""
    if not math.isfinite(count):
        return None
    return round(count) if abs(count - round(count)) < 1e-6 else count
