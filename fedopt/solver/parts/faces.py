"""A trust-region step inside linear limits that may repeat each other, or meet in great numbers."""

import math

import numpy as np
from scipy.optimize import nnls

from fedopt.solver.parts.trust_step import Faces, holding_forces, trust_step, walk_faces
from fedopt.support.arrays import Floats

# A row within this many radii of a limit is on it.
TOUCH = 1e-10


def step_within(
    gradient: Floats, hessian: Floats, radius: float, faces: Faces, start: Floats
) -> tuple[Floats, Floats]:
    """A step at least as low as `start`, which the faces must hold, and each row's multiplier."""
    forces = np.zeros(len(faces.rows))
    if not len(forces):
        return trust_step(gradient, hessian, radius), forces
    for _ in range(4):
        sides = independent(faces, _touching(faces, start, radius))
        step, sides = walk_faces(gradient, hessian, radius, faces, start, sides)
        slope, touching = gradient + hessian.dot(step), _touching(faces, step, radius)
        if step.dot(step) > 0.9 * radius * radius or not touching[sides == 0].any():
            break
        # Where more rows meet than are held, the walk can go round in circles.
        start = step + _steepest_move(slope, hessian, radius, faces, step, touching)
        if np.linalg.norm(start - step) <= 1e-6 * radius:
            break
    held = sides.nonzero()[0]
    forces[held] = holding_forces(slope, step, radius, faces.rows[held])
    return step, forces


def balancing_forces(slope: Floats, faces: Faces, sides: Floats, ridge: float = 0.0) -> Floats:
    """The multipliers that leave least of `slope`. Only an equality's may oppose its side.

    With a `ridge`, rows that differ by less than that angle share their force.
    """
    held = sides.nonzero()[0]
    either = held[faces.lower[held] >= faces.upper[held]]
    places, signs = np.concatenate((held, either)), np.concatenate((sides[held], -sides[either]))
    forces, size = np.zeros(len(sides)), float(np.linalg.norm(slope))
    if len(held) and 0 < size < math.inf:
        system = np.concatenate((faces.rows[places].T * signs, ridge * np.eye(len(places))))
        target = np.concatenate((-slope / size, np.zeros(len(places))))
        try:
            found = nnls(system, target, maxiter=30 * len(places))[0]
        except (RuntimeError, ValueError):  # No convergence, or no finite system.
            return forces + math.nan
        np.add.at(forces, places, size * signs * found)
    return forces


def _touching(faces: Faces, step: Floats, radius: float) -> Floats:
    reached, touch = faces.rows.dot(step), TOUCH * radius
    return np.where(faces.upper - reached <= touch, 1.0, -1.0 * (reached - faces.lower <= touch))


def independent(faces: Faces, sides: Floats) -> Floats:
    """Lets go of rows that repeat others. Equalities are held first."""
    held = sides.nonzero()[0]
    held = held[np.argsort(faces.lower[held] < faces.upper[held], kind="stable")]
    rests, doubts = faces.rows[held], np.broadcast_to(faces.doubts, len(sides))
    for place, index in enumerate(held):
        length = math.sqrt(rests[place].dot(rests[place]))
        if length <= doubts[index] + 1e-8:
            sides[index] = 0.0
        else:
            axis = rests[place] / length
            rests -= np.outer(rests.dot(axis), axis)
    return sides


def _steepest_move(
    slope: Floats, hessian: Floats, radius: float, faces: Faces, step: Floats, touching: Floats
) -> Floats:
    """The best move along the steepest way down that the touching rows leave open."""
    way = -slope - balancing_forces(slope, faces, touching).dot(faces.rows)
    fall = math.sqrt(way.dot(way))
    if not fall > 1e-6 * math.sqrt(slope.dot(slope)):
        return np.zeros_like(step)
    way /= fall
    moves, bend = faces.rows.dot(way), float(way.dot(hessian).dot(way))
    room = np.where(moves > 0, faces.upper, faces.lower) - faces.rows.dot(step)
    moving = np.abs(moves) > 1e-9
    length = (room[moving] / moves[moving]).min(initial=radius - math.sqrt(step.dot(step)))
    move: Floats = way * max(min(length, fall / bend) if bend > 0 else length, 0.0)
    return move
