"""What no honest fit of a model needs. These rest on the study alone, never on any data."""

import math

import numpy as np

from fedopt.solver.full.counts import FULL
from fedopt.solver.regression import LADDER, LEVELS, STEP_SHARES
from fedopt.study.model.definition import Model
from fedopt.study.terms import Study
from fedopt.support.arrays import Floats
from fedopt.support.limits import MAX_POINTS_PER_ROUND

# The largest linear predictor within the declared ranges: odds, or a rate, of e^100.
FARTHEST = 100.0
_MOST_STENCILS = 40
_MOST_PLANE_ROUNDS = 100
_BESIDE_NOISY_PAIRS = 203


def apply_to(study: Study) -> bool:
    """They are for Newton's method on a likelihood. The general solver may need any rounds."""
    return study.standard_errors and study.options.get("batch") == FULL and study.public is None


def uses_planes(study: Study) -> bool:
    """Whether it is fitted by cutting planes, which need a convex sum."""
    is_plain = study.options.keys() <= {"batch", "maxfev"} and study.options.get("batch") == FULL
    return bool(study.model and not study.model.is_likelihood and is_plain and not study.public)


def maxfev_for_planes(study: Study) -> int:
    size = len(study.variables)
    return int(study.options.get("maxfev", _MOST_PLANE_ROUNDS * (2 * size + 1) * (size + 2)))


def widest_round(model: Model, noisy: bool = False) -> int:
    """The model's stencil beside the null model's; or the pairs of a noisy fit."""
    sizes = len(model.coefficients), len(model.null)
    if noisy:
        return 2 * sizes[0] ** 2 + _BESIDE_NOISY_PAIRS
    each = (max(n * (n + 1) + len(STEP_SHARES), 2 * n * len(LADDER)) + 2 for n in sizes)
    return max(sum(each), len(LEVELS))


def most_rounds(model: Model) -> int:
    return _MOST_STENCILS * math.ceil(widest_round(model) / (MAX_POINTS_PER_ROUND - 1))


def reach(model: Model, points: Floats) -> Floats:
    """How far out each point is, where 1 is the limit; 0 for a model that has none.

    A predictor has a natural size only as a logarithm, and is known only if all ranges are.
    """
    if model.without_range or not model.ratio:
        return np.zeros(len(points))
    parts = np.array_split(points, 1 + len(points) // MAX_POINTS_PER_ROUND)
    with np.errstate(all="ignore"):
        largest: Floats = np.concatenate(
            [np.abs(p @ model.imagined_features).max(axis=1) for p in parts]
        )
    return np.nan_to_num(largest, nan=np.inf) / FARTHEST
