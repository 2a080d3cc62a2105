"""Runs the suite's fuzzers for longer: the wire, both state machines, studies and tables.

python scripts/fuzz.py --times 50
"""

import argparse
import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--times", type=int, default=50, help="as many cases as the suite's")
    settings = os.environ | {"FEDOPT_FUZZ": str(parser.parse_args().times)}
    command = [sys.executable, "-m", "pytest", "-q", *sorted(ROOT.glob("tests/**/test_fuzz.py"))]
    return subprocess.run(command, cwd=ROOT, env=settings, check=False).returncode


if __name__ == "__main__":
    sys.exit(main())
