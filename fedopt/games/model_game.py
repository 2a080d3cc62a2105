"""The game that the players' local models play. Steps are in the space's units."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fedopt.games.local_models import LocalModels
from fedopt.games.space import SearchSpace
from fedopt.solver.parts.region import Region
from fedopt.solver.parts.variational import project, solve, solve_nearby
from fedopt.support.arrays import Floats, Indices

# A slope that would not vanish within this many units counts as constant.
_FAR = 1e4
# Added to the curvature, so that of many equally good steps the shortest is taken.
_PROXIMITY = 1e-10
# Curvature below this share of a player's coupling to the others may be rounding.
_CONCAVE = 1e-5
# Curvature below this share may be outweighed by terms that the model lacks.
_FLAT = 1e-3
_CONVEX_CONCAVE_PASSES = 8


@dataclass(frozen=True, eq=False)
class Move:
    step: Floats
    prices: Floats
    escapes: bool = False  # Whether a player leaves a stationary point that is not its minimum.

    @property
    def length(self) -> float:
        return float(np.abs(self.step).max())


class ModelGame:
    """`slopes` stacks each player's gradient in its own variables; `jacobian` is their change."""

    def __init__(self, space: SearchSpace, models: LocalModels) -> None:
        self.models = models
        self.blocks = space.blocks
        self.units = units = space.units(models.centre)
        self.region = space.region.steps_from(models.centre, units)
        own = (space.owners, np.arange(len(units)))
        self.slopes: Floats = models.gradients[own] * units
        self.jacobian: Floats = models.hessians[own] * np.outer(units, units)
        sizes = np.maximum(np.abs(self.jacobian).max(axis=1), np.abs(self.slopes) / _FAR)
        self.stiffness: Floats = np.where(sizes > 0.0, sizes, sizes.max() or 1.0)
        # Without shared constraints a player's scale means nothing, so it is divided out.
        self._scales = np.ones(len(units))
        if not space.constrained:
            for block in self.blocks:
                self._scales[block] = self.stiffness[block].max(initial=0.0)

    def _residual(self, slopes: Floats, judge: ModelGame) -> Floats:
        """The feasible part of a step against `slopes`, in the units and stiffness of `judge`."""
        ratio = self.units / judge.units
        stiffness = judge.stiffness * ratio**2
        return ratio * project(-slopes / stiffness, self.region, stiffness)

    def unrest(self) -> Floats:
        """Roughly how far each variable would move if the others stood still."""
        return np.abs(self._residual(self.slopes, self))

    def imbalance(self, judge: ModelGame) -> float:
        """Zero just at a stationary point. Two games compare under the same judge."""
        return float(np.linalg.norm(self._residual(self.slopes, judge)))

    def mismatch(self, reached: ModelGame) -> float:
        """How far another point's slopes are from this game's forecast, beside the imbalance."""
        step = (reached.models.centre - self.models.centre) / self.units
        forecast = (self.slopes + self.jacobian @ step) * reached.units / self.units
        expected = reached._residual(forecast, self)
        error = np.linalg.norm(reached._residual(reached.slopes, self) - expected)
        return float(error / max(self.imbalance(self), float(np.linalg.norm(expected)), 1e-100))

    def move(self, radius: float, *, shorten: bool) -> Move:
        """The models' equilibrium, if it is within the radius.

        If not, `shorten` goes part of the way to it, which is Newton's method and reaches even
        equilibria that repel. Otherwise the models play inside the radius, which follows the
        players' own interests past the places where Newton's method sticks.
        """
        jacobian = self.jacobian + _PROXIMITY * np.diag(self.stiffness)
        problem = (jacobian / self._scales[:, None], self.slopes / self._scales)
        trusted = self.region.within(radius)
        found = solve_nearby(*problem, self.region) if shorten else None
        found = found or solve(*problem, trusted)
        move = Move(found.step * radius / max(np.abs(found.step).max(), radius), found.prices)
        for player, block in enumerate(self.blocks):
            if self.is_concave(player):
                better = self.best_response(player, move.step, trusted)
                differs = np.abs(better - move.step).max() > 1e-3 * radius
                if differs and self._gain(player, move.step, better) > 0.0:
                    trusted = _pinned(trusted, block, better)
                    found = solve(*problem, trusted)
                    move = Move(found.step, found.prices, escapes=True)
        return move

    def is_concave(self, player: int) -> bool:
        """Whether the player's model curves down along some direction of its own."""
        block = self.blocks[player]
        if not len(block):
            return False
        return bool(np.linalg.eigvalsh(self._own(player)[0])[0] < -_CONCAVE)

    def is_flat(self, player: int) -> bool:
        return bool(abs(np.linalg.eigvalsh(self._own(player)[0])[0]) <= _FLAT)

    def flat_steps(self, player: int, length: float) -> list[Floats]:
        """Feasible steps both ways along the direction in which the player's model is flat."""
        block, origin = self.blocks[player], np.zeros(len(self.units))
        curvature, stretch = self._own(player)
        if not self.is_flat(player):
            return []
        way = np.linalg.eigh(curvature)[1][:, 0] * stretch
        choices = self.region.section(block, origin)
        steps = [origin.copy(), origin.copy()]
        for step, end in zip(steps, (length, -length), strict=True):
            step[block] = project(end * way / np.abs(way).max(), choices, np.ones(len(block)))
        return steps

    def best_response(self, player: int, step: Floats, region: Region) -> Floats:
        """`step`, with the player's part replaced by the best one in a bounded region."""
        block = self.blocks[player]
        curvature, stretch = self._own(player)
        slopes = (self.slopes + self.jacobian @ step)[block] * stretch
        choices = region.section(block, step).steps_from(step[block], stretch)
        candidates = []
        for change in _local_minima(curvature, slopes, choices):
            candidates.append(step.copy())
            candidates[-1][block] += change * stretch
        return max(candidates, key=lambda candidate: self._gain(player, step, candidate))

    def _gain(self, player: int, start: Floats, end: Floats) -> float:
        """What the player's model saves if it alone moves from `start` to `end`."""
        block = self.blocks[player]
        slopes = self.slopes + self.jacobian @ (0.5 * (start + end))
        return float(slopes[block] @ (start - end)[block])

    def _own(self, player: int) -> tuple[Floats, Floats]:
        """The player's curvature in its own variables, stretched to a stiffness of one."""
        block = self.blocks[player]
        stretch = 1.0 / np.sqrt(self.stiffness[block])
        curvature = self.jacobian[np.ix_(block, block)] * np.outer(stretch, stretch)
        return 0.5 * (curvature + curvature.T), stretch


def _pinned(region: Region, block: Indices, step: Floats) -> Region:
    lower, upper = region.lower.copy(), region.upper.copy()
    lower[block] = upper[block] = step[block]
    return region._replace(lower=lower, upper=upper)


def _local_minima(curvature: Floats, slopes: Floats, region: Region) -> list[Floats]:
    """Minimises a quadratic by the convex-concave procedure, from each way that it curves down."""
    values, vectors = np.linalg.eigh(curvature)
    convex = (vectors * np.maximum(values, _CONCAVE)) @ vectors.T
    reach = np.linalg.norm(region.upper - region.lower)
    downward = reach * vectors.T[values < -_CONCAVE][:3]
    minima = []
    for point in (np.zeros(len(slopes)), *downward, *-downward):
        for _ in range(_CONVEX_CONCAVE_PASSES if len(downward) else 1):
            last, point = point, solve(convex, slopes + (curvature - convex) @ point, region).step
            if np.array_equal(last, point):
                break
        minima.append(point)
    return minima
