"""Adds to a solver's result what only the coordinator knows."""

import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from fedopt.coordinator.history import History
from fedopt.coordinator.journal import Facts
from fedopt.coordinator.measures import Measures
from fedopt.coordinator.table_losses import why_no_standard_errors
from fedopt.protocol.offers import read_offers
from fedopt.solver.interface import Status
from fedopt.study.terms import Study


def described(
    found: Mapping[str, Any], study: Study, facts: Facts, history: History, measures: Measures
) -> OptimizeResult:
    result = OptimizeResult(found)
    result.x = np.array(result.x, dtype=float)
    result.setdefault("status", int(Status.CONVERGED if result.success else Status.STALLED))
    result.setdefault("message", "The method ended.")
    names = {f"x[{index}]": name for index, name in enumerate(study.variable_names)}
    result.update(
        message=re.sub(r"\bx\[\d+\]", lambda at: names.get(at[0], at[0]), str(result.message)),
        fun=history.value_at(result.x),
        nfev=history.nfev,
        busiest_nfev=history.busiest_nfev,
        rounds=history.rounds,
        protection="\n".join(facts.protection),
    )
    if not study.constraints:  # So that a caller need not know whether a party's own one woke.
        result.setdefault("maxcv", 0.0)
    if study.totals:
        result.totals = measures.totals_at(result.x)
    if "prices" in result and "mixed" in facts.noise.values():
        result.prices = np.full(np.shape(result.prices), math.nan)  # γ has scaled them.
    if "covariance" in result and facts.offers:
        _withdraw_false_errors(result, study, bytes.fromhex(facts.offers))
    return result


def _withdraw_false_errors(result: OptimizeResult, study: Study, offers: bytes) -> None:
    if reason := why_no_standard_errors(study, read_offers(offers, len(study.roster))):
        result.covariance = np.full_like(result.covariance, np.nan)
        result.standard_errors = np.diag(result.covariance).copy()
        result.message = f"{result.message} {reason}"
