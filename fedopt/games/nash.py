"""Nash equilibria of black-box costs, as an ask/tell solver."""

import numpy as np
from scipy.optimize import OptimizeResult

from fedopt.errors import SetupError
from fedopt.games.game import Game
from fedopt.games.search import Search, Verdict
from fedopt.games.space import SearchSpace
from fedopt.solver.interface import Status, status_fields
from fedopt.solver.options import read_options
from fedopt.solver.parts.driver import Driver, Round, key_of
from fedopt.support.arrays import Floats


class Nash(Driver[Verdict]):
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
        self._space = SearchSpace(game, rhobeg, rhoend)
        self._search = Search(self._space, game.players, self._is_short_of_evaluations)
        self._seen: set[bytes] = set()
        super().__init__(self._search.run(), game.x0, self._space.free)

    @property
    def radius(self) -> float:
        """Shown as progress: the latest step, as a share of the variables' sizes."""
        return self._search.stride

    def result(self) -> OptimizeResult:
        """`regrets` and `prices` are NaN for as long as nothing has measured them."""
        status, message = self._outcome or (Status.RUNNING, "The search is running.")
        x, regrets = self._space.x0, np.full(len(self._game.players), np.nan)
        prices = np.full(len(self._game.constraint_matrix), np.nan)
        leader = self._search.leader
        if leader is not None and leader.best is not None:
            x = leader.best.models.centre
            prices = leader.best.move(1.0, shorten=True).prices if len(prices) else prices
            regrets = regrets if leader.certificate is None else leader.certificate.regrets
        elif status == Status.CONVERGED:  # Every variable is fixed.
            regrets, prices = np.zeros(len(regrets)), np.zeros(len(prices))
        result = OptimizeResult(
            x=self._in_full(x),
            fun=np.nan,
            **status_fields(status, message),
            nfev=len(self._seen),
            rounds=self._rounds,
            regrets=dict(zip(self._game.players, regrets.tolist(), strict=True)),
        )
        if self._game.constrained:
            result.prices = prices + 0.0
        return result

    def _shaped(self, told: Floats) -> Floats:
        shape = (len(self._game.players), len(self._round.points))
        if told.shape != shape:
            raise SetupError(f"tell() needs shape {shape}, a row per player, not {told.shape}.")
        return told

    def _take(self, told: Floats) -> None:
        self._seen.update(map(key_of, self._round.points))
        self._advance(told)

    def _pose(self, wanted: Round) -> None:
        self._round = Round(wanted.points + 0.0)  # No -0.0, so equal points have equal bytes.
        needed = len(self._seen) + len(set(map(key_of, wanted.points)) - self._seen)
        if needed > self._maxfev:
            message = (
                f"No equilibrium was found within maxfev = {self._maxfev} evaluations: the next "
                f"round would bring them to {needed}. Raise maxfev, or start nearer."
            )
            self._outcome = Status.MAXFEV, message

    def _is_short_of_evaluations(self) -> bool:
        return len(self._seen) > 0.6 * self._maxfev
