"""Times a whole round beside a bare CURVE echo and Flower, and watches a party's memory (Linux).

cd scripts && python -m bench_rounds --flower /path/to/python/with/flwr
"""

import argparse
import re
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from lab import COORDINATOR, Lab, free_port, wait_until

from fedopt.coordinator.journal import read_journal

HERE = Path(__file__).parent
# A few microseconds each, with a curved valley that keeps the solver going for hundreds of rounds.
CHAIN = (
    "v = x.tolist()\nreturn sum(100 * (b - a * a) ** 2 + (1 - a) ** 2 for a, b in zip(v, v[1:]))"
)
START = [-1.2, 1.0] * 5


def timed(*command):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, check=True)
    return float(done.stdout.split()[-1])


def fedopt_round(parties, solver):
    """The mean over a run of deployed processes: solver, masks, ledgers and journal on disk."""
    objectives = {f"p{j}": CHAIN for j in range(parties)}
    with (
        tempfile.TemporaryDirectory() as folder,
        Lab(folder, objectives, START, study=f"[solver]\n{solver}") as lab,
    ):
        lab.start_all()
        assert lab.wait(COORDINATOR, 900).data["rounds"] > 100
        return float(np.diff(read_journal(lab.journal).time[5:]).mean())


def resident_mebibytes(process):
    status = Path(f"/proc/{process.pid}/status").read_text()
    return int(re.search(r"VmRSS:\s*(\d+)", status)[1]) / 1024


def party_memory(marks):
    """A long Pareto sweep supplies the rounds."""
    objectives = {f"p{j}": CHAIN.replace("(1 - a)", f"({j} - a)") for j in range(3)}
    top = 'kind = "pareto"\nweights = 500'
    with tempfile.TemporaryDirectory() as folder, Lab(folder, objectives, START, top=top) as lab:
        lab.start_all()
        for mark in marks:
            wait_until(lambda mark=mark: time.sleep(0.5) or lab.rounds() >= mark, 900)
            size = max(resident_mebibytes(lab.processes[name]) for name in lab.parties)
            print(f"a party after {mark:,} rounds: {size:.1f} MiB")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--parties", type=int, nargs="+", default=[3, 10, 50, 200])
    parser.add_argument(
        "--repeats", type=int, default=3, help="below 100 parties; takes the median"
    )
    parser.add_argument("--solver", default="", help="a line for [solver], such as plain=true")
    parser.add_argument("--flower", metavar="PYTHON", help="an interpreter that has flwr")
    parser.add_argument("--no-memory", action="store_true")
    arguments = parser.parse_args()
    print("parties  echo (ms)  fedopt (ms)  ratio  per party (ms)")
    for parties in arguments.parties:
        pairs = [
            (
                timed(sys.executable, HERE / "echo.py", parties, max(10_000 // parties, 200)),
                fedopt_round(parties, arguments.solver),
            )
            for _ in range(arguments.repeats if parties < 100 else 1)
        ]
        echo, ours = (1e3 * statistics.median(column) for column in zip(*pairs, strict=True))
        print(f"{parties:7}  {echo:9.3f}  {ours:11.3f}  {ours / echo:5.1f}  {ours / parties:14.3f}")
        if parties == 3 and arguments.flower:
            flower = 1e3 * statistics.median(
                timed(arguments.flower, HERE / "flower.py", f"127.0.0.1:{free_port()}", 3, 300)
                for _ in range(arguments.repeats)
            )
            print(f"         Flower: {flower:.2f} ms, {flower / ours:.1f} times fedopt's round")
    if not arguments.no_memory:
        party_memory([2_000, 10_000, 20_000])


main()
