"""Array types that every folder shares, and what counts as one real number."""

import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]


def as_real(returned: Any) -> float | None:
    """What an objective returned, as a float; None if it is not one real number."""
    if isinstance(returned, float):
        return float(returned)
    if np.ma.is_masked(returned) and np.size(returned) == 1:
        return math.nan  # Under its mask lies a 0 that means nothing.
    try:
        number = np.asarray(returned).item()
        return None if isinstance(number, str | bytes) else float(number)
    except OverflowError:  # An integer too large for a float.
        return math.inf
    except (TypeError, ValueError):
        return None
