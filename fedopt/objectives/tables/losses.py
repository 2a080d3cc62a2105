"""The built-in losses. Each takes points, and a row of linear predictors for each point."""

import math
from dataclasses import dataclass

import numpy as np

from fedopt.support.arrays import Floats, Indices


@dataclass(frozen=True)
class LeastSquares:
    """The normal negative log-likelihood, less its constant. σ is fixed or one of the variables."""

    outcome: Floats
    sigma: float
    sigma_index: int | None

    def __call__(self, predictor: Floats, points: Floats) -> Floats:
        if self.sigma_index is None:
            return 0.5 * ((self.outcome - predictor) / self.sigma) ** 2
        sigma = points[:, self.sigma_index, None]
        losses: Floats = 0.5 * ((self.outcome - predictor) / sigma) ** 2 + np.log(sigma)
        return losses


@dataclass(frozen=True)
class Logistic:
    outcome: Floats

    def __call__(self, predictor: Floats, points: Floats) -> Floats:
        return np.logaddexp(0.0, (1 - 2 * self.outcome) * predictor)


class Poisson:
    def __init__(self, outcome: Floats) -> None:
        self.outcome = outcome
        counts, place = np.unique(outcome, return_inverse=True)
        self.log_factorial = np.array([_log_factorial(count) for count in counts])[place]

    def __call__(self, predictor: Floats, points: Floats) -> Floats:
        losses: Floats = np.exp(predictor) - self.outcome * predictor + self.log_factorial
        return losses


@dataclass(frozen=True)
class Huber:
    outcome: Floats
    sigma: float
    threshold: float

    def __call__(self, predictor: Floats, points: Floats) -> Floats:
        size = np.abs(self.outcome - predictor) / self.sigma
        capped = np.minimum(size, self.threshold)
        losses: Floats = capped * (size - 0.5 * capped)
        return losses


@dataclass(frozen=True)
class Quantile:
    """The check loss; with `smoothing`, its convolution with a logistic kernel of that scale."""

    outcome: Floats
    quantile: float
    smoothing: float

    def __call__(self, predictor: Floats, points: Floats) -> Floats:
        residual = self.outcome - predictor
        if self.smoothing:
            shortfall = self.smoothing * np.logaddexp(0.0, -residual / self.smoothing)
        else:
            shortfall = np.maximum(0.0, -residual)
        losses: Floats = self.quantile * residual + shortfall
        return losses


class Cox:
    """The negative log partial likelihood of one stratum: a term per event, not per record."""

    def __init__(self, time: Floats, event: Floats, efron: bool) -> None:
        # Latest first, so that those at risk at any time are a prefix.
        self.order = np.argsort(-time, kind="stable")
        self.events = self.order[event[self.order] == 1]
        self.last_at_risk = np.searchsorted(-time[self.order], -time[self.events], "right") - 1
        _, self.tie_starts, self.tie, sizes = np.unique(
            -time[self.events], return_index=True, return_inverse=True, return_counts=True
        )
        rank_in_tie = np.arange(len(self.events)) - self.tie_starts[self.tie]
        self.share_gone = efron * rank_in_tie / sizes[self.tie]

    def __call__(self, predictor: Floats, points: Floats) -> Floats:
        at_events = predictor[:, self.events]
        log_at_risk = np.logaddexp.accumulate(predictor[:, self.order], 1)[:, self.last_at_risk]
        log_tied = np.logaddexp.reduceat(at_events, self.tie_starts, 1)[:, self.tie]
        efron = np.log1p(-self.share_gone * np.exp(log_tied - log_at_risk))
        terms: Floats = log_at_risk + efron - at_events
        return terms


class StratifiedCox:
    def __init__(self, time: Floats, event: Floats, efron: bool, strata: Floats) -> None:
        self.parts = [(rows, Cox(time[rows], event[rows], efron)) for rows in rows_by(strata)]

    def __call__(self, predictor: Floats, points: Floats) -> Floats:
        return np.hstack([cox(predictor[:, rows], points) for rows, cox in self.parts])


def rows_by(strata: Floats) -> list[Indices]:
    order = np.argsort(strata, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(strata[order])) + 1)


def _log_factorial(count: float) -> float:
    return math.lgamma(count + 1) if count < 1e300 else math.inf  # lgamma raises on overflow.
