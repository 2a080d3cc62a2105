"""A fingerprint of an objective, so that a run is not resumed after it has changed."""

import functools
import hashlib
import types
from collections.abc import Iterable, Iterator

import numpy as np

from fedopt.objectives.evaluation import Vectorised
from fedopt.support.arrays import Floats

_EMPTY_CELL = types.CellType()


def fingerprint(objective: object) -> str:
    """An objective's own `fingerprint`, or else a hash of its ingredients."""
    own = getattr(objective, "fingerprint", None)
    return own if isinstance(own, str) else digest(ingredients(objective))


def source_fingerprint(objective: object) -> str:
    """Of the part that is the same on every machine: the code, without the numbers it computed.

    A table's is empty, since any one value shows a change in any row.
    """
    if isinstance(objective, Vectorised):
        return ""
    own = getattr(objective, "source_fingerprint", getattr(objective, "fingerprint", None))
    if isinstance(own, str):
        return own
    computed = float | np.number | np.ndarray
    return digest(part for part in ingredients(objective) if not isinstance(part, computed))


def is_same_value(stored: Floats, fresh: Floats, size: float) -> bool:
    """But for another processor's rounding, in a function whose values reach `size`."""
    return stored.shape == fresh.shape and np.allclose(fresh, stored, 1e-11, 1e-13 * size)


def digest(parts: Iterable[object]) -> str:
    total = hashlib.sha256()
    for part in parts:
        data = part.tobytes() if isinstance(part, np.ndarray) else repr(part).encode()
        total.update(hashlib.sha256(data).digest())
    return total.hexdigest()


def ingredients(value: object, seen: dict[int, object] | None = None) -> Iterator[object]:
    """A callable's code, and the numbers, text and arrays that it refers to.

    Lists and dictionaries are often caches or counters, so they are not followed.
    """
    seen = {} if seen is None else seen
    if isinstance(value, int | float | str | bytes | np.number):
        yield value
    elif isinstance(value, np.ndarray):
        yield from [] if value.dtype.hasobject else [value]
    elif isinstance(value, types.CodeType):
        yield from ingredients((value.co_code, value.co_names, value.co_consts), seen)
    elif isinstance(value, tuple):
        for item in value:
            yield from ingredients(item, seen)
    elif callable(value) and id(value) not in seen:
        seen[id(value)] = value  # Kept alive, or a later object could reuse its id.
        yield from ingredients(_references(value), seen)


def _references(function: object) -> tuple[object, ...]:
    if isinstance(function, functools.partial):
        return function.func, function.args, tuple(function.keywords.values())
    if isinstance(function, types.MethodType):
        return function.__func__, *getattr(function.__self__, "__dict__", {}).values()
    if isinstance(function, types.FunctionType):
        names = function.__globals__
        used = [names[name] for name in function.__code__.co_names if name in names]
        # Libraries hold state of their own, so only this module's functions are followed.
        home = function.__module__
        own = [v for v in used if not callable(v) or getattr(v, "__module__", home) == home]
        cells = [cell.cell_contents for cell in function.__closure__ or () if cell != _EMPTY_CELL]
        return function.__code__, function.__defaults__, *own, *cells
    call = getattr(function, "__call__", None)  # noqa: B004
    if isinstance(call, types.MethodType):
        return (call,)
    return (getattr(function, "__name__", type(function).__name__),)
