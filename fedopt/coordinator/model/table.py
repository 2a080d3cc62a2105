"""Estimates and standard errors as the rows of a regression table."""

from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from fedopt.study.model.definition import Model
from fedopt.support.arrays import Floats

_LEVEL = 0.95


def coefficient_table(
    model: Model, estimates: Floats, errors: Floats, degrees: float | None = None
) -> list[dict[str, Any]]:
    """With `degrees` of freedom, `z` is Student's t."""
    tail = (1 + _LEVEL) / 2
    with np.errstate(all="ignore"):
        z = estimates / errors
        margins = errors * (ndtri(tail) if degrees is None else stdtrit(degrees, tail))
        columns = {
            "estimate": estimates,
            "standard_error": errors,
            "z": z,
            "p": 2 * (ndtr(-np.abs(z)) if degrees is None else stdtr(degrees, -np.abs(z))),
            "lower": estimates - margins,
            "upper": estimates + margins,
        }
        if model.ratio:
            ratios = {"ratio": "estimate", "ratio_lower": "lower", "ratio_upper": "upper"}
            columns |= {name: np.exp(columns[source]) for name, source in ratios.items()}
    return [
        {"term": coefficient.name, **{name: float(values[i]) for name, values in columns.items()}}
        for i, coefficient in enumerate(model.coefficients)
    ]
