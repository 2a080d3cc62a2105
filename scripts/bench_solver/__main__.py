"""Benchmarks DFOp against other solvers. Prints the tables of docs/benchmarks.md, draws its plots.

python scripts/bench_solver quick
python scripts/bench_solver all --data FOLDER --pdfo-python PYTHON
"""

import argparse
import os
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Before NumPy loads; fair to every solver.

import constrained
import counts
import endings
import paper
import rough
import solvers
import speed

EXPERIMENTS = {
    "quick": counts.quick,
    "cutest": counts.cutest_counts,
    "nist": counts.nist,
    "hospitals": counts.hospitals,
    "batches": counts.batches,
    "constraints": constrained.counts,
    "traps": endings.false_successes,
    "ftol": endings.ftol,
    "rough": rough.rough,
    "table6": paper.table6,
    "noise": paper.noisy_profiles,
    "arglina": paper.arglina,
    "sensitivity": paper.sensitivity,
    "speed": speed.speed,
}


def main():
    parser = argparse.ArgumentParser(prog="bench_solver", description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="+", choices=[*EXPERIMENTS, "all"])
    parser.add_argument(
        "--data",
        type=Path,
        default=os.environ.get("FEDOPT_DATA"),
        help="a folder with nist/*.dat and heart/processed.*.data (default: $FEDOPT_DATA)",
    )
    parser.add_argument("--pdfo-python", help="a Python with pdfo and numpy<2 installed")
    options = parser.parse_args()
    names = list(EXPERIMENTS)[1:] if "all" in options.names else options.names
    if options.data is None and {"nist", "hospitals"} & set(names):
        parser.error("nist and hospitals need --data")
    solvers.PDFO.python = options.pdfo_python
    for name in names:
        EXPERIMENTS[name](options.data)


main()
