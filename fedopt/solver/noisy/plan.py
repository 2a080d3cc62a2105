"""How a noisy run divides its privacy budget and its evaluations among its rounds."""

from fedopt.solver.noisy.gauge import LANES

MAX_ROUNDS = 36
MAX_FRAMES = 4
FIRST_SHARE = 0.01
_LEAST_SHARE = 0.005
_MOST_SHARE = 0.1
# The first part of the budget learns the curvature, in many rounds. The rest averages out noise.
_EXPLORING_PART = 0.35
_MOST_WHILE_EXPLORING = 0.04
# A run that is short of rounds spends what is left in shares that grow by this factor.
_CATCHING_UP = 1.4
# A round need not measure a slope better than to this ratio of squared lengths.
_AMPLE_SIGNAL = 10.0


class Plan:
    def __init__(self, variables: int, maxfev: int) -> None:
        self.share = 0.0
        self.nfev = 0
        self.rounds = 0
        self._frame_size = 2 * variables
        self._maxfev = maxfev
        self._unspent = 1 - 1e-9  # Rounding must not take the sum of the shares above 1.

    @property
    def rounds_left(self) -> int:
        if self._unspent <= 0:
            return 0
        return min(MAX_ROUNDS - self.rounds, self._affordable_rounds())

    @property
    def is_out_of_evaluations(self) -> bool:
        return self.rounds < MAX_ROUNDS and not self._affordable_rounds()

    def may_explore(self, *, is_paying: bool) -> bool:
        part = 2 * _EXPLORING_PART if is_paying else _EXPLORING_PART
        return self._unspent > 1 - part

    def most_frames(self) -> int:
        """How many frames of pairs this round can have without costing a later round."""
        points = (self._maxfev - self.nfev) // self.rounds_left
        return min(MAX_FRAMES, (points - LANES) // self._frame_size)

    def share_for(self, signal_to_noise: float, *, exploring: bool) -> float:
        """Less than the last round's share while the slope is plain, and more as it fades."""
        share = self.share * min(max(_AMPLE_SIGNAL / max(signal_to_noise, 1.0), 0.5), 1.25)
        return min(share, max(self.share, _MOST_WHILE_EXPLORING)) if exploring else share

    def begin_round(self, wish: float) -> None:
        """Takes the share nearest to `wish` that lets the rounds left use the budget up."""
        needed = self._unspent * (_CATCHING_UP - 1) / (_CATCHING_UP**self.rounds_left - 1)
        share = max(min(wish, _MOST_SHARE), _LEAST_SHARE, needed)
        self.share = share if 1.5 * share < self._unspent else self._unspent

    def end_round(self, points: int) -> None:
        self.nfev += points
        self.rounds += 1
        self._unspent -= self.share

    def _affordable_rounds(self) -> int:
        return (self._maxfev - self.nfev) // (self._frame_size + LANES)
