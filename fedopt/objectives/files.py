"""Users' Python files, as modules that any process can import.

A file's module is named after its whole path, below this one. So two parties' files may share a
name, and the processes that an objective starts find its functions, however they were started.
"""

import ast
import contextlib
import importlib.machinery
import importlib.util
import logging
import os
import pkgutil
import sys
import types
import warnings
from pathlib import Path
from urllib.parse import quote, unquote

__path__: list[str] = []  # Only a package has modules below it.

# The folders of the files that this process, or the one that started it, has imported.
folders: list[str] = []

# A user's `getLogger(__name__)` is not one of fedopt's loggers.
logging.getLogger(__name__).parent = logging.getLogger()


def import_file(path: Path) -> types.ModuleType:
    """Runs the file afresh. No import lock is held, so it may use a pool as it loads."""
    name = f"{__name__}.{quote(str(path), errors='surrogateescape').replace('.', '%2E')}"
    spec = _Finder.find_spec(name)
    assert spec is not None and spec.loader is not None
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def neighbours_of(path: Path) -> list[Path]:
    """The files of the modules and packages beside it that its imports name, and theirs in turn.

    Read from the text, so that the list does not depend on what this process has run.
    """
    found = [path]
    for file in found:
        for name in sorted(_imported_by(file) - {"fedopt"}):
            files = [path.parent / f"{name}.py", *sorted((path.parent / name).rglob("*.py"))]
            found += [each for each in files if each.is_file() and each not in found]
    return found[1:]


def _imported_by(file: Path) -> set[str]:
    names: list[str] = []
    with contextlib.suppress(SyntaxError, ValueError), warnings.catch_warnings(action="ignore"):
        for node in ast.walk(ast.parse(file.read_bytes())):
            if isinstance(node, ast.Import):
                names += [alias.name for alias in node.names]
            elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
                names.append(node.module)
    return {name.partition(".")[0] for name in names}


class _Loader(importlib.machinery.SourceFileLoader):
    def get_code(self, fullname: str) -> types.CodeType:
        # No cached bytecode: it would miss an edit within the same second.
        return self.source_to_code(self.get_data(self.path), self.path)

    def exec_module(self, module: types.ModuleType) -> None:
        _prefer(os.path.realpath(Path(self.path).parent))
        super().exec_module(module)


class _Finder:
    @staticmethod
    def find_spec(name: str, *_: object) -> importlib.machinery.ModuleSpec | None:
        package, _dot, encoded = name.rpartition(".")
        if package != __name__:
            return None
        path = unquote(encoded, errors="surrogateescape")
        return importlib.util.spec_from_file_location(name, path, loader=_Loader(name, path))


def _prefer(folder: str) -> None:
    """Lets a file import its neighbours, and not their namesakes in another party's folder."""
    others = [other for other in folders if other != folder and other in sys.path]
    first = min(map(sys.path.index, others), default=len(sys.path))
    if folder not in sys.path[:first]:
        sys.path.insert(first, folder)
    if folder not in folders:
        folders.append(folder)
    namesakes = {
        module.name
        for module in pkgutil.iter_modules([folder] if others else [])
        if _folder_of(sys.modules.get(module.name)) in others
    }
    for name in [name for name in sys.modules if name.partition(".")[0] in namesakes]:
        del sys.modules[name]


def _folder_of(module: types.ModuleType | None) -> str:
    file = Path(getattr(module, "__file__", None) or "")
    return str(file.parent.parent if file.stem == "__init__" else file.parent)


sys.meta_path.append(_Finder)
