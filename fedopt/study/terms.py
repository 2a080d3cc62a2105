"""What everyone in a run agrees on beforehand. All of it is public."""

from __future__ import annotations

import base64
import hashlib
import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fedopt.errors import SetupError
from fedopt.support.arrays import Floats
from fedopt.support.limits import MAX_PARTIES, MAX_VARIABLES
from fedopt.support.text import printable

if TYPE_CHECKING:
    from fedopt.study.model.definition import Model

SOLVER_OPTIONS = ("rhobeg", "rhoend", "maxfev", "npt", "batch", "scale", "plain", "ftol")

_LONGEST_NAME = 64


class Kind(StrEnum):
    SUM = "sum"
    GAME = "game"
    PARETO = "pareto"
    BARGAIN = "bargain"


class Variable(NamedTuple):
    name: str
    start: float
    lower: float
    upper: float
    owner: str = ""


class Constraint(NamedTuple):
    """Limits on one of these: coefficients · x, a function of x, or the parties' total of a name.

    A function may give several values, and then its limits may be lists.
    """

    coefficients: tuple[float, ...]
    lower: Any
    upper: Any
    keep_feasible: bool = False
    function: Callable[..., Any] | None = None
    total: str = ""


@dataclass(frozen=True)
class _Named:
    reference: str

    def __call__(self, *args: Any) -> Any:
        raise SetupError("a party never runs code that the study names.")


@dataclass(frozen=True, kw_only=True)
class Study:
    """`public`, `method` and the constraints' functions are code that only the coordinator runs.

    `uses` has, for each party that declares them, the indices of the variables that it gets.
    `tallies` names totals that have no limit, and are only reported.
    """

    name: str
    variables: tuple[Variable, ...]
    roster: Mapping[str, bytes]
    coordinator_key: bytes = b""
    address: str = ""
    kind: Kind = Kind.SUM
    masking: bool = True
    options: Mapping[str, Any] = field(default_factory=dict)
    standard_errors: bool = False
    constraints: tuple[Constraint, ...] = ()
    weights: tuple[tuple[float, ...], ...] = ()
    uses: Mapping[str, tuple[int, ...]] = field(default_factory=dict)
    tallies: tuple[str, ...] = ()
    model: Model | None = None
    public: Callable[..., Any] | None = None
    method: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        for what, count, most in (
            ("variables", len(self.variables), MAX_VARIABLES),
            ("parties", len(self.roster), MAX_PARTIES),
        ):
            if count > most:
                raise SetupError(f"a study may have at most {most} {what}, and this has {count}.")

    @property
    def masked(self) -> bool:
        return self.masking and self.kind != Kind.GAME and len(self.roster) > 1

    @property
    def variable_names(self) -> list[str]:
        return [variable.name for variable in self.variables]

    @property
    def start(self) -> Floats:
        return np.array([variable.start for variable in self.variables])

    @property
    def totals(self) -> list[str]:
        """The names of the quantities to which each party adds its share."""
        limited = [each.total for each in self.constraints if each.total]
        return list(dict.fromkeys([*limited, *self.tallies]))

    @property
    def wire_version(self) -> int:
        """1 for a study that release 1 can run."""
        is_constrained = self.constraints and self.kind != Kind.GAME
        is_full = self.options.get("batch") == "full"
        return 2 if self.uses or self.tallies or is_constrained or is_full else 1

    def used_by(self, party: str) -> list[int]:
        """The variables that a party's objective gets, in that order."""
        return list(self.uses.get(party, range(len(self.variables))))

    def for_parties(self, address: str) -> Study:
        """A copy with the same terms, and only the names of the coordinator's code."""
        public, method = (
            None if code is None else _Named(_reference(code))
            for code in (self.public, self.method)
        )
        constraints = tuple(
            each._replace(function=_Named(_reference(each.function))) if each.function else each
            for each in self.constraints
        )
        return replace(self, address=address, public=public, method=method, constraints=constraints)

    def terms(self) -> dict[str, Any]:
        """Each agreed setting by its name in the file.

        The address is left out, so that the coordinator can move or sit behind a tunnel.
        """
        terms: dict[str, Any] = {
            "name": self.name,
            "kind": self.kind.value,
            "masking": self.masking,
            "public": _reference(self.public),
            "coordinator.key": self.coordinator_key.hex(),
            "variables": self.variable_names,
            "parties": list(self.roster),
            "constraints": [_constraint_terms(each) for each in self.constraints],
            "tallies": list(self.tallies),
            "weights": [list(row) for row in self.weights],
            "solver.standard_errors": self.standard_errors,
            "solver.method": _reference(self.method),
        }
        terms |= {f"solver.{name}": value for name, value in self.options.items()}
        if self.model:
            terms |= {f"model.{name}": value for name, value in self.model.settings.items()}
        terms |= {f"parties.{name}.key": key.hex() for name, key in self.roster.items()}
        for name, used in self.uses.items():
            terms[f"parties.{name}.uses"] = [self.variables[index].name for index in used]
        for variable in self.variables:
            for setting in ("start", "lower", "upper", "owner"):
                terms[f"variables.{variable.name}.{setting}"] = getattr(variable, setting)
        # Only what is set, so that a later release's new settings leave fingerprints alone.
        return {name: _portable(value) for name, value in terms.items() if not _is_unset(value)}

    def encoded_terms(self) -> bytes:
        return json.dumps(self.terms(), sort_keys=True, separators=(",", ":")).encode()

    @property
    def fingerprint(self) -> str:
        """120 bits, so that nobody can make two rosters that sound alike on the phone."""
        letters = base64.b32encode(hashlib.sha256(self.encoded_terms()).digest()[:15]).decode()
        return "-".join(letters[start : start + 4] for start in range(0, len(letters), 4))


def differences(ours: Mapping[str, Any], theirs: Mapping[str, Any], there: str) -> str:
    """Where two sets of terms differ, as short printable text; empty if nowhere."""
    names = [name for name in {**ours, **theirs} if ours.get(name) != theirs.get(name)]
    places = [
        f"{printable(name)} is {_shown(ours, name)} here and {_shown(theirs, name)} {there}"
        for name in names[:3]
    ]
    return "; ".join(places + [f"and {len(names) - 3} more"] * (len(names) > 3))


def check_name(name: object) -> str:
    if not isinstance(name, str) or not 0 < len(name) <= _LONGEST_NAME or not name.isprintable():
        raise SetupError(f"a name must be 1 to {_LONGEST_NAME} printable characters, not {name!r}.")
    return name


def _shown(terms: Mapping[str, Any], name: str) -> str:
    return printable(repr(terms[name]), 80) if name in terms else "not set"


def _constraint_terms(constraint: Constraint) -> list[Any]:
    limited: Any = list(constraint.coefficients)
    if constraint.total:
        limited = f"total {constraint.total}"
    elif constraint.function:
        limited = f"function {_reference(constraint.function)}"
    flags = ["keep_feasible"] * constraint.keep_feasible
    return [limited, constraint.lower, constraint.upper, *flags]


def _reference(code: Callable[..., Any] | None) -> str:
    return str(getattr(code, "reference", ""))


def _is_unset(value: object) -> bool:
    return value is False or value == "" or value == []


def _portable(value: Any) -> Any:
    """JSON has no infinity."""
    if isinstance(value, list):
        return [_portable(item) for item in value]
    return str(value) if value in (float("inf"), float("-inf")) else value
