"""Imports point downwards in the picture of docs/architecture.md."""

import ast
from pathlib import Path

import pytest

import fedopt

PACKAGE = Path(fedopt.__file__).parent
BELOW = {"errors": "", "support": "errors"}
for folder, uses in {
    "solver": "support",
    "objectives": "support",
    "transport": "support",
    "games": "solver",
    "privacy": "solver",
    "study": "games objectives transport",
    "protocol": "study privacy",
    "coordinator": "protocol",
    "party": "protocol",
    "deployment": "coordinator party",
    "simulation": "coordinator party",
    "audit": "simulation",
    "report": "coordinator",
    "cli": "audit report deployment",
    "__init__": "cli",
    "__main__": "cli",
}.items():
    BELOW[folder] = " ".join(f"{used} {BELOW[used]}" for used in uses.split())

OUTSIDE_WORLD = (
    *("io", "os", "pathlib", "socket", "sqlite3", "subprocess", "tempfile", "zmq"),
    *("fedopt.objectives", "fedopt.transport", "fedopt.study.file", "fedopt.support.database"),
)


def imports_of(folder):
    files = [*(PACKAGE / folder).rglob("*.py"), *PACKAGE.glob(f"{folder}.py")]
    assert files
    for file in files:
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((file.name, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert not node.level
                yield from ((file.name, f"{node.module}.{alias.name}") for alias in node.names)


def within(name, homes):
    return any(f"{name}.".startswith(f"{home}.") for home in homes)


def test_every_folder_has_a_place():
    found = {file.relative_to(PACKAGE).with_suffix("").parts[0] for file in PACKAGE.rglob("*.py")}
    assert found == set(BELOW)


@pytest.mark.parametrize("folder", BELOW)
def test_a_folder_imports_only_those_below_it(folder):
    allowed = [f"fedopt.{name}" for name in (folder, *BELOW[folder].split())]
    own = [(file, name) for file, name in imports_of(folder) if name.startswith("fedopt.")]
    assert [(file, name) for file, name in own if not within(name, allowed)] == []


@pytest.mark.parametrize("folder", ["protocol", "privacy", "games", "solver"])
def test_the_pure_folders_touch_no_file_socket_or_objective(folder):
    assert [pair for pair in imports_of(folder) if within(pair[1], OUTSIDE_WORLD)] == []
