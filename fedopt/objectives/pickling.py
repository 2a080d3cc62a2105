"""Pickles lambdas and closures for this process's own children. None of it meets the network."""

import contextlib
import io
import linecache
import marshal
import multiprocessing
import pickle
import sys
import types
from collections.abc import Callable
from typing import Any

import cloudpickle

from fedopt.errors import SetupError


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """`homeless` collects the top-level functions and classes that a child cannot import."""

    def __init__(self, file: io.BytesIO, by_value: set[str]) -> None:
        super().__init__(file)
        self._by_value = by_value
        self.homeless: list[Any] = []

    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, types.FunctionType | type) and obj.__module__ in self._by_value:
            at_home = getattr(sys.modules[obj.__module__], obj.__name__, None)
            self.homeless += [obj] if at_home is obj else []
        # cloudpickle drops the file's name, and a traceback needs it, and a notebook cell's lines.
        if isinstance(obj, types.CodeType):
            return _restore_code, (marshal.dumps(obj), linecache.getlines(obj.co_filename))
        return super().reducer_override(obj)


def _restore_code(data: bytes, lines: list[str]) -> types.CodeType:
    code: types.CodeType = marshal.loads(data)
    if lines:
        linecache.cache[code.co_filename] = (0, None, lines, code.co_filename)
    return code


def for_child(payload: object, objective: Callable[..., Any]) -> bytes:
    """`payload` is, or holds, `objective`."""
    function = getattr(objective, "func", objective)
    home = sys.modules.get(getattr(function, "__module__", None) or "__main__")
    pickled, by_value = io.BytesIO(), {"__main__"}
    with contextlib.ExitStack() as stack:
        if home is not None and not _importable(home.__name__):
            by_value.add(home.__name__)
            cloudpickle.register_pickle_by_value(home)
            stack.callback(cloudpickle.unregister_pickle_by_value, home)
        try:
            pickler = _Pickler(pickled, by_value)
            pickler.dump((payload, pickler.homeless))  # The list is full by the time of its turn.
        except Exception as error:
            raise SetupError(
                f"an objective cannot be sent to its process: {error}. Open files, locks and "
                "connections inside the objective instead."
            ) from None
    return pickle.dumps(_OnArrival(_unpack, pickled.getvalue()))


class _OnArrival:
    """Unpickles as `function(pickled)`."""

    def __init__(self, function: Callable[[bytes], Any], pickled: bytes) -> None:
        self._call = function, (pickled,)

    def __reduce__(self) -> tuple[Any, ...]:
        return self._call


def _unpack(pickled: bytes) -> Any:
    """Also gives a script's functions their names back, which `multiprocessing` sends them by."""
    payload, homeless = pickle.loads(pickled)
    for each in homeless:
        home = sys.modules.setdefault(each.__module__, types.ModuleType(each.__module__))
        setattr(home, each.__name__, each)
    if homeless:
        # A spawned process unpickles these settings before its task.
        settings = multiprocessing.current_process()._config  # type: ignore[attr-defined]
        settings["fedopt"] = _OnArrival(_inherit, pickled)
    return payload


def _inherit(pickled: bytes) -> _OnArrival:
    _unpack(pickled)
    return _OnArrival(_inherit, pickled)


def _importable(module: str) -> bool:
    """Whether a fresh interpreter would find it. A module loaded from a path may have any name."""
    top = module.partition(".")[0]
    return top == "__main__" or any(finder.find_spec(top, None) for finder in sys.meta_path)
