"""What an objective returns when it has constraints or shares of totals besides its cost."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from fedopt.errors import ObjectiveError
from fedopt.support.arrays import as_real
from fedopt.support.settings import suggest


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


def cost_of(returned: Any) -> Any:
    return returned.cost if isinstance(returned, Outcome) else returned


def read_json(output: str) -> Outcome | None:
    """The object with a "cost" that ends a program's output, if one does. null stands for NaN."""
    text = output.replace("\r", "\n").strip()
    # One that is spread over several lines begins at the margin.
    for start in (text.rfind("\n") + 1, text.rfind("\n{") + 1):
        try:
            given = json.loads(text[start:]) if text.endswith("}") else {}
        except (ValueError, RecursionError):
            continue
        if "cost" in given:
            return _from_object(given)
    return None


def _from_object(given: dict[str, Any]) -> Outcome:
    known = [field.name for field in fields(Outcome)]
    for key in given:
        if key not in known:
            raise ObjectiveError(f"its JSON has the unknown key {key!r}. {suggest(key, known)}")
    read = {key: _without_null(value) for key, value in given.items()}
    return Outcome(math.nan) if given["cost"] is None else Outcome(**read)


def _without_null(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: math.nan if item is None else item for name, item in value.items()}
    if isinstance(value, list):
        return [math.nan if item is None else item for item in value]
    return value


def _number(name: str, given: Any) -> Any:
    if (value := as_real(given)) is None:
        hint = " Losses per record are for Gaussian privacy, which takes no Outcome."
        raise ObjectiveError(
            f"an Outcome's {name} must be one real number, not this {type(given).__name__}."
            + hint * (name == "cost" and isinstance(given, np.ndarray | tuple))
        )
    return np.float32(value) if _is_single(given) else value


def _numbers(name: str, given: Any) -> Any:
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
    kind = np.float32 if _is_single(values) else np.float64
    return np.array(np.ma.filled(values.astype(kind), np.nan)).ravel()


def _is_single(given: Any) -> bool:
    """The type is kept, since it says how much dither the number needs."""
    return str(getattr(given, "dtype", "")).endswith("float32")
