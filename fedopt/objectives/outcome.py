"""What an objective returns when it has constraints or shares of totals besides its cost."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fedopt.errors import ObjectiveError
from fedopt.support.arrays import Floats, as_real


@dataclass(frozen=True, eq=False)
class Outcome:
    """A party's cost at a point, with its own constraints and its shares of the study's totals.

    Args:
        cost: what the objective would otherwise return.
        inequalities: numbers that must be at most 0. Each stays out of the answers until a
            queried point breaks it.
        equalities: numbers that must be 0.
        totals: this party's share of each total, by name. One that is left out is 0.

    Give as many constraints at every point, in the same order. NaN anywhere fails the point.
    """

    cost: Any
    inequalities: Any = ()
    equalities: Any = ()
    totals: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.totals, Mapping | None):
            raise ObjectiveError('an Outcome\'s totals must be a dictionary, such as {"co2": 12}.')
        shares = (self.totals or {}).items()
        read = {
            "cost": _number("cost", self.cost),
            "inequalities": _numbers("inequalities", self.inequalities),
            "equalities": _numbers("equalities", self.equalities),
            "totals": {name: _number(f"total {name!r}", share) for name, share in shares},
        }
        for name, value in read.items():
            object.__setattr__(self, name, value)


def _number(name: str, given: Any) -> float:
    if (value := as_real(given)) is None:
        raise ObjectiveError(
            f"an Outcome's {name} must be one real number, not this {type(given).__name__}."
        )
    return value


def _numbers(name: str, given: Any) -> Floats:
    try:
        values = np.ma.asarray(() if given is None else given)
    except ValueError:
        values = np.ma.asarray(None)
    # True would count as 1, and so as broken: the opposite of what `x <= limit` means.
    if values.dtype.kind not in "fiu":
        raise ObjectiveError(
            f"an Outcome's {name} must be a list of real numbers, such as [x[0] - 3] for "
            f"x[0] {'<=' if name == 'inequalities' else '='} 3."
        )
    return np.array(np.ma.filled(values.astype(float), np.nan)).ravel()
