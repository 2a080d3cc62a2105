"""Chooses the solver that a study and its parties' noise call for."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint

from fedopt.coordinator.journal import Restart
from fedopt.coordinator.measures import Measures
from fedopt.coordinator.model.fitting import model_solver
from fedopt.coordinator.progress import Converged, share_left, stages_left
from fedopt.coordinator.table_losses import check_losses
from fedopt.coordinator.waking import UntilWoken
from fedopt.errors import SetupError
from fedopt.games.bargain import Bargain
from fedopt.games.game import define_game
from fedopt.games.nash import Nash
from fedopt.games.own_method import OwnMethod
from fedopt.games.sweep import Sweep
from fedopt.protocol.offers import Noise, Offer, objection
from fedopt.solver.ask_tell import Minimiser
from fedopt.solver.choosing import choose_method
from fedopt.solver.constrained.solver import constrained_solver
from fedopt.solver.interface import Solver
from fedopt.solver.noisy import gauge, plan
from fedopt.solver.noisy.solver import NoiseAware
from fedopt.solver.uncertainty import WithStandardErrors
from fedopt.study.pattern import check_pattern
from fedopt.study.terms import Kind, Study
from fedopt.support.arrays import Floats
from fedopt.support.limits import MAX_POINTS_PER_ROUND

_GAME_OPTIONS = ("rhobeg", "rhoend", "maxfev")
_NOISE_AWARE_OPTIONS = ("rhobeg", "maxfev", "scale")
_MOST_UNDER_GAUSSIAN = (MAX_POINTS_PER_ROUND - gauge.LANES) // (2 * plan.MAX_FRAMES)
_DEFAULTS = [("batch", 1), ("plain", False)]


def make_solver(
    study: Study,
    offers: Sequence[Offer] = (),
    restart: Restart | None = None,
    measures: Measures | None = None,
) -> Solver:
    """Without offers, the solver for exact answers, which serves to check a study."""
    for name, offer in zip(study.roster, offers, strict=False):
        if problem := objection(study, offer.noise):
            raise SetupError(f"party {name!r}: {problem}")
    _check_study(study)
    check_losses(study, offers)
    measures = measures or Measures(study)
    restart = restart or Restart(after=0, x=None)
    x0 = measures.start if restart["x"] is None else np.array(restart["x"])
    stages = stages_left(study, restart)
    bounds = [(variable.lower, variable.upper) for variable in study.variables]
    if study.kind == Kind.GAME:
        return _game_solver(next(stages).study, x0, bounds)
    noisy = [offer for offer in offers if offer.noise == Noise.GAUSSIAN]
    if study.model:
        left = math.sqrt(share_left(restart)) if noisy else 1.0
        noisy = [offer._replace(deviation=offer.deviation / left) for offer in noisy]
        plain = partial(make_solver, offers=noisy)
        return model_solver(next(stages).study, study.model, noisy, x0, measures.totals_at, plain)
    if noisy:
        options = _only(next(stages).study, _NOISE_AWARE_OPTIONS, "with Gaussian noise")
        if len(x0) > _MOST_UNDER_GAUSSIAN:
            raise SetupError(f"Gaussian noise allows at most {_MOST_UNDER_GAUSSIAN} variables.")
        noise = math.hypot(*(offer.deviation for offer in noisy)) / math.sqrt(share_left(restart))
        clip = min(offer.clip for offer in noisy)
        return NoiseAware(
            x0, noise=noise, clip=clip, bounds=bounds, constraints=measures.constraints, **options
        )

    def exact(x: Floats) -> Solver:
        stage = next(stages)
        x = x if stage.x is None else stage.x
        if stage.has_converged:
            return Converged(x)
        given = {"bounds": bounds, **stage.study.options}
        if study.constraints:
            return constrained_solver(x, measures.constraints, measures.pattern, **given)
        options, method = choose_method(x, measures.pattern, **given)

        def woken(best: Floats, spent: int) -> Solver:
            left = {**given, "maxfev": max(options.maxfev - spent, 1)}
            return constrained_solver(best, measures.constraints, measures.pattern, **left)

        free = Minimiser(options, method)
        return free if study.standard_errors else UntilWoken(free, woken)

    if study.kind == Kind.PARETO:
        return Sweep(x0, np.array(study.weights), exact)
    if study.kind == Kind.BARGAIN:
        return Bargain(x0, exact)
    if study.standard_errors:
        lower, upper = np.transpose(bounds)
        return WithStandardErrors(exact(x0), lower, upper, measures.pattern)
    return exact(x0)


def _game_solver(study: Study, x0: Floats, bounds: Any) -> Solver:
    blocks: dict[str, list[int]] = {}
    for index, variable in enumerate(study.variables):
        blocks.setdefault(variable.owner, []).append(index)
    constraints = None
    if rows := [each[:3] for each in study.constraints]:
        constraints = LinearConstraint(*map(np.array, zip(*rows, strict=True)))
    game = define_game(list(study.roster), x0, blocks, bounds, constraints)
    if study.method is None:
        return Nash(game, **_only(study, _GAME_OPTIONS, "in a game"))
    _only(study, (), "with a method of your own")
    return OwnMethod(study.method(game))


def _only(study: Study, allowed: Sequence[str], where: str) -> dict[str, Any]:
    for name, value in study.options.items():
        if name not in allowed and (name, value) not in _DEFAULTS:
            raise SetupError(f"the solver setting {name} has no meaning {where}. Leave it out.")
    return {name: value for name, value in study.options.items() if name in allowed}


def _check_study(study: Study) -> None:
    check_pattern(study)
    if study.standard_errors and study.kind != Kind.SUM:
        raise SetupError(f"standard_errors is for a sum, not a {study.kind} study. Leave it out.")
    if study.standard_errors and study.constraints:
        raise SetupError("standard errors do not hold under constraints. Leave one of them out.")
    if study.public is not None and study.kind == Kind.GAME:
        raise SetupError("a game has no public function. Add it to the players' own costs.")
    npt, batch = study.options.get("npt", 0), study.options.get("batch", 1)
    if isinstance(npt, int) and isinstance(batch, int):
        points = (npt or 2 * len(study.variables) + 1) + batch
        if points > MAX_POINTS_PER_ROUND:
            raise SetupError(
                f"a round may have at most {MAX_POINTS_PER_ROUND} points, and npt and batch ask "
                f"for {points}. Lower them."
            )
