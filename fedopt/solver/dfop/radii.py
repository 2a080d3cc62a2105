"""The trust-region radius Δ, and its lower bound ρ: the resolution at which the search works."""

import math
from typing import NamedTuple

# Ratios of the actual to the predicted decrease.
ACCEPTABLE, GOOD = 0.1, 0.7
EXACT = 1e-3  # How near 1 the ratio of an exact prediction is.


class Schedule(NamedTuple):
    short: float  # A step shorter than this many ρ is not worth an evaluation.
    grow: float  # Δ after a good step, in lengths of that step.
    leap: float  # The same after an exact prediction.
    shrink: float  # The same after a poor step.
    retreat: float  # Δ's factor after a short step.
    refine: float  # ρ is divided by this.
    far: float  # Points beyond this many Δ no longer vouch for the model.
    widest: float  # ρ is raised again when Δ exceeds this many ρ.


PAPER = Schedule(
    short=0.5, grow=2.0, leap=2.0, shrink=0.5, retreat=0.1, refine=10.0, far=2.0, widest=math.inf
)
TUNED = Schedule(
    short=0.05, grow=3.0, leap=3.0, shrink=0.6, retreat=0.3, refine=6.0, far=3.0, widest=10.0
)
# A leap soon finds the bounds that hold at the answer. With none to find, it mostly overshoots.
BOUNDED = TUNED._replace(leap=20.0)


class Radii:
    def __init__(self, schedule: Schedule) -> None:
        self.rho = self.delta = 1.0
        self._schedule = schedule

    @property
    def far(self) -> float:
        # A little extra, so that rounding never decides about a point at just that distance.
        return 1.01 * self._schedule.far * self.delta

    @property
    def near(self) -> float:
        return max(0.1 * self.delta, self.rho)

    @property
    def short(self) -> float:
        return self._schedule.short * self.rho

    def after_step(self, length: float, ratio: float) -> None:
        if ratio > ACCEPTABLE:
            growth = self._schedule.grow if ratio > GOOD else 1.0
            growth = self._schedule.leap if abs(ratio - 1) < EXACT else growth
            self._resize(max(0.5 * self.delta, growth * length))
            self.rho = max(self.rho, self.delta / self._schedule.widest)
        else:
            self._resize(self._schedule.shrink * min(length, self.delta))

    def after_short_step(self) -> None:
        self._resize(self._schedule.retreat * self.delta)

    def refine(self, excess: float) -> None:
        """Lowers ρ, which is `excess` times its final value."""
        rho = self.rho
        self.rho /= min(max(excess, 2.0), self._schedule.refine)
        self._resize(0.5 * rho)

    def _resize(self, delta: float) -> None:
        self.delta = delta if delta > 1.5 * self.rho else self.rho
