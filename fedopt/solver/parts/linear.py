"""The nearest point that satisfies linear constraints, by DAQP's dual active-set method."""

import daqp
import numpy as np

from fedopt.errors import SetupError
from fedopt.solver.parts.region import Region
from fedopt.support.arrays import Floats, Mask

# Shares of the size of a row's terms: what one sum can be off by, and what still counts as held.
ROUNDING, TOLERANCE = 1e-15, 1e-13
_ENDLESS = 1e30


def shortest_step(limits: Region) -> Floats | None:
    """The shortest step within the limits, to 11 digits; None if there is none."""
    rows, lower, upper = limits.as_rows()
    norms = np.linalg.norm(rows, axis=1)
    if np.any((norms == 0) & ((lower > 0) | (upper < 0))):
        return None
    rows, lower, upper, norms = (part[norms > 0] for part in (rows, lower, upper, norms))
    size, unit = rows.shape[1], (np.maximum(lower, -upper) / norms).max(initial=0.0)
    if unit == 0:
        return np.zeros(size)
    lower, upper = np.clip(np.array([lower, upper]) / (unit * norms), -_ENDLESS, _ENDLESS)
    # Equalities go in as narrow bands, because DAQP's own kind must be independent.
    problem = np.eye(size), np.zeros(size), rows / norms[:, None], upper + 1e-14, lower - 1e-14
    step, _, flag, _ = daqp.solve(*problem, primal_tol=1e-11, eps_prox=0.0)
    return unit * step if flag > 0 and np.isfinite(step).all() else None


def nearest_feasible(x: Floats, region: Region, units: Floats | None = None) -> Floats:
    """The point of the region nearest to x, which must be inside its box."""
    found = moved_inside(x, region, np.ones(len(x)) if units is None else units)
    if found is None:  # Columns of very different sizes make rows look parallel.
        found = moved_inside(x, region, _balancing_units(region.matrix))
    if found is None:
        raise SetupError(
            "the constraints are infeasible: no point satisfies all of them within the bounds. "
            "Loosen a constraint or a bound."
        )
    return found


def moved_inside(x: Floats, region: Region, units: Floats) -> Floats | None:
    """As `nearest_feasible`, or None. Each pass removes what the last one's rounding left."""
    terms, sizes = np.abs(region.matrix), np.abs(x)
    for _ in range(3):
        if np.all(region.excess(x) <= ROUNDING * (terms @ np.abs(x))):
            return x
        used = region.matrix @ x
        box = (region.lower - x) / units, (region.upper - x) / units
        # Rows that repeat each other may disagree in their last digits.
        for slack in np.outer([0.0, ROUNDING, 0.5 * TOLERANCE], terms @ sizes):
            room = region.row_lower - used - slack, region.row_upper - used + slack
            if (step := shortest_step(Region(*box, region.matrix * units, *room))) is not None:
                x = region.move(x, units * step, ROUNDING * np.abs(units * step))
                sizes = np.maximum(sizes, np.abs(x))
                break
    return x if np.all(region.excess(x) <= TOLERANCE * (terms @ sizes)) else None


def strictly_inside(x: Floats, region: Region, strict: Mask, units: Floats) -> Floats:
    """Removes what rounding left, so that no way of adding up breaks the `strict` rows."""
    margins = strict * (4 * ROUNDING) * (np.abs(region.matrix) @ np.abs(x))
    inner = region._replace(
        row_lower=region.row_lower + margins, row_upper=region.row_upper - margins
    )
    found = moved_inside(x, inner, units)
    return x if found is None else found


def _balancing_units(matrix: Floats) -> Floats:
    """Units in which the coefficients' sizes are as even as scaling rows and columns makes them."""
    is_used = matrix != 0
    logs, columns = np.log(np.where(is_used, np.abs(matrix), 1.0)), np.zeros(matrix.shape[1])
    for _ in range(20):
        rows = ((logs - columns) * is_used).sum(axis=1) / np.maximum(is_used.sum(axis=1), 1)
        columns = ((logs.T - rows) * is_used.T).sum(axis=1) / np.maximum(is_used.sum(axis=0), 1)
    return np.exp(-columns)
