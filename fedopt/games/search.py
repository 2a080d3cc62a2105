"""Descents from one start after another, until one is certified, and the verdict on them all."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from fedopt.arrays import Floats
from fedopt.games.arena import Arena
from fedopt.games.descent import Descent, Ending
from fedopt.games.rounds import Asking, Rounds
from fedopt.solver.interface import Status

Verdict: TypeAlias = tuple[Status, str]

_LEAST_STARTS, _MOST_STARTS = 2, 7


class Search:
    def __init__(
        self, arena: Arena, players: Sequence[str], must_hurry: Callable[[], bool]
    ) -> None:
        self._arena, self._players, self._must_hurry = arena, players, must_hurry
        self._rounds = Rounds(len(players), scales_vary=not arena.constrained)
        self._descents: list[Descent] = []
        self._endings: list[Ending] = []

    @property
    def leader(self) -> Descent | None:
        """The certified descent, or else the one that came nearest to a stationary point."""
        if Ending.CERTIFIED in self._endings:
            return self._descents[-1]
        imbalances = {
            descent: descent.best.imbalance(descent.best)
            for descent in self._descents
            if descent.best is not None
        }
        return min(imbalances, key=imbalances.__getitem__, default=None)

    @property
    def radius(self) -> float:
        return self._descents[-1].radius if self._descents else 0.0

    def run(self) -> Asking[Verdict]:
        if not len(self._arena.x0):
            return (yield from self._check_fixed_point())
        starts = 0
        for start in self._arena.starts(_MOST_STARTS):
            starts += 1
            if (yield from self._explore(start)):
                return Status.CONVERGED, self._success_message()
            if starts >= _LEAST_STARTS and self._must_hurry():
                break
        return (yield from self._give_up(starts))

    def _explore(self, start: Floats) -> Asking[bool]:
        """Newton's way first; then, from where that ended, the players' own."""
        self._arena.sharpen()
        descent, ending = yield from self._descend(start, shorten=True)
        if ending in (Ending.REFUTED, Ending.LOST) and descent.best is not None:
            refuted = descent.certificate
            start = descent.best.survey.centre if refuted is None else refuted.deviation
            _, ending = yield from self._descend(start, shorten=False)
        return ending == Ending.CERTIFIED

    def _descend(self, start: Floats, *, shorten: bool) -> Asking[tuple[Descent, Ending]]:
        """One descent, taken up again with a wider stencil for as long as it ends in a blur."""
        while True:
            descent = Descent(self._arena, self._rounds, start, shorten=shorten)
            self._descents.append(descent)
            ending = yield from descent.run()
            if ending != Ending.BLURRED or descent.best is None:
                break
            start = descent.best.survey.centre
            if not self._arena.coarsen(start, np.ones(len(start), dtype=bool)):
                yield from descent.check_best()
                if descent.certificate is not None and descent.certificate.holds:
                    ending = Ending.CERTIFIED
                break
        self._endings.append(ending)
        return descent, ending

    def _check_fixed_point(self) -> Asking[Verdict]:
        values = yield from self._rounds.measure(self._arena.x0[None])
        if np.isnan(values).any():
            return (
                Status.NO_FINITE_VALUE,
                "Every variable is fixed, and a cost is not finite there.",
            )
        return Status.CONVERGED, "Every variable is fixed, so no player can move."

    def _success_message(self) -> str:
        message = "Equilibrium found: no player gains by changing its own variables a little."
        if self._arena.is_coarse:
            message += " Some cost is rough or flat there, so x may be less accurate than rhoend."
        return message

    def _give_up(self, starts: int) -> Asking[Verdict]:
        leader = self.leader
        if leader is None:
            return Status.NO_FINITE_VALUE, (
                f"Some cost was not finite around x0 or any of {starts - 1} other starts. "
                "Start where every player's cost has a value."
            )
        self._arena.sharpen()
        yield from leader.check_best()
        message = f"No pure equilibrium was found from {starts} starts, and the game may have none."
        if Ending.RAN_OFF in self._endings:
            message += " Play ran off towards infinity: give the variables bounds."
        if leader.certificate is not None and not leader.certificate.holds:
            restless = self._players[int(leader.certificate.regrets.argmax())]
            message += f" At x, {restless!r} gains by moving alone."
        return Status.NO_EQUILIBRIUM, message
