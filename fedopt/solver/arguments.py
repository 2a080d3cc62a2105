"""Reads a start and its bounds, in every form that SciPy takes them."""

from typing import Any

import numpy as np

from fedopt.errors import SetupError
from fedopt.support.arrays import Floats


def read_numbers(name: str, value: Any) -> Floats:
    """A fresh float array, or an error that names the argument."""
    try:
        if value is not None and not np.iscomplexobj(value):
            if isinstance(value, np.ma.MaskedArray):
                value = np.where(value.mask, np.nan, value.data)
            return np.array(value, dtype=float)
    except (TypeError, ValueError, OverflowError):
        pass
    raise SetupError(f"{name} must hold real numbers, not {value!r}.")


def read_start_and_bounds(x0: Any, bounds: Any) -> tuple[Floats, Floats, Floats]:
    """The start, moved inside the box, and the box's lower and upper corners."""
    start = np.atleast_1d(read_numbers("x0", x0))
    if start.ndim != 1 or start.size == 0:
        raise SetupError(f"x0 must be a flat list of one or more numbers, not shape {start.shape}.")
    if not np.isfinite(start).all():
        raise SetupError(f"x0[{np.argmin(np.isfinite(start))}] is not finite. Give it a number.")
    lower, upper = _read_bounds(bounds, start.size)
    empty = ~(lower <= upper) | (lower == np.inf) | (upper == -np.inf)
    if empty.any():
        index = np.argmax(empty)
        raise SetupError(
            f"bounds[{index}] is ({lower[index]}, {upper[index]}), which holds no number. "
            "Give (lower, upper) with lower <= upper, and None for no bound."
        )
    return np.clip(start, lower, upper), lower, upper


def _read_bounds(bounds: Any, size: int) -> tuple[Floats, Floats]:
    if bounds is None:
        return np.full(size, -np.inf), np.full(size, np.inf)
    is_scipy = hasattr(bounds, "lb") and hasattr(bounds, "ub")
    sides = (bounds.lb, bounds.ub) if is_scipy else _split_pairs(bounds)
    lower, upper = (read_numbers("bounds", side).ravel() for side in sides)
    for side in (lower, upper):
        if side.size not in (1, size):
            raise SetupError(
                f"bounds has {side.size} entries but x0 has {size}. Give one for each variable."
            )
    return np.resize(lower, size), np.resize(upper, size)


def _split_pairs(bounds: Any) -> tuple[list[Any], list[Any]]:
    try:
        pairs = [(low, high) for low, high in bounds]
    except (TypeError, ValueError):
        raise SetupError(
            "bounds must be scipy.optimize.Bounds or one (lower, upper) pair for each variable, "
            f"not {bounds!r}."
        ) from None
    return (
        [-np.inf if low is None else low for low, _ in pairs],
        [np.inf if high is None else high for _, high in pairs],
    )
