"""Chooses how a study's model is fitted, by its parties' noise."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from fedopt.coordinator.model.conclusions import Totals
from fedopt.coordinator.model.exact import ExactFit
from fedopt.coordinator.model.private import PrivateFit
from fedopt.errors import SetupError
from fedopt.protocol.offers import Offer
from fedopt.solver.interface import Solver
from fedopt.solver.regression.cutting_planes import CuttingPlanes
from fedopt.study.model import limits
from fedopt.study.model.definition import Model
from fedopt.study.terms import Study, Variable
from fedopt.support.arrays import Floats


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
    is_tested = study.standard_errors and study.public is None
    general: Solver | None = None
    maxfev = study.options.get("maxfev", math.inf)
    if limits.uses_planes(study):
        general, maxfev = CuttingPlanes(model.coefficient_sizes), limits.maxfev_for_planes(study)
    elif not limits.apply_to(study):
        options = {"rhobeg": 1.0, **study.options, "scale": model.coefficient_sizes}
        general, maxfev = solver_for(x0, options, study.standard_errors), math.inf
    elif others := study.options.keys() - {"batch", "maxfev"}:
        raise SetupError(
            f"the solver setting {min(others)} has no meaning for this model. Leave it out."
        )
    return ExactFit(model, general, totals, is_tested, maxfev)
