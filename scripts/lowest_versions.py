"""Runs the tests with the lowest version of each dependency that pyproject.toml allows.

python scripts/lowest_versions.py [--newest numpy,scipy] [pytest's arguments]
"""

import argparse
import os
import subprocess
import sys
import tempfile
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
# Only what users install is held down. The tests' oracles may be as new as that lets them be.
USERS_EXTRAS = ("dp", "dask")


def requirements(newest):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    needed = [*project["dependencies"], *(each for name in USERS_EXTRAS for each in extras[name])]
    floors = [each.partition(">=") for each in needed]
    pinned = [name if name in newest else f"{name}=={floor}" for name, _, floor in floors]
    return [*pinned, *(each for each in extras["test"] if not each.startswith("fedopt"))]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--newest", default="", help="packages to leave at their newest")
    arguments, for_pytest = parser.parse_known_args()
    with tempfile.TemporaryDirectory() as folder:
        venv.create(folder, with_pip=True)
        tools = Path(folder, "Scripts" if sys.platform == "win32" else "bin")
        install = [tools / "python", "-m", "pip", "install", "-q", "--no-compile", ROOT]
        subprocess.run([*install, *requirements(arguments.newest.split(","))], check=True)
        settings = os.environ | {"PATH": f"{tools}{os.pathsep}{os.environ['PATH']}"}
        command = [tools / "python", "-m", "pytest", "-q", *for_pytest]
        return subprocess.run(command, cwd=ROOT, env=settings).returncode


if __name__ == "__main__":
    raise SystemExit(main())
