"""Descents from one start after another, until one is certified, and the verdict on them all."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from fedopt.games.alone import check_alone
from fedopt.games.certificate import Certificate
from fedopt.games.costs import CostReader
from fedopt.games.descent import Descent, Ending
from fedopt.games.space import SearchSpace
from fedopt.solver.interface import Status
from fedopt.solver.parts.driver import Rounds
from fedopt.support.arrays import Floats

Verdict: TypeAlias = tuple[Status, str]

_LEAST_STARTS, _MOST_STARTS = 2, 7
_MOST_DEVIATIONS = 4
_GRAINS = (1e3, 1e2, 10.0, 1.0, 0.1, 0.01)


class Search:
    def __init__(
        self, space: SearchSpace, players: Sequence[str], must_hurry: Callable[[], bool]
    ) -> None:
        self._space, self._players, self._must_hurry = space, players, must_hurry
        self._costs = CostReader(len(players), scales_vary=not space.constrained)
        self._descents: list[Descent] = []
        self._winner: Descent | None = None
        self._is_rough = self._ran_off = False

    @property
    def leader(self) -> Descent | None:
        """The certified descent, or else the one that came nearest to a stationary point."""
        if self._winner is not None:
            return self._winner
        imbalances = {
            descent: descent.best.imbalance(descent.best)
            for descent in self._descents
            if descent.best is not None
        }
        return min(imbalances, key=imbalances.__getitem__, default=None)

    @property
    def stride(self) -> float:
        return self._descents[-1].stride if self._descents else 0.0

    def run(self) -> Rounds[Verdict]:
        if not len(self._space.x0):
            return (yield from self._check_fixed_point())
        starts = 0
        for start in self._space.starts(_MOST_STARTS):
            starts += 1
            if verdict := (yield from self._settle(start)):
                return verdict
            if starts >= _LEAST_STARTS and self._must_hurry():
                break
        return (yield from self._give_up(starts))

    def _settle(self, start: Floats) -> Rounds[Verdict | None]:
        """Explores, and again from where a player goes that has only seemed to be content."""
        for _ in range(_MOST_DEVIATIONS):
            yield from self._explore(start)
            if (winner := self._winner) is None or winner.best is None:
                return None
            found = None
            for player in winner.suspects():
                if found := (yield from check_alone(self._space, self._costs, winner.best, player)):
                    break
            if found is None:
                return Status.CONVERGED, self._success_message()
            if not isinstance(found, Certificate):
                return found.status, found.message(np.flatnonzero(self._space.free))
            self._winner, winner.certificate, start = None, found, found.deviation
            self._is_rough = False
        return None

    def _explore(self, start: Floats) -> Rounds[None]:
        """Newton's way first; then, from where that ended, the players' own."""
        for shorten in (True, False):
            descent, ending = yield from self._descend(start, shorten=shorten)
            if ending == Ending.CERTIFIED:
                self._winner = descent
            if descent.best is None or ending in (Ending.CERTIFIED, Ending.RAN_OFF):
                return
            start = descent.best.models.centre
            if ending == Ending.BLURRED:
                yield from self._sharpen(start)
                if self._winner is not None:
                    return
            elif descent.certificate is not None:
                start = descent.certificate.deviation

    def _sharpen(self, start: Floats) -> Rounds[None]:
        """Solves again with ever narrower stencils, for as long as the answers draw together.

        A wide stencil smooths rounding, noise and kinks away, but it bends the slopes.
        """
        last_shift = np.inf
        for grain in _GRAINS:
            descent, ending = yield from self._descend(start, shorten=True, grain=grain)
            if ending != Ending.CERTIFIED or descent.best is None:
                if self._winner is None and grain == _GRAINS[0]:
                    continue
                return
            x = descent.best.models.centre
            shift = np.max(np.abs(x - start) / descent.best.units / self._space.tolerances(x))
            if shift > last_shift:
                return
            last_shift = np.inf if self._winner is None else shift
            self._winner, self._is_rough, start = descent, last_shift > 10.0, x
            if not self._is_rough:
                return

    def _descend(
        self, start: Floats, *, shorten: bool, grain: float | None = None
    ) -> Rounds[tuple[Descent, Ending]]:
        descent = Descent(self._space, self._costs, start, shorten=shorten, grain=grain)
        self._descents.append(descent)
        ending = yield from descent.run()
        self._ran_off |= ending == Ending.RAN_OFF
        return descent, ending

    def _check_fixed_point(self) -> Rounds[Verdict]:
        values = yield from self._costs.measure(self._space.x0[None])
        if np.isnan(values).any():
            return (
                Status.NO_FINITE_VALUE,
                "Every variable is fixed, and a cost is not finite there.",
            )
        return Status.CONVERGED, "Every variable is fixed, so no player can move."

    def _success_message(self) -> str:
        message = "Equilibrium found: no player gains by changing its own variables a little."
        if self._is_rough:
            message += " Some cost is rough there, so x may be less accurate than rhoend."
        return message

    def _give_up(self, starts: int) -> Rounds[Verdict]:
        leader = self.leader
        if leader is None:
            return Status.NO_FINITE_VALUE, (
                f"Some cost was not finite around x0 or any of {starts - 1} other starts. "
                "Start where every player's cost has a value."
            )
        yield from leader.check_best()
        message = f"No pure equilibrium was found from {starts} starts, and the game may have none."
        if self._ran_off:
            message += " Play ran off towards infinity: give the variables bounds."
        if leader.certificate is not None and not leader.certificate.holds:
            restless = self._players[int(leader.certificate.regrets.argmax())]
            message += f" At x, {restless!r} gains by moving alone."
        return Status.NO_EQUILIBRIUM, message
