"""A benchmark problem, and its perturbed starts."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

EVALUATIONS_PER_VARIABLE = 500


@dataclass(frozen=True)
class Problem:
    name: str
    fun: Callable
    x0: np.ndarray
    lower: np.ndarray | None = None
    upper: np.ndarray | None = None
    least: float | None = None  # The certified minimum, where there is one.
    maxfev: int | None = None

    @property
    def budget(self):
        return self.maxfev or EVALUATIONS_PER_VARIABLE * len(self.x0)

    @property
    def bounds(self):
        return None if self.lower is None else list(zip(self.lower, self.upper, strict=True))

    def start(self, seed):
        """x0 itself for seed 0. Counts are chaotic, so other seeds move it by up to 0.1%."""
        x0 = np.array(self.x0, dtype=float)
        if seed:
            sizes = np.where(x0 == 0, 1.0, np.abs(x0))
            x0 += 1e-3 * sizes * np.random.default_rng(seed).uniform(-1, 1, len(x0))
        return x0 if self.lower is None else np.clip(x0, self.lower, self.upper)
