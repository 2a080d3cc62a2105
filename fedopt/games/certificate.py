"""Checks a point by real evaluations: can any player gain by moving alone?

Within the bounds and constraints, each player moves both ways along each of its variables, by
about 1e-4 of the variable's size, and along each pair; to its model's best response; a tenth of the
size along a direction that seems flat; and to the far side of its box, if its cost curves down. So
a maximum or a saddle of its own cost fails, and the search moves on from the deviation.
"""

from dataclasses import dataclass

import numpy as np

from fedopt.games.costs import CostReader
from fedopt.games.model_game import ModelGame
from fedopt.games.space import SearchSpace
from fedopt.solver.parts.driver import Rounds
from fedopt.support.arrays import Floats, Mask

_SMALL_REGRET = 1e-4
# Above this, the regret is more than the point's inaccuracy could explain.
_LARGE_REGRET = 0.1
_FLAT_PROBE = 0.1  # In units.
# Lets a player that is indifferent along a constraint pass, despite rounding.
_ROUNDING = 1e-5


@dataclass(frozen=True, eq=False)
class Certificate:
    regrets: Floats
    deviation: Floats  # The point at which the largest regret showed.

    @property
    def holds(self) -> bool:
        return bool(self.regrets.max() <= _SMALL_REGRET)

    @property
    def refutes(self) -> bool:
        return bool(self.regrets.max() > _LARGE_REGRET)


def certify(space: SearchSpace, costs: CostReader, game: ModelGame) -> Rounds[Certificate]:
    """Tries the stencil's one-player moves, and each player's best deviation by its model.

    A deviation's regret is gain / (gain + yardstick). The yardstick is the most that the gain
    could change if everybody moved by the stencil's width. Both are differences of one player's
    cost, so its shift and scale cancel.
    """
    models = game.models
    points = np.array([*models.points, *_deviations(space, game)])
    values = models.values
    if len(points) > len(models.points):
        values = yield from costs.measure(points)
    return weigh(game, points, values)


def weigh(game: ModelGame, points: Floats, values: Floats) -> Certificate:
    """`values` has a row for each player: its costs at the points, less that at the centre."""
    steps = (points - game.models.centre) / game.units
    regrets = np.array([_regrets(game, player, steps, row) for player, row in enumerate(values)])
    return Certificate(regrets.max(axis=1), points[regrets.max(axis=0).argmax()])


def _deviations(space: SearchSpace, game: ModelGame) -> list[Floats]:
    """Those within the tolerance are left out: they are the point itself."""
    x = game.models.centre
    players = [player for player, block in enumerate(game.blocks) if len(block)]
    return [
        space.region.move(x, step * game.units)
        for player in players
        for step in _promising_steps(game, player)
        if np.any(np.abs(step) > space.tolerances(x))
    ]


def _promising_steps(game: ModelGame, player: int) -> list[Floats]:
    origin, region = np.zeros(len(game.units)), game.region
    near = game.models.widths / game.units
    steps = [game.best_response(player, origin, region.within(near))]
    if game.is_concave(player):  # Its cost may be lower still at the far side of the box.
        sides = np.abs([region.lower, region.upper])
        far = np.maximum(near, np.where(np.isfinite(sides), sides, 0.0).max(axis=0))
        steps.append(game.best_response(player, origin, region.within(far)))
    return steps + game.flat_steps(player, _FLAT_PROBE)


def _regrets(game: ModelGame, player: int, steps: Floats, changes: Floats) -> Floats:
    """The player's regret for each step; zero for one that it cannot take alone."""
    block, widths = game.blocks[player], game.models.widths / game.units
    alone = ~np.delete(steps, block, axis=1).any(axis=1)
    gains = np.where(alone & _allowed(game, steps) & (changes < 0.0), -changes, 0.0)
    lengths = np.abs(steps / widths).max(axis=1, keepdims=True)
    reaches = np.abs(steps) / np.clip(lengths, 1e-300, 1.0)  # No shorter than the stencil's.
    yardsticks = reaches @ (np.abs(game.jacobian) @ widths + _ROUNDING * np.abs(game.slopes))
    regrets: Floats = gains / np.where(gains > 0.0, gains + yardsticks, 1.0)
    return regrets


def _allowed(game: ModelGame, steps: Floats) -> Mask:
    """Which steps keep the shared constraints, up to the rounding of their end points."""
    region = game.region
    used = steps @ region.matrix.T
    rounding = 1e-15 * np.abs(game.models.centre / game.units) + 1e-13 * np.abs(steps)
    slack = rounding @ np.abs(region.matrix.T)
    allowed = (region.row_lower - slack <= used) & (used <= region.row_upper + slack)
    return np.asarray(allowed.all(axis=1))
