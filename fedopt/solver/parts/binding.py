"""Which constraints bind at a point, and at what prices."""

from typing import NamedTuple

import numpy as np

from fedopt.solver.parts.faces import balancing_forces
from fedopt.solver.parts.merit import LocalProblem
from fedopt.solver.parts.region import Region
from fedopt.solver.parts.trust_step import Faces
from fedopt.support.arrays import Floats


class Binding(NamedTuple):
    """Multipliers are positive at an upper limit, and negative at a lower one."""

    exact: Floats  # The multiplier of each row of the limits.
    modelled: Floats  # And of each of the problem's.
    inward: Floats  # The unit normals of equalities, and of the rows that hold the cost back.
    rest: Floats  # The part of the cost's slope that the multipliers leave.

    def way_in(self) -> Floats:
        """A step that leaves each of those rows by a distance of 1."""
        way: Floats = np.linalg.pinv(self.inward, rcond=1e-4).sum(axis=1)
        return way

    def face(self) -> Floats:
        """Orthonormal rows that span the directions which none of those rows holds."""
        _, sizes, directions = np.linalg.svd(self.inward)
        face: Floats = directions[np.count_nonzero(sizes > 1e-4) :]
        return face


def binding(problem: LocalProblem, limits: Region, near: float) -> Binding:
    """Among the rows, not the box, of the limits and the problem that are within `near` of 0."""
    rows = np.concatenate((limits.matrix, problem.jacobian))
    lower = np.concatenate((limits.row_lower, problem.lower - problem.values))
    upper = np.concatenate((limits.row_upper, problem.upper - problem.values))
    norms = np.linalg.norm(rows, axis=1)
    norms[norms == 0] = np.nan
    at_lower, at_upper = lower >= -near * norms, upper <= near * norms
    sides, is_equality = np.where(at_upper, 1.0, -1.0 * at_lower), at_lower & at_upper
    faces = Faces(rows / norms[:, None], 0.0 * sides, 1.0 - is_equality)
    forces = balancing_forces(problem.gradient, faces, sides, ridge=1e-5)
    weak = near * np.linalg.norm(problem.hessian) + 1e-9 * np.abs(forces).max(initial=0.0)
    holds = is_equality | (np.abs(forces) > weak)
    exact, modelled = np.split(np.where(sides == 0, 0.0, forces / norms), [len(limits.matrix)])
    rest = problem.gradient + np.append(exact, modelled).dot(rows)
    return Binding(exact, modelled, -sides[holds, None] * faces.rows[holds], rest)
