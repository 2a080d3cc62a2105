"""Nash equilibria of black-box costs, as an ask/tell solver."""

from __future__ import annotations

import numpy as np
from scipy.optimize import OptimizeResult

from fedopt.arrays import Floats
from fedopt.errors import SetupError
from fedopt.games.arena import Arena
from fedopt.games.game import Game
from fedopt.games.search import Search
from fedopt.solver.interface import Status
from fedopt.solver.options import read_options


class Nash:
    """Finds a point at which no player gains by changing its own variables a little.

    With shared constraints it is the variational equilibrium, where all pay the same prices.
    """

    def __init__(
        self,
        game: Game,
        *,
        rhobeg: float | None = None,
        rhoend: float | None = None,
        maxfev: int | None = None,
    ) -> None:
        self._maxfev = read_options(game.x0, rhobeg=rhobeg, rhoend=rhoend, maxfev=maxfev).maxfev
        self._game = game
        self._arena = Arena(game, rhobeg, rhoend)
        self._search = Search(self._arena, game.players, self._is_short_of_evaluations)
        self._status, self._message = Status.RUNNING, "The search is running."
        self._seen: set[bytes] = set()
        self._answered = 0
        self._steps = self._search.run()
        self._pose(next(self._steps))

    @property
    def done(self) -> bool:
        return self._status != Status.RUNNING

    def ask(self) -> Floats:
        return self._points.copy()

    def tell(self, values: Floats) -> None:
        answers = np.array(values, dtype=float)
        shape = (len(self._game.players), len(self._points))
        if self.done:
            raise SetupError("the search is over. Check `done` before calling tell().")
        if answers.shape != shape:
            raise SetupError(f"tell() needs shape {shape}, a row per player, not {answers.shape}.")
        self._seen.update(point.tobytes() for point in self._points)
        self._answered += 1
        try:
            self._pose(self._steps.send(answers))
        except StopIteration as stop:
            self._status, self._message = stop.value

    @property
    def radius(self) -> float:
        """Shown as progress: the latest step, as a share of the variables' sizes."""
        return self._search.stride

    def result(self) -> OptimizeResult:
        """`regrets` and `prices` are NaN for as long as nothing has measured them."""
        x, regrets = self._arena.x0, np.full(len(self._game.players), np.nan)
        prices = np.full(len(self._game.constraint_matrix), np.nan)
        leader = self._search.leader
        if leader is not None and leader.best is not None:
            x = leader.best.survey.centre
            prices = leader.best.move(1.0, shorten=True).prices if len(prices) else prices
            regrets = regrets if leader.certificate is None else leader.certificate.regrets
        elif self._status == Status.CONVERGED:  # Every variable is fixed.
            regrets, prices = np.zeros(len(regrets)), np.zeros(len(prices))
        result = OptimizeResult(
            x=self._arena.in_full(x),
            fun=np.nan,
            success=self._status == Status.CONVERGED,
            status=int(self._status),
            message=self._message,
            nfev=len(self._seen),
            rounds=self._answered,
            regrets=dict(zip(self._game.players, regrets.tolist(), strict=True)),
        )
        if self._game.constrained:
            result.prices = prices + 0.0
        return result

    def _pose(self, points: Floats) -> None:
        # No -0.0, so equal points have equal bytes.
        self._points = self._arena.in_full(points) + 0.0
        needed = len(self._seen) + len({point.tobytes() for point in self._points} - self._seen)
        if needed > self._maxfev:
            self._status = Status.MAXFEV
            self._message = (
                f"No equilibrium was found within maxfev = {self._maxfev} evaluations: the next "
                f"round would bring them to {needed}. Raise maxfev, or start nearer."
            )

    def _is_short_of_evaluations(self) -> bool:
        return len(self._seen) > 0.6 * self._maxfev
