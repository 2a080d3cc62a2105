"""Carries a cost's Hessian along a step, from its values and gradients at both ends."""

from typing import NamedTuple

import numpy as np

from fedopt.support.arrays import Floats

# A shorter step shows no more than the mean curvature along it, given the gradients' errors.
_TELLING_STEP = 1e-2


class Secant(NamedTuple):
    step: Floats
    rise: float
    first_gradient: Floats
    last_gradient: Floats


def update_hessian(hessian: Floats, secant: Secant) -> Floats:
    """The least weighted change that maps the step to the change of the gradient."""
    step, rise, first, last = secant
    is_telling = np.abs(step).max() > _TELLING_STEP
    if is_telling:
        hessian = hessian * _growth(hessian @ step, last - first)
    miss = last - first - hessian @ step
    direction = _likely_changes(hessian, miss, first) @ step
    direction /= direction @ step
    if is_telling:
        # Hermite's cubic gives the curvature at the end of the step, not its mean.
        miss = miss + (3.0 * (first + last) @ step - 6.0 * rise) * direction
    half = np.outer(miss - 0.5 * (miss @ step) * direction, direction)
    return hessian + half + half.T


def _growth(forecast: Floats, change: Floats) -> float:
    """The factor between two changes of a gradient, if they differ much and only in size."""
    agreement = float(forecast @ change)
    if agreement <= 0.97 * np.linalg.norm(forecast) * np.linalg.norm(change):
        return 1.0
    factor = agreement / float(forecast @ forecast)
    return 1.0 if 0.6 < factor < 2.0 else min(max(factor, 0.03), 30.0)


def _likely_changes(hessian: Floats, miss: Floats, gradient: Floats) -> Floats:
    """Weights that favour the directions on which the cost is known to depend.

    A cost often sees the other players through a few totals, and these weights keep that form.
    """
    values, vectors = np.linalg.eigh(hessian)
    sizes = np.abs(values) / (np.abs(values).max() or 1.0)
    weights: Floats = (vectors * (sizes + 0.01)) @ vectors.T
    for vector in (miss, gradient):
        unit = vector / (np.linalg.norm(vector) or 1.0)
        weights += np.outer(unit, unit)
    return weights
