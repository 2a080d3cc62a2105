"""Trust-region steps on the model game, from one start to a certified point or a dead end."""

from enum import Enum, auto

import numpy as np

from fedopt.games.certificate import Certificate, certify
from fedopt.games.costs import CostReader
from fedopt.games.local_models import Detail, LocalModels, measure_models
from fedopt.games.model_game import ModelGame, Move
from fedopt.games.space import SearchSpace
from fedopt.solver.parts.driver import Rounds
from fedopt.support.arrays import Floats

# Lengths, in the space's units.
_LONG_STEP = 0.15  # One evaluation tries such a step, before a stencil is spent on it.
_SHORT_STEP = 0.01  # If such a step goes wrong, the Hessians are to blame and not the radius.
_LEAST_RADIUS = 1e-3
_LASTING_RADIUS = 10.0  # A larger one holds for a single step, since units grow with x.
_LARGEST_RADIUS = 1e10
_DRIFT = 1e3  # Growth of x since the last progress.
_RUNAWAY = 1e15  # Growth of x since the start.

# Errors of the models' values (surprise) and slopes (mismatch), as shares.
_EXACT, _SMALL_SURPRISE, _LARGE_SURPRISE = 1e-4, 0.03, 0.3
_SMALL_MISMATCH, _LARGE_MISMATCH = 0.5, 0.7

_FULL_START_SIZE = 12  # Up to here a full quadratic costs less than the steps that it saves.
_FULL_MODEL_SIZE = 60  # Beyond, its interpolation matrix is too large to invert.
_PATIENCE = 6  # Steps without progress before a descent is given up.


class Ending(Enum):
    CERTIFIED = auto()
    REFUTED = auto()  # A stationary point, but a player gains by leaving it.
    BLURRED = auto()  # Near a stationary point, but the slopes are too rough to go on.
    LOST = auto()
    RAN_OFF = auto()
    FAILED = auto()  # Some cost has no finite value at the start.


def _richest_detail(size: int, full_size: int) -> Detail:
    return Detail.ALL_CURVATURE if size <= full_size else Detail.OWN_CURVATURE


