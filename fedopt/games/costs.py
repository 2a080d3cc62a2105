"""Turns rounds of noisy answers into cost differences on one scale per player."""

import numpy as np

from fedopt.solver.parts.driver import Round, Rounds, key_of
from fedopt.solver.parts.model import fit_scale
from fedopt.support.arrays import Floats


class CostReader:
    """Every round repeats some points of the last one, which show how each scale has moved."""

    def __init__(self, players: int, *, scales_vary: bool) -> None:
        self._scales_vary = scales_vary
        self._kept: list[Floats] = []
        self._last: dict[bytes, Floats] = {}
        self._players = players

    def keep(self, *batches: Floats) -> None:
        """Names the points to repeat from now on. A party does not evaluate them again."""
        self._kept = [point for batch in batches for point in batch]

    def measure(self, points: Floats) -> Rounds[Floats]:
        """Each player's costs at the points, less its cost at the first. NaN where one failed."""
        batch = {key_of(point): point for point in (*points, *self._kept)}
        answers = yield Round(np.array(list(batch.values())))
        with np.errstate(invalid="ignore", over="ignore"):
            failed = ~(np.abs(answers) < 1e150).all(axis=0)
        answers = np.where(failed, np.nan, answers)
        if self._scales_vary:
            answers /= self._scales(dict(zip(batch, answers.T, strict=True)))[:, None]
        self._last = dict(zip(batch, answers.T, strict=True))
        values = np.array([self._last[key_of(point)] for point in points]).T
        differences: Floats = values - values[:, :1]
        return differences

    def _scales(self, answers: dict[bytes, Floats]) -> Floats:
        pairs = np.array([(self._last[key], answers[key]) for key in answers if key in self._last])
        pairs = pairs.reshape(-1, 2, self._players)
        pairs = pairs[np.isfinite(pairs).all(axis=(1, 2))]
        if not len(pairs):
            return np.ones(self._players)
        return np.array([fit_scale(before, now) for before, now in pairs.T])
