"""A trust-region step that also leaves a saddle on a limit, where no slope shows the way off it."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from fedopt.solver.parts.region import Region
from fedopt.solver.parts.trust_step import Faces, holding_forces, trust_step, walk_faces
from fedopt.support.arrays import Floats, Mask

_NEAR = 1e-3  # A limit within this many radii is as good as reached.
_FAINT_FORCE = 0.01  # Of what the lowest curvature makes of the step that is left.
_MOST_FACES = 300


def step_off_saddles(gradient: Floats, hessian: Floats, radius: float, limits: Region) -> Floats:
    """As `trust_step`, which holds on to a limit that it starts from unless a slope leads away."""
    step = trust_step(gradient, hessian, radius, limits)
    faces = Faces.of(*limits.as_rows())
    if -step @ (gradient + 0.5 * hessian @ step) < 1e-6 * np.abs(hessian).max() * (step @ step):
        from_here = 0 * step  # It has only drifted along a level direction.
    else:
        from_here = step
    if not len(faces.rows) or math.hypot(*from_here) > 0.9 * radius:
        return step
    lower = _lower_point(gradient, hessian, radius, faces, from_here)
    if lower is None:
        return step
    return min(step, lower, key=lambda end: float(end @ (gradient + 0.5 * hessian @ end)))


def _lower_point(
    gradient: Floats, hessian: Floats, radius: float, faces: Faces, step: Floats
) -> Floats | None:
    """One below `step`, reached by negative curvature off the limits that it touches."""
    spare = radius - math.hypot(*step)
    reached = faces.rows @ step
    at_upper = faces.upper - reached <= _NEAR * radius
    at_lower = reached - faces.lower <= _NEAR * radius
    near = at_upper | at_lower
    if not near.any() or (lowest := np.linalg.eigvalsh(hessian)[0]) >= 0:
        return None
    normals = (faces.rows * np.where(at_upper, 1.0, -1.0)[:, None])[near]
    forces = holding_forces(gradient + hessian @ step, step, radius, normals)
    is_idle = (forces < -_FAINT_FORCE * lowest * spare) & ~(at_upper & at_lower)[near]
    for held in itertools.islice(_faces(is_idle), _MOST_FACES):
        for sign in (1.0, -1.0):
            way = _concave_way(hessian, normals, held, sign)
            if way @ hessian @ way < 1e-6 * lowest:
                moves = faces.rows[~near] @ way
                room = np.where(moves > 0, faces.upper[~near], faces.lower[~near]) - reached[~near]
                start = step + way * (room[moves != 0] / moves[moves != 0]).min(initial=spare)
                end = walk_faces(gradient, hessian, radius, faces, start, 0 * reached)[0]
                if (end - step) @ (gradient + 0.5 * hessian @ (end + step)) < 0:
                    return end
    return None


def _faces(is_idle: Mask) -> Iterator[Mask]:
    """The limits to hold: first none of the idle ones, then all but one, all but two, and so on."""
    yield ~is_idle
    for count in range(1, np.count_nonzero(is_idle)):
        for released in itertools.combinations(np.flatnonzero(is_idle), count):
            yield ~np.isin(np.arange(len(is_idle)), released)


def _concave_way(hessian: Floats, normals: Floats, held: Mask, sign: float) -> Floats:
    """Of length 1, along the `held` limits and inside the rest; or 0 if it finds none."""
    way: Floats = np.zeros(len(hessian))
    while True:
        _, sizes, turn = np.linalg.svd(normals[held])
        face = turn[np.count_nonzero(sizes > 1e-8) :]
        curvatures, directions = np.linalg.eigh(face @ hessian @ face.T)
        if not len(face) or curvatures[0] >= 0:
            return np.zeros(len(way))
        found = directions[:, 0] @ face
        way = np.asarray(found * math.copysign(1.0, found @ way or sign), dtype=float)
        if not (outward := ~held & (normals @ way > 1e-9)).any():
            return way
        held = held | outward
