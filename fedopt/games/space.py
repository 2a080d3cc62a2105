"""A game as the search sees it: the variables that can move, and how large each one is."""

from collections.abc import Iterator

import numpy as np

from fedopt.games.game import Game
from fedopt.games.scatter import scatter
from fedopt.solver.parts.linear import nearest_feasible
from fedopt.solver.parts.region import Region
from fedopt.support.arrays import Floats, Mask

_DEFAULT_RHOEND = 1e-6
# The certificate's stencil, in units: curvature shows above rounding, and slopes are true.
_FINE_WIDTH = 1e-4
_COARSEST_WIDTH = 0.1


class SearchSpace:
    """Radii, steps and stencils are measured in `units`, which follow the size of x."""

    def __init__(self, game: Game, rhobeg: float | None, rhoend: float | None) -> None:
        # A bound such as 1e20 stands for none, and the search gives up long before it.
        horizon = 1e19 * np.maximum(np.abs(game.x0), 1.0)
        lower = np.where(game.lower < -horizon, -np.inf, game.lower)
        upper = np.where(game.upper > horizon, np.inf, game.upper)
        self.free = upper - lower > 1e-12 * np.abs(game.x0)
        places = np.flatnonzero(self.free)
        self.x0 = game.x0[places]
        self.blocks = [np.flatnonzero(np.isin(places, block)) for block in game.blocks]
        self.owners = np.zeros(len(places), dtype=np.intp)
        for player, block in enumerate(self.blocks):
            self.owners[block] = player
        self.region = Region(
            lower,
            upper,
            game.constraint_matrix,
            game.constraint_lower,
            game.constraint_upper,
        ).section(places, game.x0)
        self.constrained = game.constrained
        self.first_radius = 1.0 if rhobeg is None else 0.1
        self._rhoend = rhoend
        self._widths = self.region.upper - self.region.lower
        self._least_widths = np.zeros(len(places))  # Of a stencil, in the variables' own terms.
        sizes = np.where(np.abs(self.x0) > 1e-12, np.abs(self.x0), 1.0)
        if rhobeg is None:
            self._least_units = np.minimum(10.0 * sizes, np.maximum(0.01 * sizes, 1.0))
            self._growth = np.ones(len(sizes))
        else:
            self._least_units = np.full(len(sizes), 10.0 * rhobeg)
            self._growth = np.clip(self._least_units / sizes, 1e-8, 1.0)

    def units(self, x: Floats) -> Floats:
        return np.minimum(np.maximum(self._least_units, self._growth * np.abs(x)), self._widths)

    def tolerances(self, x: Floats) -> Floats:
        """The step, in units, below which each variable has settled."""
        if self._rhoend is None:
            tolerances = np.clip(_DEFAULT_RHOEND / self.units(x), 2e-8, _DEFAULT_RHOEND)
        else:
            tolerances = np.clip(self._rhoend / self.units(x), 1e-10, 1e-3)
        return np.asarray(tolerances * np.sqrt(self._magnification(x)))

    def fine_widths(self, x: Floats, grain: float = 1.0) -> Floats:
        """The certificate's stencil, in units. `grain` widens or narrows it."""
        widths = np.maximum(_FINE_WIDTH * self._magnification(x), 100.0 * self.tolerances(x))
        return np.minimum(widths * grain, _COARSEST_WIDTH)

    def magnify(self, x: Floats, unfelt: Mask) -> bool:
        """Moves variables further that seem to have no effect, if there is room."""
        # A tiny start, such as an earlier run's answer of nearly zero, makes a unit too small.
        suspect = unfelt & (self.units(x) < 0.1 * np.minimum(self._widths, 1.0))
        self._least_units[suspect] = np.minimum(1e3 * self.units(x)[suspect], 1.0)
        widened = unfelt & ~suspect & (self.fine_widths(x) < 0.5 * _COARSEST_WIDTH)
        self._least_widths[widened] = 10.0 * (self.fine_widths(x) * self.units(x))[widened]
        return bool(np.any(suspect | widened))

    def _magnification(self, x: Floats) -> Floats:
        return np.maximum(self._least_widths / (_FINE_WIDTH * self.units(x)), 1.0)

    def starts(self, count: int) -> Iterator[Floats]:
        """x0, then feasible points spread over the box, or around x0 where it has no bounds."""
        yield self.x0
        reach = 3.0 * self.units(self.x0)
        lower = np.where(np.isfinite(self.region.lower), self.region.lower, self.x0 - reach)
        upper = np.where(np.isfinite(self.region.upper), self.region.upper, self.x0 + reach)
        for shares in scatter(count - 1, len(self.x0)):
            yield nearest_feasible(lower + shares * (upper - lower), self.region)
