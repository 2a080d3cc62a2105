"""The solvers' own CPU time and memory. Nothing here is cached."""

import time
import tracemalloc

import numpy as np
from measures import print_table
from problem import Problem
from runs import Objective
from solvers import SOLVERS

from fedopt.solver.minimize import minimize

# For each n: the evaluations after the first 2n + 1, and the peers that are timed.
CASES = {10: (600, "COBYQA", "NLopt"), 100: (800, "NLopt"), 200: (800, "NLopt"), 500: (700,)}


def rosenbrock(x):
    return float((100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum())


def speed(_):
    rows = []
    for size, (extra, *peers) in CASES.items():
        times = {solver: _time(solver, size, extra) for solver in ("DFOp", *peers)}
        rows.append([size, *(times.get(solver, "") for solver in ("DFOp", "COBYQA", "NLopt"))])
    print_table("CPU time per step, ms", ["n", "DFOp", "COBYQA", "NLopt's NEWUOA"], rows)
    peaks = [[maxfev, f"{_peak_memory(50, maxfev) / 2**20:.1f}"] for maxfev in (1000, 2000, 4000)]
    print_table("Peak memory at n = 50", ["Evaluations", "MiB"], peaks)


def _time(solver, size, extra):
    """The least of three runs (one at n = 500), over the evaluations after the first set."""
    problem = Problem("rosenbrock", rosenbrock, -np.ones(size), maxfev=2 * size + 1 + extra)
    times = []
    for _ in range(3 if size < 500 else 1):
        objective, start = Objective(problem), time.process_time()
        SOLVERS[solver](objective, problem.x0, problem, lambda values: values)
        middle = time.process_time()
        for _ in range(objective.history.nfev):
            rosenbrock(problem.x0)
        spent = (middle - start) - (time.process_time() - middle)
        times.append(spent / (objective.history.nfev - 2 * size - 1))
    return f"{1e3 * min(times):.2f}"


def _peak_memory(size, maxfev):
    tracemalloc.start()
    minimize(rosenbrock, -np.ones(size), maxfev=maxfev)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak
