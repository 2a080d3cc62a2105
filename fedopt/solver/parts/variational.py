"""Affine variational inequalities: the first-order conditions of a game with quadratic costs.

Find s in a polytope such that `(slopes + jacobian @ s) @ (t - s) >= 0` for every t in it. With
a symmetric, positive definite Jacobian this is a quadratic programme.
"""

from dataclasses import dataclass

import numpy as np

from fedopt.solver.parts.region import Region
from fedopt.support.arrays import Floats

_ACTIVE_SET_GUESSES = 12
_ROUNDING = 1e-11


@dataclass(frozen=True, eq=False)
class Solution:
    step: Floats
    prices: Floats  # One per shared constraint: positive at its upper limit, negative at its lower.


def solve_nearby(jacobian: Floats, slopes: Floats, region: Region) -> Solution | None:
    """The solution that Newton's method reaches from the origin, if it reaches one."""
    problem = _Balanced(jacobian, slopes, region)
    found = problem.settle(problem.touching())
    return None if found is None else problem.restore(*found)


def solve(jacobian: Floats, slopes: Floats, region: Region) -> Solution:
    """A solution. There is one whatever the Jacobian, as long as the region is bounded."""
    problem = _Balanced(jacobian, slopes, region)
    found = problem.settle(problem.touching())
    if found is None:
        step, multipliers = problem.pivot()
        found = problem.settle(np.sign(multipliers)) or (step, multipliers)
    return problem.restore(*found)


def project(point: Floats, region: Region, weights: Floats) -> Floats:
    """The point of a region that holds the origin which is nearest in the weighted norm."""
    if not len(region.matrix):
        return np.clip(point, region.lower, region.upper)
    reach = 2.0 * np.sqrt(weights @ point**2 / weights)
    return solve(np.diag(weights), -weights * point, region.within(reach)).step


