"""The trust-region step under modelled constraints.

Byrd and Omojokun's step first nears the linearised constraints, then lowers the Lagrangian's model
without leaving them farther. Taking it again on the models, from its own end, corrects it for the
constraints' curvature at no evaluation.
"""

import math
from typing import NamedTuple

import numpy as np

from fedopt.solver.parts.faces import TOUCH, independent, step_within
from fedopt.solver.parts.linear import shortest_step
from fedopt.solver.parts.merit import LocalProblem, Merit
from fedopt.solver.parts.region import Region
from fedopt.solver.parts.trust_step import Faces, trust_step
from fedopt.support.arrays import Floats

# The share of the radius that may go to nearing the constraints.
NORMAL = 0.8
CORRECTIONS = 5
# The penalty exceeds the multipliers by this factor.
MARGIN = 1.5
# A violation below this share of a step's length is what any step along a curve leaves.
SLIGHT = 0.05
# In slopes of the cost: the least penalty, and the largest multipliers. Rows that all but repeat
# each other call for larger ones, which would forbid every step.
LEAST, MOST = 0.1, 300.0
# Rows that differ by more than this angle are never taken for repeats.
MOST_DOUBT = 1e-3


class ConstrainedStep(NamedTuple):
    vector: Floats
    merit: Merit  # By which to judge it, with the multipliers at its end.
    decrease: float  # Of the merit, as the models predict it.

    @property
    def length(self) -> float:
        return math.sqrt(self.vector.dot(self.vector))


class _Move(NamedTuple):
    vector: Floats
    multipliers: Floats
    is_relaxed: bool  # Whether the linearised constraints were out of reach.


def constrained_step(
    problem: LocalProblem, radius: float, limits: Region | None = None, before: Merit | None = None
) -> ConstrainedStep:
    """A step of at most `radius` within the exact `limits`, which must hold the zero step.

    `before` is the last step's merit, on the problem's scale. A decrease of 0 means that the
    models know no better point.
    """
    merit, size = Merit.of(problem, radius, before), len(problem.gradient)
    endless = np.full(size, np.inf)
    exact = Faces.of(*(limits or Region.of_box(-endless, endless)).as_rows())
    best: list[_Move] = []
    for _ in range(5):  # Nearer, while the models' curvature spoils the linearised step.
        moves = _moves(_without_repeats(problem, radius, exact), merit, radius, exact)
        step = _best_of([*best, *moves], problem, merit, radius)
        best = [_Move(step.vector, step.merit.multipliers, False)] * (step.decrease > 0)
        radius = 0.3 * math.sqrt(moves[0].vector.dot(moves[0].vector))
        if (best and step.length > 0.1 * radius) or radius == 0:
            break
    return step if step.decrease > 0 else ConstrainedStep(np.zeros(size), step.merit, 0.0)


def _without_repeats(problem: LocalProblem, radius: float, exact: Faces) -> LocalProblem:
    """Lifts the limits of equalities that others imply.

    Their slopes agree only where they hold. Elsewhere they seem to cross, and would pin the step.
    """
    norms = np.linalg.norm(problem.jacobian, axis=1)
    equal = np.flatnonzero((problem.lower == problem.upper) & (norms > 0))
    planes = exact.rows[exact.upper - exact.lower <= TOUCH * radius]
    if not len(equal) or len(equal) + len(planes) < 2:
        return problem
    distances = (problem.values - problem.lower)[equal] / norms[equal]
    bends = np.linalg.norm(problem.curvatures[equal], axis=(1, 2)) / norms[equal]
    doubt = np.broadcast_to(problem.doubts, len(norms))[equal].max()
    doubt = min(3 * doubt + 3 * bends.max() * np.abs(distances).max(), MOST_DOUBT)
    rows = np.concatenate((planes, problem.jacobian[equal] / norms[equal, None]))
    rows = np.column_stack((rows, np.append(0 * planes[:, 0], distances / radius)))
    zeros = np.zeros(len(rows))
    repeats = equal[independent(Faces(rows, zeros, zeros, doubt), zeros + 1)[len(planes) :] == 0]
    lower, upper = problem.lower.copy(), problem.upper.copy()
    lower[repeats], upper[repeats] = -np.inf, np.inf
    return problem._replace(lower=lower, upper=upper)


def _moves(problem: LocalProblem, merit: Merit, radius: float, exact: Faces) -> list[_Move]:
    """Newton's iterates for the models' own optimum in the trust region."""
    move = _Move(np.zeros(len(problem.gradient)), merit.multipliers, False)
    moves, last_change = [], math.inf
    for count in range(1 + CORRECTIONS):
        before, move = move, _composite(problem, merit, radius, exact, move)
        moves.append(move)
        change = float(np.linalg.norm(move.vector - before.vector))
        is_settled = change <= 1e-4 * np.linalg.norm(move.vector)
        if is_settled or (count > 1 and (change > last_change or move.is_relaxed)):
            break
        last_change = change
    if move.is_relaxed:
        moves.append(move._replace(vector=_restoring_step(problem, merit, radius, exact)))
    return moves


