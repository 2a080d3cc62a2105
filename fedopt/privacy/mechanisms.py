"""The paper's additive and mixed mechanisms, and what a round costs in value-ε."""

import math
import numbers
import operator
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TypeAlias

from fedopt.errors import SetupError

Schedule: TypeAlias = float | Callable[[int], float]
"""A constant, or a function of the round k = 1, 2, …"""

# The first round may spend this share of a budget, and later ones less and less.
_FIRST_SHARE = 0.01
_LARGEST_SCALE = 1e250


@dataclass(frozen=True)
class PowerSchedule:
    """start · k^power: the schedules that a party file can name."""

    start: float
    power: float

    def __call__(self, round_number: int) -> float:
        return self.start * math.pow(round_number, self.power)


@dataclass(frozen=True)
class Additive:
    """Adds one Laplace draw C·η_k to all values of a round. The answer stays exact.

    This blurs the level of the objective. It is not record-level privacy.

    Args:
        epsilon: the value-ε budget over all runs. Given alone, it sets the noise so that the budget
            lasts however long the run is. The default is 1, or no limit if `scale` is given.
        per_run: the most that one run may spend.
        scale: the paper's b_k, a number or a function of the round. A fixed schedule can run out.
        factor: the paper's C, which multiplies `scale`.
    """

    epsilon: float | None = None
    _: KW_ONLY
    per_run: float | None = None
    scale: Schedule | None = None
    factor: float = 1.0

    def __post_init__(self) -> None:
        if self.epsilon is None and self.scale is None:
            object.__setattr__(self, "epsilon", 1.0)
        for name in ("epsilon", "per_run", "factor"):
            value = getattr(self, name)
            if value is not None and not (_is_number(value) and 0 < value < math.inf):
                raise SetupError(f"{name} must be a positive, finite number, not {value!r}.")
        if self.scale is not None:
            _scheduled("scale", self.scale, 1, _LARGEST_SCALE)
        elif self.factor != 1:
            raise SetupError("factor multiplies scale. Give scale too, or leave factor out.")


@dataclass(frozen=True)
class Mixed(Additive):
    """As `Additive`, and scales the round's total by 1 + γ_k, with γ_k uniform on (-u_k, u_k).

    Args:
        spread: the paper's u_k, at most 1; a number or a function of the round. All parties apply
            one γ, with the largest spread that any of them asks for.
        either_or: the paper's literal form, one kind of noise a round at random. Two rounds of
            different kinds give away the level.
        own_gamma: the paper's literal form, a γ of this party's own. In a sum of several parties
            that biases the answer.
    """

    _: KW_ONLY
    spread: Schedule = 0.5
    either_or: bool = False
    own_gamma: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        spread_at(self, 1)


def spread_at(mechanism: Mixed, round_number: int) -> float:
    return _scheduled("spread", mechanism.spread, round_number, 1.0)


def sensitivity(values: Sequence[float]) -> float:
    """The paper's GS (4.1): the largest step between values, in the order of evaluation."""
    return max(map(abs, map(operator.sub, values, values[1:])), default=0.0)


def ratio_epsilon(totals: Sequence[float]) -> float:
    """The paper's ε′_k for the values of F. Infinite where it is undefined, at F = 0."""
    if 0.0 in totals:
        return math.inf
    return sensitivity([math.log(abs(total)) for total in totals])


def laplace_scale(
    mechanism: Additive,
    round_number: int,
    values: Sequence[float],
    *,
    spent: float,
    spent_in_run: float,
    last_scale: float,
) -> tuple[float, float]:
    """The round's noise scale C·b_k, and its cost ε_k = GS / (C·b_k)."""
    step = sensitivity(values)
    if mechanism.scale is not None:
        scale = mechanism.factor * _scheduled(
            "scale", mechanism.scale, round_number, _LARGEST_SCALE
        )
    else:
        allowed = min(
            _allowance(mechanism.epsilon, spent), _allowance(mechanism.per_run, spent_in_run)
        )
        if allowed == 0:
            return last_scale, math.inf
        # With GS = 0 any scale is free, and the level still has to be hidden.
        size = step or (0.0 if last_scale else max([1.0, *map(abs, values)]))
        # Never lower: averaging rounds with a shrinking scale would reveal the level.
        scale = min(max(last_scale, size / allowed), _LARGEST_SCALE)
    if scale == 0:
        return 0.0, math.inf
    return scale, step / scale


def _allowance(budget: float | None, spent: float) -> float:
    """Spending left² / (100 · budget) each round leaves about 100 / (100 + k) of it, never 0."""
    if budget is None:
        return math.inf
    left = max(budget - spent, 0.0)
    return _FIRST_SHARE * left * (left / budget)


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _scheduled(name: str, schedule: Schedule, round_number: int, most: float) -> float:
    value = schedule(round_number) if callable(schedule) else schedule
    if not (_is_number(value) and 0 <= value <= most):
        raise SetupError(
            f"{name} must be a number from 0 to {most:g}, but is {value!r} in round {round_number}."
        )
    return float(value)
