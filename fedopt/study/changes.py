"""Which changes to a study let its run go on: those that only make it go further."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from fedopt.solver.options import DEFAULT_RHOEND, default_maxfev
from fedopt.study.terms import Study

START_AGAIN = (
    "Or start a new run from the best point so far: `fedopt coordinator --from-best`, and "
    "`fedopt party --new-run` at each party that has stopped or whose files have changed."
)

_LIMITS = ("maxfev", "rhoend", "ftol")


def fingerprint_without_limits(study: Study) -> str:
    options = {name: value for name, value in study.options.items() if name not in _LIMITS}
    return replace(study, options=options).fingerprint


def extended_limits(study: Study, before: Mapping[str, Any]) -> set[str]:
    """The limits that let the run go further than those terms; empty if anything else differs."""
    now = study.terms()
    names = {name for name in {*now, *before} if now.get(name) != before.get(name)}
    limits = {name for name in _LIMITS if f"solver.{name}" in names}
    goes_further = all(_reach(study, now, name) >= _reach(study, before, name) for name in limits)
    return limits if len(limits) == len(names) and goes_further else set()


def _reach(study: Study, terms: Mapping[str, Any], limit: str) -> float:
    """More for a longer run."""
    given = terms.get(f"solver.{limit}")
    if limit == "maxfev":
        return float(given or default_maxfev(len(study.variables), study.options.get("npt")))
    return -float(given or (DEFAULT_RHOEND if limit == "rhoend" else 0.0))
