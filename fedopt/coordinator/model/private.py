"""A model's fit under Gaussian noise, in variables that the declared ranges centre and scale."""

import math
from collections.abc import Callable

import numpy as np
from scipy.optimize import OptimizeResult

from fedopt.coordinator.model.table import coefficient_table
from fedopt.solver.interface import Solver
from fedopt.solver.noisy.design import Design
from fedopt.solver.noisy.gauge import LANES
from fedopt.solver.parts.constraints import Readings
from fedopt.solver.regression.private_newton import FAMILIES, MOST_VARIABLES, PrivateNewton
from fedopt.study.model.definition import Model
from fedopt.support.arrays import Floats, Mask
from fedopt.support.progress import some_of


class PrivateFit(Solver):
    """`general(x0)` makes the solver for a fit that has no intervals."""

    def __init__(
        self,
        model: Model,
        start: Floats,
        general: Callable[[Floats], Solver],
        *,
        intervals: bool,
        noise: float,
        clip: float,
    ) -> None:
        self._model, loss = model, model.regression.loss
        rows, back, self._repeats = _whitened(model.imagined_features)
        unit = 1.0 if model.ratio else model.imagined_spread
        self._to_coefficients = unit * back
        # A start of zeros is the study's. Any other is where an interrupted run had got to.
        predictors = start @ model.imagined_features + _level(model) * (not start.any())
        x0 = predictors @ rows / (len(rows) * unit)
        self._is_too_large = intervals and len(x0) > MOST_VARIABLES
        if intervals and loss in FAMILIES and not self._is_too_large:
            self._solver: Solver = PrivateNewton(x0, rows, loss, noise=noise, clip=clip)
        else:
            self._solver = general(x0)

    @property
    def done(self) -> bool:
        return self._solver.done

    @property
    def share(self) -> float:
        return self._solver.share

    @property
    def stage(self) -> int:
        return self._solver.stage

    def ask(self) -> Floats:
        points = self._solver.ask() @ self._to_coefficients.T
        # The gauge's copies of the centre are laid again, since rounding may have joined them.
        points[-LANES:] = Design(points[-LANES], points[:1], points[:1]).points()[-LANES:]
        return points

    def tell(self, values: Floats | Readings) -> None:
        self._solver.tell(values)

    def result(self) -> OptimizeResult:
        result, back = self._solver.result(), self._to_coefficients
        result.x, errors = back @ result.x, np.full(len(back), np.nan)
        if "doubtful" in result:
            covariance = back @ result.covariance @ back.T
            is_lost = np.diag(back @ result.pop("doubtful") @ back.T) > 0.5 * np.diag(covariance)
            covariance[is_lost | self._repeats] = covariance[:, is_lost | self._repeats] = np.nan
            errors = np.sqrt(np.diag(covariance))
            result.update(covariance=covariance, standard_errors=errors)
            if names := self._names(is_lost & ~self._repeats):
                result.message += (
                    f" The noise hides how well the data determine {names}, so those may be far "
                    "off and have no interval. Narrow the ranges, merge a rare level, or leave out "
                    "a term that repeats others."
                )
        if names := self._names(self._repeats):
            result.undetermined = np.flatnonzero(self._repeats).tolist()
            result.message += f" The data do not determine {names}: collinear terms."
        if self._is_too_large:
            result.message += f" Intervals need a model of at most {MOST_VARIABLES} coefficients."
        table = coefficient_table(self._model, np.where(self._repeats, np.nan, result.x), errors)
        return OptimizeResult(result, rows=None, table=table)

    def _names(self, chosen: Mask) -> str:
        names = [self._model.coefficients[index].name for index in np.flatnonzero(chosen)]
        return some_of(names) if names else ""


def _whitened(features: Floats) -> tuple[Floats, Floats, Mask]:
    """Rows whose second moments are the identity, and the map from their coefficients back.

    Also returns the terms that repeat each other by their very form. They share a variable.
    """
    sizes = np.sqrt(np.mean(features**2, axis=1, keepdims=True))
    scaled = features / np.where(sizes > 0, sizes, 1.0) / math.sqrt(features.shape[1])
    vectors, values, _ = np.linalg.svd(scaled, full_matrices=False)
    kept = values > 1e-11 * values[0]
    back = vectors[:, kept] / values[kept] / np.where(sizes > 0, sizes, 1.0)
    return features.T @ back, back, np.sum(vectors[:, kept] ** 2, axis=1) < 1 - 1e-8


def _level(model: Model) -> float:
    """A predictor to start from, by the ranges alone."""
    offset = model.imagined("offset").mean() if "offset" in model.roles else 0.0
    return float((0.0 if model.ratio else model.imagined("outcome").mean()) - offset)
