"""Finds a point that satisfies linear constraints."""

import numpy as np

from fedopt.errors import SetupError
from fedopt.solver.parts.region import Region
from fedopt.solver.parts.variational import project
from fedopt.support.arrays import Floats

_ROUNDING = 1e-13


def nearest_feasible(x: Floats, region: Region) -> Floats:
    """The point of the region nearest to x, which must be inside its box."""
    if _is_feasible(x, region):
        return x
    ones = np.ones(len(x))
    inside = _any_feasible(x, region)
    return region.move(inside, project(x - inside, region.steps_from(inside, ones), ones))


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