class _Balanced:
    """The problem in variables that even out the Jacobian, with bounds as unit constraint rows."""

    def __init__(self, jacobian: Floats, slopes: Floats, region: Region) -> None:
        sizes = np.maximum(np.abs(jacobian).max(axis=1), 1e-6 * np.abs(slopes))
        sizes = np.where(sizes > 0.0, sizes, sizes.max() or 1.0)
        self.region = region
        self.stretch = 1.0 / np.sqrt(sizes)
        self.jacobian = jacobian * np.outer(self.stretch, self.stretch)
        self.slopes = slopes * self.stretch
        rows = np.vstack([np.eye(len(slopes)), region.matrix]) * self.stretch
        lengths = np.linalg.norm(rows, axis=1)
        self.lengths = np.where(lengths > 0.0, lengths, np.inf)
        self.normals = rows / self.lengths[:, None]
        # A row of zeros binds nobody.
        self.low = _divide(np.concatenate([region.lower, region.row_lower]), lengths, -np.inf)
        self.high = _divide(np.concatenate([region.upper, region.row_upper]), lengths, np.inf)

    def restore(self, step: Floats, multipliers: Floats) -> Solution:
        inside = np.clip(step * self.stretch, self.region.lower, self.region.upper)
        return Solution(inside, (multipliers / self.lengths)[len(step) :])

    def touching(self) -> Floats:
        """The limits that the origin is on: the best guess at those that will bind."""
        near = _ROUNDING / self.lengths
        return 1.0 * (self.high <= near) - 1.0 * (self.low >= -near)

    def settle(self, sides: Floats) -> tuple[Floats, Floats] | None:
        """Primal-dual active sets. `sides` guesses which limit of each row binds: -1, 0 or 1."""
        equalities = self.low == self.high
        for _ in range(_ACTIVE_SET_GUESSES):
            sides = np.where(equalities, 1.0, sides)
            step, multipliers, consistent = self._on_face(sides)
            levels = self.normals @ step
            slack = _ROUNDING * np.abs(step).max()
            pulls_away = (sides * multipliers < -slack) & ~equalities
            crossed = 1.0 * (levels > self.high + slack) - 1.0 * (levels < self.low - slack)
            revised = np.where(sides == 0.0, crossed, np.where(pulls_away, 0.0, sides))
            if np.array_equal(revised, sides):
                return (step, multipliers) if consistent else None
            sides = revised
        return None

    def _on_face(self, sides: Floats) -> tuple[Floats, Floats, bool]:
        """The stationary point with the guessed limits binding, and whether they can all bind."""
        active = sides != 0.0
        normals = self.normals[active]
        limits = np.where(sides > 0.0, self.high, self.low)[active]
        system = np.block([[self.jacobian, normals.T], [normals, np.zeros((len(limits),) * 2)]])
        target = np.concatenate([-self.slopes, limits])
        inverse = np.linalg.pinv(system, rcond=1e-14)
        solution = inverse @ target
        solution += inverse @ (target - system @ solution)  # Large prices swamp a short step.
        misfit = np.abs(system @ solution - target).max()
        multipliers = np.zeros(len(sides))
        step, multipliers[active] = np.split(solution, [len(self.slopes)])
        return step, multipliers, bool(misfit <= _ROUNDING * np.abs(target).max())

    def pivot(self) -> tuple[Floats, Floats]:
        """Solves it as a complementarity problem in `step - corner >= 0` and the multipliers."""
        size = len(self.slopes)
        corner = self.low[:size]
        above = np.flatnonzero(np.isfinite(self.high))
        below = size + np.flatnonzero(np.isfinite(self.low[size:]))
        normals = np.vstack([self.normals[above], -self.normals[below]])
        room = np.concatenate([self.high[above], -self.low[below]]) - normals @ corner
        matrix = np.block([[self.jacobian, normals.T], [-normals, np.zeros((len(room),) * 2)]])
        offsets = np.concatenate([self.slopes + self.jacobian @ corner, room])
        # Uneven entries break ties. The upper bounds stay firm, so the path cannot run off.
        cover = 1.0 + np.sqrt(np.arange(2, len(offsets) + 2) * np.pi) % 1.0
        cover[size : 2 * size] = 0.0
        solution, slacks = _lemke(matrix, offsets, cover)
        multipliers = np.zeros(len(self.normals))
        multipliers[:size] -= slacks[:size]
        multipliers[above] += solution[size : size + len(above)]
        multipliers[below] -= solution[size + len(above) :]
        return corner + solution[:size], multipliers


def _divide(limits: Floats, lengths: Floats, default: float) -> Floats:
    quotients = np.full(len(limits), default)
    np.divide(limits, lengths, out=quotients, where=lengths > 0.0)
    return quotients


def _lemke(matrix: Floats, offsets: Floats, cover: Floats) -> tuple[Floats, Floats]:
    """Lemke's method: z >= 0 and w = matrix @ z + offsets >= 0 with z @ w = 0."""
    size = len(offsets)
    if offsets.min() >= 0.0:
        return np.zeros(size), offsets
    tableau = np.column_stack([np.eye(size), -matrix, -cover, offsets])
    basis = np.arange(size)
    entering = artificial = 2 * size
    row = int(np.argmin(_divide(offsets, cover, np.inf)))
    negligible = 1e-14 * np.abs(offsets).max()
    for _ in range(50 * size):
        pivot_row = tableau[row] / tableau[row, entering]
        tableau -= np.outer(tableau[:, entering], pivot_row)
        tableau[row] = pivot_row
        leaving, basis[row] = basis[row], entering
        if tableau[basis == artificial, -1].sum() <= negligible:
            break
        entering = (leaving + size) % (2 * size)
        column = tableau[:, entering]
        ratios = _divide(tableau[:, -1], np.where(column > _ROUNDING, column, 0.0), np.inf)
        row = int(np.argmin(ratios))
        if np.isinf(ratios[row]):
            break
    values = np.zeros(2 * size + 1)
    values[basis] = np.maximum(tableau[:, -1], 0.0)
    return values[size:artificial], values[:size]