def _best_of(
    moves: list[_Move], problem: LocalProblem, merit: Merit, radius: float
) -> ConstrainedStep:
    """Sets the penalty so that the move which nears the constraints most is worth its cost."""
    rises = np.array([problem.rise(move.vector) for move in moves])
    rows = np.array([problem.rows(move.vector) for move in moves]).T
    gains = merit.violation(problem.values) - merit.violation(rows)
    nearest = _last_among_best(gains, 0.2)
    force = np.linalg.norm(moves[nearest].multipliers * merit.scales)
    needed = max(MARGIN * force, LEAST * _slope(problem, radius))
    if gains[nearest] > 1e-8 * np.linalg.norm(moves[nearest].vector):
        needed = max(needed, MARGIN * rises[nearest] / gains[nearest])
    penalty = float(max(needed, merit.penalty)) or 1.0
    decreases = penalty * gains - rises
    best = _last_among_best(decreases, 1e-6)
    mark = max(merit.mark, SLIGHT * float(np.linalg.norm(moves[best].vector)))
    merit = merit._replace(multipliers=moves[best].multipliers, penalty=penalty, mark=mark)
    return ConstrainedStep(moves[best].vector, merit, float(decreases[best]))


def _slope(problem: LocalProblem, radius: float) -> float:
    """The cost's, at its steepest in the trust region."""
    return float(np.linalg.norm(problem.gradient) + radius * np.linalg.norm(problem.hessian))


def _last_among_best(scores: Floats, share: float) -> int:
    """Later moves are the more accurate."""
    best = np.fmax.reduce(scores)
    return len(scores) - 1 - int(np.argmax(scores[::-1] >= best - share * abs(best)))


def _composite(
    problem: LocalProblem, merit: Merit, radius: float, exact: Faces, last: _Move
) -> _Move:
    """Byrd and Omojokun's step from the centre, on the models linearised at the last move's end."""
    bends = problem.curvatures @ last.vector
    level = problem.values - 0.5 * bends.dot(last.vector)
    rows = (problem.jacobian + bends) / merit.scales[:, None]
    lower, upper = (np.array([problem.lower, problem.upper]) - level) / merit.scales
    norms = np.linalg.norm(rows, axis=1)
    near = np.flatnonzero((np.minimum(-lower, upper) < radius * norms) & (norms > 1e-14))
    doubts = np.broadcast_to(problem.doubts, len(rows))[near]
    modelled = Faces(rows[near], lower[near], upper[near], doubts)
    normal = _normal_step(modelled, exact, radius)
    faces = _faces_from(normal, modelled, exact, radius)
    hessian = problem.lagrangian(last.multipliers)
    gradient = problem.gradient + (problem.hessian - hessian).dot(last.vector)
    step, forces = step_within(gradient, hessian, radius, faces, normal)
    multipliers = np.zeros(len(rows))
    multipliers[near] = forces[len(exact.rows) :] / (norms * merit.scales)[near]
    force, most = np.linalg.norm(multipliers * merit.scales), MOST * _slope(problem, radius)
    multipliers *= most / force if force > most else 1.0
    broken, left = (_norm_beyond(at, lower, upper) for at in (np.zeros(len(rows)), rows @ normal))
    return _Move(step, multipliers, left > 0.01 * broken + TOUCH * radius)


def _norm_beyond(values: Floats, lower: Floats, upper: Floats) -> float:
    return float(np.linalg.norm(values - np.clip(values, lower, upper)))


def _normal_step(modelled: Faces, exact: Faces, radius: float) -> Floats:
    """Levenberg and Marquardt's step for the rows' violations, as a shortest step with slacks."""
    count, size = modelled.rows.shape
    if not np.any((modelled.lower > 0) | (modelled.upper < 0)):
        return np.zeros(size)
    rows = np.zeros((len(exact.rows) + count, size + count))
    rows[:, :size] = np.concatenate((exact.rows, modelled.rows))
    sides = np.hstack((exact[1:3], modelled[1:3]))
    reach, step = NORMAL * radius, np.zeros(size)
    damping = float(np.clip(np.max(modelled.doubts), 1e-5, 1e-3))
    too_little = damping
    enough = math.sqrt(count * _norm_beyond(np.zeros(count), *modelled[1:3]) / reach) + 1.0
    for attempt in range(16):
        rows[len(exact.rows) :, size:] = damping * np.eye(count)
        found = shortest_step(Region.of_rows(rows, *sides))
        length = math.inf if found is None else float(np.linalg.norm(found[:size]))
        if found is not None and length <= 1.15 * reach:
            step = found[:size]
            if not attempt:
                break
            if length >= reach:
                step = step * (reach / length)
                break
            enough = damping
        else:
            too_little = damping
        damping = math.sqrt(too_little * enough)
    return step


def _faces_from(normal: Floats, modelled: Faces, exact: Faces, radius: float) -> Faces:
    """The exact rows and then the modelled, with their limits widened to hold the normal step."""
    scaled = Faces.of(*modelled[:3])
    rows = np.concatenate((exact.rows, scaled.rows))
    reached = rows.dot(normal)
    lower = np.minimum(np.concatenate((exact.lower, scaled.lower)), reached)
    upper = np.maximum(np.concatenate((exact.upper, scaled.upper)), reached)
    is_narrow = upper - lower <= 2 * TOUCH * radius
    lower[is_narrow] = upper[is_narrow] = reached[is_narrow]
    return Faces(rows, lower, upper, np.append(np.zeros(len(exact.rows)), modelled.doubts))


def _restoring_step(problem: LocalProblem, merit: Merit, radius: float, exact: Faces) -> Floats:
    """Newton's step for the squared violation, which finds a way where the rows have no slope."""
    distances = merit.distances(problem.values)
    rows = (problem.jacobian / merit.scales[:, None])[distances != 0]
    bend = np.tensordot(distances / merit.scales, problem.curvatures, 1)
    gradient = distances[distances != 0].dot(rows)
    return trust_step(gradient, rows.T.dot(rows) + bend, radius, Region.of_rows(*exact[:3]))