class Descent:
    """`best` is the most balanced point so far, and `certificate` is its check, if it had one."""

    def __init__(
        self,
        space: SearchSpace,
        costs: CostReader,
        start: Floats,
        *,
        shorten: bool,
        grain: float | None,
    ) -> None:
        """A `grain` fixes every stencil at that many times the certificate's usual width."""
        self._grain = grain
        self._space, self._costs, self._start, self._shorten = space, costs, start, shorten
        self.best: ModelGame | None = None
        self.certificate: Certificate | None = None
        self.radius = self.stride = space.first_radius  # `stride` is the latest step's length.
        self._starting_detail = _richest_detail(len(start), _FULL_START_SIZE)
        self._rebuilding_detail = _richest_detail(len(start), _FULL_MODEL_SIZE)
        self._span = 1.0  # The radius at which the costs were last seen to bend.
        self._contraction = 1.0  # The expected length of the next step, as a share of this one.
        self._misses = 0
        self._idle = 0.0
        self._was_misled = False  # By a model that had just been built.

    def run(self) -> Rounds[Ending]:
        widths = self._fine_widths(self._start)
        if self._grain is None:
            widths = np.maximum(0.01 * self.radius, widths)
        game = self.best = yield from self._measure(self._start, widths, self._starting_detail)
        if game is None:
            return Ending.FAILED
        while self._idle < _PATIENCE:
            move = game.move(self.radius, shorten=self._shorten)
            self.stride = move.length
            # A stale Jacobian can make the step too short, so the slopes must be small as well.
            settled = self._has_settled(game, np.maximum(np.abs(move.step), game.unrest() / 3.0))
            if self._needs_closer_look(game, move, settled):
                game = yield from self._look_closer(game, settled)
                continue
            if settled and self._has_drifted(game):
                return Ending.RAN_OFF
            if settled:
                certificate = yield from certify(self._space, self._costs, game)
                if certificate.holds or certificate.refutes:
                    self.best, self.certificate = game, certificate
                    return Ending.CERTIFIED if certificate.holds else Ending.REFUTED
            move = yield from self._try_out(game, move)
            game = yield from self._take(game, move)
            if self._is_beyond(game.models.centre, _RUNAWAY * np.maximum(np.abs(self._start), 1.0)):
                return Ending.RAN_OFF
        return Ending.BLURRED if self._is_blurred() else Ending.LOST

    def suspects(self) -> list[int]:
        """The players whose stencil may have missed a way down from the best point."""
        game = self.best
        if game is None:
            return []
        is_rough = self._was_misled or self._grain is not None
        unfelt = game.models.without_effect(self._space.owners)
        return [
            player
            for player, block in enumerate(game.blocks)
            if len(block) and (is_rough or unfelt[block].any() or game.is_flat(player))
        ]

    def check_best(self) -> Rounds[None]:
        """Gives the best point a certificate, whether or not it holds."""
        if self.best is not None and self.certificate is None:
            x = self.best.models.centre
            game = yield from self._measure(x, self._fine_widths(x), self._starting_detail)
            if game is not None:
                self.certificate = yield from certify(self._space, self._costs, game)

    def _try_out(self, game: ModelGame, move: Move) -> Rounds[Move]:
        """Fits the radius, one evaluation at a time, to how far the models' values hold."""
        may_grow = True
        while move.length > (_LONG_STEP if may_grow else _SHORT_STEP):
            x = self._end_of(game, move)
            changes = yield from self._costs.measure(np.array([game.models.centre, x]))
            surprise = game.models.surprise(x, changes[:, 1])
            self._contraction = 10.0 * surprise if surprise < _EXACT else 1.0
            is_felt = game.models.share(x, changes[:, 1]) > _EXACT
            held_back = 0.99 * self.radius < move.length < _LARGEST_RADIUS
            if not surprise <= _LARGE_SURPRISE:
                self.radius = self._span = 0.6 * move.length
                may_grow = False
            elif may_grow and held_back and surprise < _SMALL_SURPRISE and is_felt:
                self.radius *= 10.0 if surprise < _EXACT else 3.0
            else:
                break
            move = game.move(self.radius, shorten=self._shorten)
        return move

    def _take(self, game: ModelGame, move: Move) -> Rounds[ModelGame]:
        """Measures at the end of the move, in no more detail than the next step needs."""
        x = self._end_of(game, move)
        expected = move.step * self._contraction
        detail, widths = Detail.OWN_CURVATURE, self._fine_widths(x)
        is_rough = self._grain is not None or (self._idle >= 2 and move.length < widths.max())
        if self._misses >= 2:
            self._misses = 0
            detail = self._rebuilding_detail
        elif not (move.escapes or is_rough or self._has_settled(game, expected)):
            detail = Detail.SLOPES
            widths = np.maximum(min(0.01 * np.abs(expected).max(), 1e-3), 0.01 * widths)
        reached = yield from self._measure(x, widths, detail, game.models)
        if reached is None:
            self.radius = 0.5 * move.length
            self._idle += 1
            return game
        self._judge(game, move, reached)
        return reached

    def _judge(self, game: ModelGame, move: Move, reached: ModelGame) -> None:
        mismatch = game.mismatch(reached)
        before, after = game.imbalance(game), reached.imbalance(game)
        # Players who only chase each other could be carried off to any distance.
        is_futile = abs(after - before) < 1e-3 * before
        held_back = move.length > 0.99 * self.radius and not (is_futile and self.radius >= 1.0)
        is_promising = after < 0.5 * before or (held_back and mismatch < _SMALL_MISMATCH)
        self._note_progress(reached, is_promising)
        self._adapt(game, move, mismatch)
        self.radius = min(self.radius, 1.0 if is_futile else _LASTING_RADIUS)

    def _adapt(self, game: ModelGame, move: Move, mismatch: float) -> None:
        self._contraction = min(mismatch, 1.0)
        self._misses = self._misses + 1 if mismatch > _LARGE_MISMATCH else 0
        was_fresh = game.models.detail >= self._rebuilding_detail
        self._was_misled |= was_fresh and mismatch > _LARGE_MISMATCH
        if mismatch < _SMALL_MISMATCH:
            self.radius = max(self.radius, 3.0 * move.length)
            self._span = max(self._span, move.length)
        elif mismatch > _LARGE_MISMATCH and (was_fresh or move.length > _SHORT_STEP):
            if was_fresh and self._is_fine(game) and move.length < _LEAST_RADIUS:
                # Smooth costs are quadratic over so short a step, so these are rough.
                self._idle = _PATIENCE if self._grain is None else self._idle
            else:
                self.radius = self._span = max(0.5 * move.length, _LEAST_RADIUS)

    def _note_progress(self, reached: ModelGame, is_promising: bool) -> None:
        """Both points must agree that the new one is better, or the search could go in circles."""
        best = self.best or reached
        share = 0.9 if np.all(reached.units < 3.0 * best.units) else 0.5
        if all(reached.imbalance(by) < share * best.imbalance(by) for by in (best, reached)):
            self.best, self._idle = reached, 0.0
        else:
            self._idle += 0.25 if is_promising else 1.0

    def _needs_closer_look(self, game: ModelGame, move: Move, settled: bool) -> bool:
        """Stopping, and leaving a maximum, both need curvature that was measured here."""
        if not settled:
            return move.escapes and game.models.detail == Detail.SLOPES
        models = game.models
        return not self._is_fine(game) or self._space.magnify(
            models.centre, models.without_effect(self._space.owners)
        )

    def _look_closer(self, game: ModelGame, settled: bool) -> Rounds[ModelGame]:
        x = game.models.centre
        # A carried Hessian that shows a maximum is often wrong altogether.
        detail = Detail.OWN_CURVATURE if settled else self._starting_detail
        closer = yield from self._measure(x, self._fine_widths(x), detail, game.models)
        if closer is None:
            self._idle = _PATIENCE
        return closer or game

    def _measure(
        self, x: Floats, widths: Floats, detail: Detail, last: LocalModels | None = None
    ) -> Rounds[ModelGame | None]:
        widths = widths * self._space.units(x)
        models = yield from measure_models(self._space, self._costs, x, widths, detail, last)
        return None if models is None else ModelGame(self._space, models)

    def _end_of(self, game: ModelGame, move: Move) -> Floats:
        return self._space.region.move(game.models.centre, move.step * game.units)

    def _fine_widths(self, x: Floats) -> Floats:
        return self._space.fine_widths(x, self._grain or min(10.0 * self._span, 1.0))

    def _is_fine(self, game: ModelGame) -> bool:
        models = game.models
        limits = 3.0 * self._fine_widths(models.centre) * self._space.units(models.centre)
        return models.detail >= Detail.OWN_CURVATURE and bool(np.all(models.widths <= limits))

    def _has_settled(self, game: ModelGame, step: Floats) -> bool:
        x = game.models.centre
        # Steps that have stopped helping are at the level of the costs' rounding or noise.
        tolerances = self._space.tolerances(x) * min(1.0 + self._idle, 3.0)
        if self._grain is not None:
            loosened = self._fine_widths(x) * min(1e-5 * 10.0**self._idle, 1e-2)
            tolerances = np.maximum(tolerances, loosened)
        return bool(np.all(np.abs(step) <= np.minimum(tolerances, 0.5 * self.radius)))

    def _has_drifted(self, game: ModelGame) -> bool:
        """Far enough out, an imbalance that never shrank looks small beside x."""
        best = self.best or game
        if any(best.is_concave(player) for player in range(len(best.blocks))):
            return False
        sizes = np.maximum(np.abs(best.models.centre), best.units).clip(min=1.0)
        return self._is_beyond(game.models.centre, _DRIFT * sizes)

    def _is_beyond(self, x: Floats, limits: Floats) -> bool:
        """Whether some variable has passed its limit in size, on a side that has no bound."""
        region = self._space.region
        is_open = np.isinf(np.where(x > 0.0, region.upper, region.lower))
        return bool(np.any(is_open & (np.abs(x) > limits)))

    def _is_blurred(self) -> bool:
        if self.best is None or self.best.move(_SHORT_STEP, shorten=True).escapes:
            return False
        is_near_rest = self.best.imbalance(self.best) < _SHORT_STEP
        return self.radius < _SHORT_STEP or (is_near_rest and self._was_misled)
