"""What no honest fit of a model needs. These rest on the study alone, never on any data."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from fedopt.solver.full.counts import FULL, points_in_a_round
from fedopt.study.model.definition import Model
from fedopt.support.arrays import Floats
from fedopt.support.limits import MAX_POINTS_PER_ROUND

# The largest linear predictor within the declared ranges: odds, or a rate, of e^100.
FARTHEST = 100.0
_MOST_STENCILS = 40
_BESIDE_NOISY_PAIRS = 203


def apply_to(model: Model, options: Mapping[str, Any]) -> bool:
    """They are for full rounds on a smooth loss. Any other fit may take thousands of rounds."""
    has_kinks = model.regression.loss == "quantile" and not model.regression.smoothing
    return options.get("batch") == FULL and not has_kinks


def widest_round(model: Model, noisy: bool = False) -> int:
    """A stencil for standard errors beside one for the null model; or the pairs of a noisy fit."""
    size = len(model.coefficients)
    if noisy:
        return 2 * size**2 + _BESIDE_NOISY_PAIRS
    return 2 * points_in_a_round(size) + points_in_a_round(len(model.null))


def most_rounds(model: Model) -> int:
    return _MOST_STENCILS * math.ceil(widest_round(model) / MAX_POINTS_PER_ROUND)


def reach(model: Model, points: Floats) -> Floats:
    """How far out each point is, where 1 is the limit; 0 for a model that has none.

    A predictor has a natural size only as a logarithm, and is known only if all ranges are.
    """
    if model.without_range or not model.ratio:
        return np.zeros(len(points))
    with np.errstate(all="ignore"):
        largest: Floats = np.abs(points @ model.imagined_features).max(axis=1)
    return np.nan_to_num(largest, nan=np.inf) / FARTHEST
