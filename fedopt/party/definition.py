"""What a party brings to a run, and the terms on which it answers."""

import math
import numbers
from collections.abc import Callable, Iterable, Sequence, Set
from dataclasses import KW_ONLY, dataclass
from typing import Any, TypeAlias

from fedopt.errors import SetupError
from fedopt.privacy.dither import check_rounding
from fedopt.privacy.gaussian import Gaussian
from fedopt.privacy.mechanisms import Additive
from fedopt.study.terms import check_name

Privacy: TypeAlias = Additive | Gaussian | None


@dataclass(frozen=True, kw_only=True)
class Policy:
    """Limits that the party enforces for itself, whatever the coordinator asks.

    Args:
        box: the bounds within which it answers, in the form of `minimize`'s: for all of x, or
            for just the variables that the party uses.
        max_points: the most distinct points that it evaluates, over all runs in its ledger.
        min_parties: the fewest parties, itself included, whose sum its values may go into.
        require_masking: refuse a run in which the coordinator could read its answers.
        answer_seconds: how long every answer takes, so that its timing hides the party's work.
    """

    box: Any = None
    max_points: int | None = None
    min_parties: int = 1
    require_masking: bool = True
    answer_seconds: float | None = None

    def __post_init__(self) -> None:
        _check_count("min_parties", self.min_parties)
        if self.max_points is not None:
            _check_count("max_points", self.max_points)
        seconds = self.answer_seconds
        if seconds is not None and not (isinstance(seconds, int | float) and 1e-3 <= seconds < 1e7):
            raise SetupError(f"answer_seconds must be from 0.001 to 1e7, not {seconds!r}.")


@dataclass(frozen=True)
class Party:
    """One organisation.

    Args:
        name: its name on the roster.
        objective: takes x as a NumPy array and returns a number, or an `Outcome`. Under `Gaussian`
            it returns one loss per record, or `(losses, group_ids)`.
        privacy: `Additive`, `Mixed`, `Gaussian`, or None for no noise.
        policy: its own limits. Without one, a simulated party accepts any run.
        disagreement: in bargaining, its cost if there is no agreement.
        workers: how many processes evaluate a round's new points.
        uses: the indices of the variables that it depends on. The objective then gets just those,
            in that order, and is called once at each distinct point of them.
        rounding: how the objective rounds its value, so that dither can fill the rest: a format
            such as "%.6g", or "float32", "float64" or "exact". By default its type says.
    """

    name: str
    objective: Callable[..., Any]
    privacy: Privacy = Additive()  # noqa: RUF009 (it is frozen)
    _: KW_ONLY
    policy: Policy | None = None
    disagreement: float | None = None
    workers: int = 1
    uses: Sequence[int] | None = None
    rounding: str | None = None

    def __post_init__(self) -> None:
        check_name(self.name)
        _check_count("workers", self.workers)
        if self.uses is not None:
            object.__setattr__(self, "uses", _read_uses(self.name, self.uses))
        check_rounding(self.rounding)
        if not callable(self.objective):
            raise SetupError(f"the objective of {self.name!r} must be a function of x.")
        if not isinstance(self.privacy, Privacy):
            raise SetupError(
                "privacy must be fedopt.Additive(...), Mixed(...), Gaussian(...) or None, "
                f"not {self.privacy!r}."
            )
        if not isinstance(self.policy, Policy | None):
            raise SetupError(f"policy must be fedopt.Policy(...), not {self.policy!r}.")
        if self.disagreement is not None and not (
            isinstance(self.disagreement, numbers.Real) and math.isfinite(self.disagreement)
        ):
            raise SetupError(f"disagreement must be a finite number, not {self.disagreement!r}.")


def _read_uses(party: str, uses: object) -> tuple[int, ...]:
    listed = list(uses) if isinstance(uses, Iterable) and not isinstance(uses, Set) else []
    are_whole = all(not isinstance(at, bool) and isinstance(at, numbers.Integral) for at in listed)
    if not listed or not are_whole or min(listed) < 0 or len(set(listed)) < len(listed):
        raise SetupError(
            f"the uses of {party!r} must be a list of indices of x, each once, such as [0, 3], "
            f"not {uses!r}."
        )
    return tuple(map(int, listed))


def _check_count(name: str, value: object) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < 1:
        raise SetupError(f"{name} must be a whole number, 1 or more, not {value!r}.")
