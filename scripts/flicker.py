"""Finds numerical tests that rest on one lucky path, or on one processor's rounding.

python scripts/flicker.py [--starts 4] [TEST ...]

It runs them under each OpenBLAS kernel, from starting points that differ in their last bits. Many
tests check x0 itself, so x0 stays and the first points around it move.
"""

import argparse
import collections
import dataclasses
import os
import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
KERNELS = ("native", "Haswell", "Sandybridge")
NUMERICAL = ("tests/solver", "tests/games")


def pytest_configure():
    """This file is also the plugin that moves the starts."""
    import numpy as np

    from fedopt.games.space import SearchSpace
    from fedopt.solver import options

    seed = int(os.environ["FLICKER_START"])
    make_options, units = options.Options, SearchSpace.units

    def nudged(lengths):
        ulps = np.random.default_rng(seed).integers(0, 64, len(lengths)) * bool(seed)
        return lengths - ulps * np.spacing(lengths)

    def nudged_options(**fields):
        made = make_options(**fields)
        return dataclasses.replace(made, first_steps=nudged(made.first_steps))

    options.Options = nudged_options
    SearchSpace.units = lambda self, x: nudged(units(self, x))


def failures(tests, kernel, start):
    settings = os.environ | {"FLICKER_START": str(start)}
    settings["PYTHONPATH"] = os.pathsep.join([str(ROOT), str(ROOT / "scripts")])
    if kernel != "native":
        settings["OPENBLAS_CORETYPE"] = kernel
    command = [sys.executable, "-m", "pytest", "-q", "-p", "flicker", "--tb=no", *tests]
    run = subprocess.run(command, cwd=ROOT, env=settings, capture_output=True, text=True)
    if run.returncode > 1:
        sys.exit(run.stdout + run.stderr)
    failed = re.findall(r"^(?:FAILED|ERROR) (.*?)(?: - .*)?$", run.stdout, re.M)
    print(
        f"{kernel}, start {start}: {run.stdout.splitlines()[-1]}", *failed, sep="\n  ", flush=True
    )
    return failed


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tests", nargs="*", default=NUMERICAL)
    parser.add_argument("--starts", type=int, default=4, help="for each kernel")
    parser.add_argument("--first", type=int, default=0, help="the first start's number; 0 is as is")
    options = parser.parse_args()
    counts = collections.Counter()
    for number, kernel in enumerate(KERNELS * options.starts, options.first):
        counts.update(failures(options.tests, kernel, number))
    for test, count in counts.most_common():
        print(f"{count} of {len(KERNELS) * options.starts}: {test}")
    sys.exit(bool(counts))


if __name__ == "__main__":
    main()
