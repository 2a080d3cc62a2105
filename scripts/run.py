"""Builds fedopt's environment in .venv if need be, and runs a command in it.

python3 scripts/run.py fedopt demo
python3 scripts/run.py pytest
"""

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
ENVIRONMENT = ROOT / ".venv"
PROGRAMS = ENVIRONMENT / ("Scripts" if os.name == "nt" else "bin")
TEST_TOOLS = ("pytest", "ruff", "mypy")


def install(requirement):
    """Once for each requirement and each version of pyproject.toml."""
    recipe = (ROOT / "pyproject.toml").read_bytes() + f"{ROOT}{requirement}".encode()
    stamp = ENVIRONMENT / f"installed-{hashlib.sha256(recipe).hexdigest()[:16]}"
    if stamp.exists():
        return
    print(f"Installing {requirement} into {ENVIRONMENT} ...", file=sys.stderr)
    if not list(PROGRAMS.glob("pip*")):
        venv.create(ENVIRONMENT, with_pip=True, symlinks=os.name != "nt")
    pip = [PROGRAMS / "python", "-m", "pip", "install", "--quiet", "--editable", requirement]
    if subprocess.call(pip, cwd=ROOT, stdout=sys.stderr):
        sys.exit("The install failed. Mend what pip reports above, and run this again.")
    stamp.touch()


def main():
    if sys.version_info < (3, 11):  # noqa: UP036 (this runs before any install could check it)
        sys.exit("fedopt needs Python 3.11 or later.")
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    program, *arguments = sys.argv[1:]
    install(".[test]" if program in TEST_TOOLS else ".")
    os.environ["PATH"] = os.pathsep.join([str(PROGRAMS), os.environ.get("PATH", "")])
    command = [str(PROGRAMS / program), *arguments]
    if os.name == "nt":
        sys.exit(subprocess.call(command))
    os.execv(command[0], command)  # So that signals reach the command itself.


if __name__ == "__main__":
    main()
