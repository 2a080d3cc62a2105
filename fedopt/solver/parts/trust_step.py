"""The trust-region subproblem (the paper's TRSAPP), with linear limits on the step."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv, dsyevd, dtrtrs

from fedopt.solver.parts.region import Region
from fedopt.support.arrays import Floats

# A step on the boundary may be this much too long before it is scaled back.
LENGTH_TOLERANCE = 1.02
MAX_NEWTON_STEPS = 30
# Eigenvectors cost O(n³), so a large indefinite problem is solved in a subspace of this size.
KRYLOV_SIZE = 14


def trust_step(
    gradient: Floats, hessian: Floats, radius: float, limits: Region | None = None
) -> Floats:
    """A step that nearly minimises g·d + ½ d·H·d, subject to ‖d‖ <= radius and the limits.

    The limits must hold the zero step.
    """
    step = _ball_step(gradient, hessian, radius)
    if limits is None or limits.holds(step):
        return step
    return _active_set_step(gradient, hessian, radius, limits)


def within_limits(step: Floats, limits: Region) -> Floats:
    """The allowed step nearest to `step`."""
    if limits.holds(step):
        return step
    return trust_step(-step, np.eye(len(step)), math.sqrt(step.dot(step)), limits)


def _ball_step(gradient: Floats, hessian: Floats, radius: float) -> Floats:
    """Moré and Sorensen's method: Newton's iteration on the shift μ in (H + μI) d = -g."""
    shift, shifted = 0.0, hessian
    for _ in range(MAX_NEWTON_STEPS):
        factor, uphill, indefinite = dposv(shifted.T, gradient, 1)
        if indefinite:
            break
        length = math.sqrt(uphill.dot(uphill))
        if length <= LENGTH_TOLERANCE * radius:
            step: Floats = uphill * (-radius / max(length, radius))
            return step
        if not length < 1e50 * radius:
            break
        solved = dtrtrs(factor, uphill, 1)[0]
        shift += length * length / solved.dot(solved) * (length / radius - 1)
        shifted = hessian.copy()
        shifted.ravel()[:: len(gradient) + 1] += shift
    if len(gradient) <= 3 * KRYLOV_SIZE or not gradient.dot(gradient) > 0:
        return _eigen_step(gradient, hessian, radius)
    basis = _krylov_basis(gradient, hessian)
    within = _eigen_step(basis.dot(gradient), basis.dot(hessian).dot(basis.T), radius)
    return np.asarray(within.dot(basis))


def _krylov_basis(gradient: Floats, hessian: Floats) -> Floats:
    """Orthonormal rows that span g, Hg, H²g and so on."""
    basis = np.zeros((KRYLOV_SIZE, len(gradient)))
    basis[0] = gradient / math.sqrt(gradient.dot(gradient))
    for count in range(1, KRYLOV_SIZE):
        known, product = basis[:count], hessian.dot(basis[count - 1])
        rest = product - known.dot(product).dot(known)
        rest -= known.dot(rest).dot(known)
        square = rest.dot(rest)
        if not square > 1e-20 * product.dot(product):
            return known
        basis[count] = rest / math.sqrt(square)
    return basis


def _eigen_step(gradient: Floats, hessian: Floats, radius: float) -> Floats:
    """The same iteration in the Hessian's eigenvectors, for when it is not positive definite."""
    curvatures, vectors, _ = dsyevd(hessian)
    slopes = gradient.dot(vectors) / radius
    size = max(-curvatures[0], curvatures[-1], math.sqrt(slopes.dot(slopes)))
    if not size > 0:
        return np.zeros_like(gradient)
    slopes /= size
    is_concave = curvatures[0] < -1e-10 * size
    gaps = (curvatures - min(curvatures[0], 0.0)) / size
    shift = max((np.abs(slopes) - gaps).max(), 1e-14)
    for _ in range(MAX_NEWTON_STEPS):
        shifted = gaps + shift
        uphill = slopes / shifted
        square = uphill.dot(uphill)
        if square <= LENGTH_TOLERANCE**2:
            break
        shift += square / uphill.dot(uphill / shifted) * (math.sqrt(square) - 1)
    if square < 1 and is_concave:  # The hard case: no slope along the most concave direction.
        uphill[0] = math.copysign(math.sqrt(1 - square + uphill[0] ** 2), uphill[0])
    step: Floats = vectors.dot(uphill) * (-radius / math.sqrt(max(square, 1.0)))
    return step


