"""Reads shared linear constraints, and finds a point that satisfies them."""

from typing import Any

import numpy as np

from fedopt.errors import SetupError
from fedopt.solver.arguments import read_numbers
from fedopt.solver.parts.region import Region
from fedopt.solver.parts.variational import project
from fedopt.support.arrays import Floats

_ROUNDING = 1e-13


def read_constraints(constraints: Any, size: int) -> tuple[Floats, Floats, Floats]:
    """The rows of one `LinearConstraint` or of several, stacked: matrix, lower and upper."""
    if constraints is None:
        constraints = []
    elif not isinstance(constraints, list | tuple):
        constraints = [constraints]
    parts = [(np.zeros((0, size)), np.zeros(0), np.zeros(0))]
    parts += [_read_one(f"constraints[{at}]", item, size) for at, item in enumerate(constraints)]
    matrix, lower, upper = (np.concatenate(pieces) for pieces in zip(*parts, strict=True))
    return matrix, lower, upper


def nearest_feasible(x: Floats, region: Region) -> Floats:
    """The point of the region nearest to x, which must be inside its box."""
    if _is_feasible(x, region):
        return x
    ones = np.ones(len(x))
    inside = _any_feasible(x, region)
    return region.move(inside, project(x - inside, region.steps_from(inside, ones), ones))


def _read_one(name: str, constraint: Any, size: int) -> tuple[Floats, Floats, Floats]:
    if not all(hasattr(constraint, part) for part in ("A", "lb", "ub")):
        raise SetupError(
            f"{name} is a {type(constraint).__name__}, but a game takes only linear constraints. "
            "Use scipy.optimize.LinearConstraint(A, lb, ub)."
        )
    dense = constraint.A.toarray() if hasattr(constraint.A, "toarray") else constraint.A
    matrix = np.atleast_2d(read_numbers(f"{name}.A", dense))
    if matrix.ndim != 2 or matrix.shape[1] != size:
        raise SetupError(
            f"{name} has a matrix of shape {matrix.shape}, but x0 has {size} variables. "
            "Give one column for each."
        )
    lower = np.broadcast_to(read_numbers(f"{name}.lb", constraint.lb), len(matrix))
    upper = np.broadcast_to(read_numbers(f"{name}.ub", constraint.ub), len(matrix))
    if not np.isfinite(matrix).all() or np.isnan(lower).any() or np.isnan(upper).any():
        raise SetupError(f"{name} needs finite coefficients, and limits that are not NaN.")
    if (empty := (lower > upper) | (lower == np.inf) | (upper == -np.inf)).any():
        row = np.argmax(empty)
        raise SetupError(
            f"{name} is infeasible: no point satisfies the limits ({lower[row]}, {upper[row]}) "
            f"of its row {row}. Give a lower limit that is at most the upper one."
        )
    return matrix, lower, upper


def _is_feasible(x: Floats, region: Region) -> bool:
    used, slack = region.matrix @ x, _ROUNDING * (np.abs(region.matrix) @ np.abs(x))
    return bool(np.all((region.row_lower - slack <= used) & (used <= region.row_upper + slack)))


def _any_feasible(x: Floats, region: Region) -> Floats:
    """A linear programme for the shortest way in, scaled so that its tolerance is relative."""
    from scipy.optimize import linprog  # Not at the top: a party imports this module.

    sizes = np.abs(region.matrix).max(axis=1)
    sizes[sizes == 0.0] = 1.0
    used = region.matrix @ x
    rows = np.vstack([region.matrix, -region.matrix]) / np.tile(sizes, 2)[:, None]
    room = np.concatenate([region.row_upper - used, used - region.row_lower]) / np.tile(sizes, 2)
    rows, room = rows[np.isfinite(room)], room[np.isfinite(room)]
    unit = max(-room.min(), 1e-4 * np.abs(x).max())
    reach = np.concatenate([region.upper - x, x - region.lower]) / unit
    found = linprog(
        np.ones(len(reach)),
        A_ub=np.hstack([rows, -rows]),
        b_ub=room / unit,
        bounds=np.column_stack([np.zeros(len(reach)), reach]),
        options={"primal_feasibility_tolerance": 1e-10},
    )
    if not found.success:
        raise SetupError(
            "the constraints are infeasible: no point satisfies all of them within the bounds. "
            "Loosen a constraint or a bound."
        )
    up, down = np.split(found.x, 2)
    return region.move(x, unit * (up - down))
