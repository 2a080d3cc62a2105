"""A Python function as the objective, and a fingerprint that shows when one has changed."""

from __future__ import annotations

import functools
import hashlib
import importlib.util
import sys
import traceback
import types
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from fedopt.errors import SetupError
from fedopt.settings import Section, suggest


class FileFunction:
    """The function that a setting such as "cost.py:cost" names. It is read on first use."""

    def __init__(self, section: Section, key: str) -> None:
        self.reference = section.get(key, str)
        file, _, self._name = self.reference.rpartition(":")
        if not file.endswith(".py") or not self._name.isidentifier():
            raise section.error(key, f'write it as "file.py:function", not {self.reference!r}.')
        self._path = section.file.absolute().parent / Path(file).expanduser()
        self._section, self._key = section, key

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.function(*args, **kwargs)

    def __getstate__(self) -> dict[str, Any]:
        # Another process imports the file for itself.
        return {name: value for name, value in vars(self).items() if name != "function"}

    @functools.cached_property
    def function(self) -> Callable[..., Any]:
        try:
            module = _import_file(self._path, self._source())
        except SetupError:
            raise
        except Exception as error:
            details = "".join(traceback.format_exception(error, limit=-2))
            raise self._error(f"importing {self._path} failed:\n{details}") from None
        found = getattr(module, self._name, None)
        if not callable(found):
            names = [name for name, value in vars(module).items() if callable(value)]
            raise self._error(
                f"{self._path.name} has no function {self._name!r}. {suggest(self._name, names)}"
            )
        return found  # type: ignore[no-any-return]

    @property
    def fingerprint(self) -> str:
        return _digest([self._source(), fingerprint(self.function).encode()])

    def _source(self) -> bytes:
        try:
            return self._path.read_bytes()
        except OSError as error:
            raise self._error(f"cannot read {self._path}: {error.strerror}.") from None

    def _error(self, problem: str) -> SetupError:
        return self._section.error(self._key, problem)


def load_function(section: Section, key: str) -> FileFunction:
    """Imports the function now, so that a mistake shows before the run starts."""
    named = FileFunction(section, key)
    _ = named.function
    return named


@functools.cache
def _import_file(path: Path, source: bytes) -> types.ModuleType:
    # Two parties' files may share a name, so the module is named after the whole path.
    name = f"_fedopt_{_digest([bytes(path)])[:12]}"
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec is not None
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    exec(compile(source, path, "exec", dont_inherit=True), vars(module))
    return module


def fingerprint(objective: object) -> str:
    """A hash of a callable's code, and of the numbers, text and arrays that it refers to.

    Lists, dictionaries and files that it reads are not followed.
    """
    own = getattr(objective, "fingerprint", None)
    return own if isinstance(own, str) else _digest(_parts(objective, set()))


def _digest(parts: list[bytes] | Iterator[bytes]) -> str:
    total = hashlib.sha256()
    for part in parts:
        total.update(hashlib.sha256(part).digest())
    return total.hexdigest()


def _parts(value: object, seen: set[int]) -> Iterator[bytes]:
    if isinstance(value, (int, float, str, bytes, np.number)):
        yield repr(value).encode()
    elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
        yield value.tobytes()
    elif isinstance(value, types.CodeType):
        yield value.co_code + " ".join(value.co_names).encode()
        yield from _parts(value.co_consts, seen)
    elif isinstance(value, tuple):
        for item in value:
            yield from _parts(item, seen)
    elif callable(value) and id(value) not in seen:
        seen.add(id(value))
        yield from _parts(_ingredients(value), seen)


def _ingredients(function: object) -> tuple[object, ...]:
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


_EMPTY_CELL = types.CellType()
