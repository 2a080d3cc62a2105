"""Pickles lambdas and closures for this process's own children. None of it meets the network."""

import contextlib
import io
import linecache
import marshal
import sys
import types
from collections.abc import Callable
from typing import Any

import cloudpickle

from fedopt.errors import SetupError


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    def reducer_override(self, obj: Any) -> Any:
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
    pickled = io.BytesIO()
    with contextlib.ExitStack() as stack:
        if home is not None and not _importable(home.__name__):
            cloudpickle.register_pickle_by_value(home)
            stack.callback(cloudpickle.unregister_pickle_by_value, home)
        try:
            _Pickler(pickled).dump(payload)
        except Exception as error:
            raise SetupError(
                f"an objective cannot be sent to its process: {error}. Open files, locks and "
                "connections inside the objective instead."
            ) from None
    return pickled.getvalue()


def _importable(module: str) -> bool:
    """Whether a fresh interpreter would find it. A module loaded from a path may have any name."""
    top = module.partition(".")[0]
    return top == "__main__" or any(finder.find_spec(top, None) for finder in sys.meta_path)
