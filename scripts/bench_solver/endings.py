"""Whether a claim of success is true, and how soon it comes."""

import cutest
import numpy as np
import traps
from measures import PEERS, print_table
from runs import run


def false_successes(_):
    """Solved means within 1e-3 of the least value, relatively; or 1e-5, if that is more."""
    rows = []
    for solver in ("DFOp", *PEERS):
        cells = []
        for problems in (traps.saddles(), traps.kinks()):
            runs = [(run(solver, p), p) for p in problems]
            gaps = np.array([(h.least - p.least) / max(abs(p.least), 0.01) for h, p in runs])
            claims = np.array([history.success for history, _ in runs])
            cells += [np.sum(gaps <= 1e-3), np.sum(claims & (gaps > 1e-3))]
        rows.append([solver, *cells])
    header = ["Solver", "Saddles solved", "False successes", "Kinks solved", "False successes"]
    print_table("Traps", header, rows)


def ftol(_):
    """From x0 alone. The least value is the lower of the two runs'."""
    late, missed = {"DFOp": [], "DFOp ftol=1e-6": []}, []
    for problem in cutest.suite(cutest.PAPER):
        histories = {solver: run(solver, problem) for solver in late}
        least = min(history.least for history in histories.values())
        goal = least + 1e-6 * (problem.fun(problem.x0) - least)
        for solver, history in histories.items():
            if history.least <= goal:
                late[solver].append(history.nfev / history.cost(goal))
            elif history.success:
                missed.append(f"{problem.name} ({solver})")
    rows = [[solver, *np.percentile(shares, [50, 90]).round(2)] for solver, shares in late.items()]
    print_table("Evaluations to the end, to those until 1e-6", ["Solver", "Median", "90%"], rows)
    print(f"\nSuccess short of it: {', '.join(missed)}")
