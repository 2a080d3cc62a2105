"""Reads constraints in every form that SciPy takes them, and measures the nonlinear ones."""

import hashlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from fedopt.errors import SetupError
from fedopt.solver.arguments import read_numbers, read_start_and_bounds
from fedopt.solver.parts.constraints import Constraints
from fedopt.solver.parts.driver import key_of
from fedopt.support.arrays import Floats, Mask


class Total(NamedTuple):
    """Stands in a list of constraints for one level that the caller measures."""

    lower: float
    upper: float


class _Linear(NamedTuple):
    matrix: Floats
    lower: Floats
    upper: Floats
    keep_feasible: Mask


class _Nonlinear(NamedTuple):
    name: str
    function: Callable[[Floats], Any]
    lower: Any
    upper: Any

    def at(self, x: Floats) -> Floats:
        returned = self.function(x.copy())
        values = read_numbers(f"What {self.name} returns", returned).ravel()
        return np.where(np.ma.getmaskarray(returned).ravel(), np.nan, values)


class PublicConstraints:
    """One constraint or a list of them, checked.

    `start` is x0, moved inside the bounds and the linear constraints. Each function is called
    there once, which shows how many rows it has; a solver given `start` asks for it first.
    """

    def __init__(self, constraints: Any, x0: Any, bounds: Any = None) -> None:
        start, lower, upper = read_start_and_bounds(x0, bounds)
        given = [_read_one(name, item, len(start)) for name, item in _named(constraints)]
        linear = _stacked([item for item in given if isinstance(item, _Linear)], len(start))
        self.start = Constraints(*linear, *Constraints.none(0)[4:]).start_from(start, lower, upper)
        self._functions = [item for item in given if isinstance(item, _Nonlinear)]
        first = {item.name: item.at(self.start) for item in self._functions}
        self._counts = [len(values) for values in first.values()]
        self._known = {_digest_of(self.start): np.concatenate([np.zeros(0), *first.values()])}
        limits = [_limits_of(item, first) for item in given]
        forms = np.array([type(item) for item in given]).repeat([len(low) for low, _ in limits])
        is_level = np.array([form is not _Linear for form in forms], dtype=bool)
        self._is_total = np.array([form is Total for form in forms[is_level]], dtype=bool)
        level_lower, level_upper = np.hstack([np.zeros((2, 0)), *limits])[:, is_level]
        order = np.argsort(np.argsort(is_level, kind="stable"))
        self.constraints = Constraints(*linear, level_lower, level_upper, order)

    def levels(self, points: Floats, totals: Floats | None = None) -> Floats:
        """`Readings.levels` for a round. `totals` has a row for each `Total`, in their order.

        No function is called twice at a point.
        """
        keys = [_digest_of(point) for point in points]
        for key, point in zip(keys, points, strict=True):
            if key not in self._known:
                self._known[key] = self._measure(point)
        levels = np.full((len(self._is_total), len(points)), np.nan)
        levels[~self._is_total] = np.array([self._known[key] for key in keys]).T
        if totals is not None:
            levels[self._is_total] = totals
        return levels

    def _measure(self, x: Floats) -> Floats:
        parts = [np.zeros(0)]
        for item, count in zip(self._functions, self._counts, strict=True):
            values = item.at(x)
            if len(values) == 1 and np.isnan(values[0]):
                values = values.repeat(count)
            if len(values) != count:
                raise SetupError(
                    f"{item.name} returned {count} values at the start and {len(values)} at "
                    f"x = {x}. Return as many at every point, with NaN where it fails."
                )
            parts.append(values)
        return np.concatenate(parts)


def read_linear(constraints: Any, size: int, who: str) -> tuple[Floats, Floats, Floats]:
    """The stacked matrix, lower and upper limits, where `who` takes no other kind."""
    parts = []
    for name, item in _named(constraints):
        if not _is_linear(item):
            raise SetupError(
                f"{name} is a {type(item).__name__}, but {who} takes only linear constraints. "
                "Use scipy.optimize.LinearConstraint(A, lb, ub)."
            )
        parts.append(_read_linear(name, item, size))
    return _stacked(parts, size)[:3]


def read_rows(constraints: Any, size: int) -> Iterator[tuple[Any, ...]]:
    """In plain lists, with no function called: (coefficients, lower, upper, keep_feasible) for
    each linear row, and ((), lower, upper, False, function) for each function."""
    for name, given in _named(constraints):
        item = _read_one(name, given, size)
        if isinstance(item, _Linear):
            matrix, *settings = (part.tolist() for part in item)
            yield from zip(map(tuple, matrix), *settings, strict=True)
        elif isinstance(item, _Nonlinear):
            lower, upper = (read_numbers(f"A limit of {name}", side).tolist() for side in item[2:])
            yield (), lower, upper, False, item.function