def _active_set_step(gradient: Floats, hessian: Floats, radius: float, limits: Region) -> Floats:
    faces = Faces.of(*limits.as_rows())
    # Those reached already start held.
    sides = (faces.upper <= 0).astype(float) - (faces.lower >= 0)
    sides[len(gradient) :] = 0
    return walk_faces(gradient, hessian, radius, faces, np.zeros_like(gradient), sides)[0]


class Faces(NamedTuple):
    """Limits on a step, as rows of length 1."""

    rows: Floats
    lower: Floats
    upper: Floats
    # The angle within which each row is known. That near to the held rows, it repeats them.
    doubts: Floats | float = 0.0

    @classmethod
    def of(cls, rows: Floats, lower: Floats, upper: Floats) -> "Faces":
        """From rows of any length. One of length 0 holds nothing back."""
        norms = np.sqrt(np.einsum("ij,ij->i", rows, rows))
        if not norms.all():
            return cls.of(rows[norms > 0], lower[norms > 0], upper[norms > 0])
        return cls(rows / norms[:, None], lower / norms, upper / norms)


def walk_faces(
    gradient: Floats, hessian: Floats, radius: float, faces: Faces, step: Floats, sides: Floats
) -> tuple[Floats, Floats]:
    """Walks from `step` from face to face. Returns the lowest point, and the sides held there.

    `sides` is +1 or -1 for a row held at its upper or lower limit. Held rows are independent.
    """
    rows, lower, upper, doubts = faces
    best, least = (step, sides.copy()), float(step.dot(gradient + 0.5 * hessian.dot(step)))
    releases, sides = len(rows), sides.copy()
    for _ in range(3 * len(rows) + 3):
        held = sides.nonzero()[0]
        target, basis = _face_step(gradient, hessian, radius, rows[held], step)
        now, moves = rows.dot(step), rows.dot(target - step)
        room = np.where(moves > 0, upper, lower) - now
        moving = (sides == 0) & (np.abs(moves) > 1e-12 * radius)
        if isinstance(doubts, np.ndarray):
            moving &= np.linalg.norm(rows.dot(basis), axis=1) > doubts
        shares = np.divide(room, moves, out=np.full(len(rows), np.inf), where=moving)
        blocker = shares.argmin()
        step = step + min(max(shares[blocker], 0.0), 1.0) * (target - step)
        slope = gradient + hessian.dot(step)
        value = 0.5 * step.dot(gradient + slope)
        if shares[blocker] < 1:
            sides[blocker] = np.sign(moves[blocker])
        if value <= least:
            best, least = (step, sides.copy()), value
        if shares[blocker] < 1:
            continue
        forces = holding_forces(slope, step, radius, rows[held] * sides[held, None])
        forces[upper[held] <= lower[held]] = 0.0  # An equality may pull either way.
        if not releases or not held.size or forces.min() >= 0:
            break
        sides[held[forces < 0.5 * forces.min()]] = 0
        releases -= 1
    return best


def _face_step(
    gradient: Floats, hessian: Floats, radius: float, held: Floats, step: Floats
) -> tuple[Floats, Floats]:
    """The best step that agrees with `step` along the rows `held`, and the face's own axes."""
    if not len(held):
        return _ball_step(gradient, hessian, radius), np.eye(len(step))
    basis = np.linalg.qr(held.T, mode="complete")[0][:, len(held) :]
    foot: Floats = step - basis.dot(step.dot(basis))
    room = radius * radius - foot.dot(foot)
    if not basis.size or room <= 0:
        return step, basis
    slope = (gradient + hessian.dot(foot)).dot(basis)
    within = _ball_step(slope, basis.T.dot(hessian).dot(basis), math.sqrt(room))
    return foot + basis.dot(within), basis


def holding_forces(slope: Floats, step: Floats, radius: float, normals: Floats) -> Floats:
    """The Lagrange multiplier of each outward normal. A negative one holds the step back."""
    count = len(normals)
    if step.dot(step) > 0.98 * radius * radius:
        normals = np.concatenate((normals, step[None] / radius))
    return np.asarray(np.linalg.lstsq(normals.T, -slope, rcond=None)[0][:count], dtype=float)
