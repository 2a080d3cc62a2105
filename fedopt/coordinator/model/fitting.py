"""Chooses how a study's model is fitted, by its parties' noise."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fedopt.coordinator.model.exact import ExactFit, Totals
from fedopt.coordinator.model.private import PrivateFit
from fedopt.protocol.offers import Offer
from fedopt.solver.interface import Solver
from fedopt.study.model import limits
from fedopt.study.model.definition import Model
from fedopt.study.terms import Study, Variable
from fedopt.support.arrays import Floats

# So fine, since a column without a range may be in millions.
_ACCURACY = 1e-12


def model_solver(
    study: Study,
    model: Model,
    noisy: Sequence[Offer],
    x0: Floats,
    totals: Totals,
    plain: Callable[[Study], Solver],
) -> Solver:
    """`noisy` has the Gaussian offers. `plain` makes the solver for a study without a model."""

    def solver_for(start: Floats, options: dict[str, Any], errors: bool = False) -> Solver:
        variables = tuple(Variable(f"{i}", x, -math.inf, math.inf) for i, x in enumerate(start))
        changes = {"variables": variables, "options": options, "standard_errors": errors}
        return plain(replace(study, model=None, tallies=(), **changes))  # type: ignore[arg-type]

    if noisy:
        options = {name: value for name, value in study.options.items() if name != "batch"}
        return PrivateFit(
            model,
            x0,
            lambda start: solver_for(start, {"scale": 1.0, "rhobeg": 1.0, **options}),
            intervals=study.standard_errors and "weight" not in model.roles and not study.public,
            noise=math.hypot(*(offer.deviation for offer in noisy)),
            clip=min(offer.clip for offer in noisy),
        )
    is_limited = limits.apply_to(model, study.options)
    is_tested = study.standard_errors and study.public is None
    accuracy = {"rhoend": _ACCURACY} if is_limited else {}

    def solvers(unit: float) -> tuple[Solver, Solver | None]:
        scales = unit * _scales(model)
        full = solver_for(x0, {**accuracy, **study.options, "scale": scales}, study.standard_errors)
        if not (is_tested and model.null):
            return full, None
        options = {"batch": "full", "rhoend": _ACCURACY, "scale": scales[model.null]}
        return full, solver_for(np.zeros(len(model.null)), options)

    return ExactFit(model, solvers, totals, tested=is_tested, limited=is_limited)


def _scales(model: Model) -> Floats:
    """The coefficients that move a predictor by about 1 over the declared ranges."""
    spreads = model.imagined_features.std(axis=1) if model.imagined_features.size else 1.0
    scales: Floats = np.ones(len(model.coefficients)) / np.where(spreads > 0, spreads, 1.0)
    return scales