def _digest_of(point: Floats) -> bytes:
    return hashlib.blake2b(key_of(point), digest_size=16).digest()


def _named(constraints: Any) -> list[tuple[str, Any]]:
    if constraints is None:
        constraints = []
    elif isinstance(constraints, Total) or not isinstance(constraints, list | tuple):
        constraints = [constraints]
    return [(f"constraints[{at}]", item) for at, item in enumerate(constraints)]


def _is_linear(constraint: Any) -> bool:
    return all(hasattr(constraint, part) for part in ("A", "lb", "ub"))


def _read_one(name: str, item: Any, size: int) -> _Linear | _Nonlinear | Total:
    if isinstance(item, Total):
        _read_limits(name, item.lower, item.upper, 1)
        return item
    if _is_linear(item):
        return _read_linear(name, item, size)
    if isinstance(item, Mapping):
        return _read_dictionary(name, item)
    if not all(hasattr(item, part) for part in ("fun", "lb", "ub")):
        raise SetupError(
            f"{name} is a {type(item).__name__}. Give a LinearConstraint or NonlinearConstraint "
            "of scipy.optimize, or a dictionary such as {'type': 'ineq', 'fun': g}."
        )
    if np.any(getattr(item, "keep_feasible", False)):
        raise SetupError(
            f"{name} has keep_feasible, but only a point's evaluation shows whether it breaks a "
            "nonlinear constraint. Leave it out, and let the objective return NaN where it must."
        )
    return _Nonlinear(name, _callable(name, item.fun), item.lb, item.ub)


def _read_dictionary(name: str, item: Mapping[str, Any]) -> _Nonlinear:
    kind = str(item.get("type")).lower()
    if kind not in ("eq", "ineq"):
        raise SetupError(
            f"{name} has the type {item.get('type')!r}. Give 'eq' for fun(x) = 0, or 'ineq' for "
            "fun(x) >= 0."
        )
    if unknown := set(item) - {"type", "fun", "jac", "args"}:
        raise SetupError(f"{name} has the key {unknown.pop()!r}. Its keys are type, fun and args.")
    function, args = _callable(name, item.get("fun")), item.get("args", ())
    extra = tuple(args) if isinstance(args, list | tuple) else (args,)
    return _Nonlinear(name, lambda x: function(x, *extra), 0.0, 0.0 if kind == "eq" else np.inf)


def _callable(name: str, function: Any) -> Callable[..., Any]:
    if not callable(function):
        raise SetupError(f"{name} needs a function as its fun, not {function!r}.")
    checked: Callable[..., Any] = function
    return checked


def _read_linear(name: str, constraint: Any, size: int) -> _Linear:
    dense = constraint.A.toarray() if hasattr(constraint.A, "toarray") else constraint.A
    matrix = np.atleast_2d(read_numbers(f"{name}.A", dense))
    if matrix.ndim != 2 or matrix.shape[1] != size:
        raise SetupError(
            f"{name} has a matrix of shape {matrix.shape}, but x0 has {size} variables. "
            "Give one column for each."
        )
    if not np.isfinite(matrix).all():
        raise SetupError(f"{name} needs finite coefficients.")
    lower, upper = _read_limits(name, constraint.lb, constraint.ub, len(matrix))
    is_kept = np.asarray(getattr(constraint, "keep_feasible", False), dtype=bool)
    return _Linear(matrix, lower, upper, is_kept & (lower < upper))


def _stacked(parts: list[_Linear], size: int) -> _Linear:
    empty = Constraints.none(size)[:4]
    return _Linear(*map(np.concatenate, zip(empty, *parts, strict=True)))


def _limits_of(item: _Linear | _Nonlinear | Total, first: dict[str, Floats]) -> Floats:
    if not isinstance(item, _Nonlinear):
        return np.array([item.lower, item.upper], dtype=float).reshape(2, -1)
    return _read_limits(item.name, item.lower, item.upper, len(first[item.name]))


def _read_limits(name: str, lb: Any, ub: Any, count: int) -> Floats:
    sides = [read_numbers(f"{name}.lb", lb).ravel(), read_numbers(f"{name}.ub", ub).ravel()]
    for side in sides:
        if side.size not in (1, count):
            raise SetupError(
                f"{name} has {count} rows, but limits for {side.size}. Give one limit for each "
                "row, or one for all."
            )
    lower, upper = limits = np.array([np.resize(side, count) for side in sides])
    if np.isnan(limits).any():
        raise SetupError(f"{name} needs limits that are not NaN. Give inf for no limit.")
    if (empty := (lower > upper) | (lower == np.inf) | (upper == -np.inf)).any():
        row = np.argmax(empty)
        raise SetupError(
            f"{name} is infeasible: no point satisfies the limits ({lower[row]}, {upper[row]}) "
            f"of its row {row}. Give a lower limit that is at most the upper one."
        )
    return limits
