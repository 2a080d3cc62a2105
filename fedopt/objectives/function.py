"""A Python function that a settings file names."""

import functools
import traceback
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from fedopt.errors import SetupError
from fedopt.objectives.files import import_file, neighbours_of
from fedopt.objectives.identity import digest, ingredients
from fedopt.objectives.logs import keeping_loggers
from fedopt.support.settings import Section, suggest


class FileFunction:
    """The function that a setting such as "cost.py:cost" names. It is read on first use."""

    def __init__(self, section: Section, key: str) -> None:
        self.reference = section.get(key, str)
        file, _, self._name = self.reference.rpartition(":")
        if not file.endswith(".py") or not self._name.isidentifier():
            raise section.error(key, f'write it as "file.py:function", not {self.reference!r}.')
        self.path = section.locate(key, file)
        self._section, self._key = section, key

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.function(*args, **kwargs)

    def __getstate__(self) -> dict[str, Any]:
        # Another process imports the file for itself.
        return {name: value for name, value in vars(self).items() if name != "function"}

    @functools.cached_property
    def function(self) -> Callable[..., Any]:
        try:
            module = _import_once(self.path, self._source())
        except SetupError:
            raise
        except SystemExit as ending:
            raise self._error(
                f"{self.path} exits as it is imported, with {ending.code!r}. If it is also a "
                'script, put that part under `if __name__ == "__main__":`.'
            ) from None
        except Exception as error:
            details = "".join(traceback.format_exception(error, limit=-2))
            raise self._error(f"importing {self.path} failed:\n{details}") from None
        found = getattr(module, self._name, None)
        if not callable(found):
            names = [name for name, value in vars(module).items() if callable(value)]
            raise self._error(
                f"{self.path.name} has no function {self._name!r}. {suggest(self._name, names)}"
            )
        return found  # type: ignore[no-any-return]

    @property
    def fingerprint(self) -> str:
        """Of the file, and of the arrays that it loaded. A Python upgrade leaves it alone."""
        arrays = [part for part in ingredients(self.function) if isinstance(part, np.ndarray)]
        return digest([self._source(), *arrays])

    @property
    def source_fingerprint(self) -> str:
        """Of the file, and of the neighbours that it imports."""
        try:
            return digest([self._source(), *map(Path.read_bytes, neighbours_of(self.path))])
        except OSError as error:
            raise self._error(f"cannot read {error.filename}: {error.strerror}.") from None

    def _source(self) -> bytes:
        try:
            return self.path.read_bytes()
        except OSError as error:
            raise self._error(f"cannot read {self.path}: {error.strerror}.") from None

    def _error(self, problem: str) -> SetupError:
        return self._section.error(self._key, problem)


def load_function(section: Section, key: str) -> FileFunction:
    """Imports the function now, so that a mistake shows before the run starts."""
    named = FileFunction(section, key)
    _ = named.function
    return named


@functools.cache
def _import_once(path: Path, _source: bytes) -> types.ModuleType:
    with keeping_loggers():
        return import_file(path)
