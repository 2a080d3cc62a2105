"""Evaluations under constraints, on the Hock–Schittkowski problems."""

import hock_schittkowski
import numpy as np
from constrained_runs import FEASIBLE, OURS, PEERS, run
from measures import print_table, ratio, solved

SOLVERS = (*OURS, *PEERS)


def counts(_):
    problems = [hock_schittkowski.load(number) for number in hock_schittkowski.NUMBERS]
    histories = {solver: [run(solver, problem) for problem in problems] for solver in SOLVERS}
    goals = [_goal(found) for found in zip(*histories.values(), strict=True)]
    costs = {
        solver: np.array([history.cost(goal) for history, goal in zip(found, goals, strict=True)])
        for solver, found in histories.items()
    }
    held_out = np.isin(hock_schittkowski.NUMBERS, hock_schittkowski.HELD_OUT)
    rows = []
    for solver, found in histories.items():
        ours, theirs = costs[solver], costs["COBYQA"]
        shares = ratio(ours, theirs), ratio(ours[held_out], theirs[held_out])
        ends = np.median([(history.nfev, history.rounds or history.nfev) for history in found], 0)
        false = sum(history.success and not history.violation <= FEASIBLE for history in found)
        rows.append([solver, solved(ours), *(f"{s:.2f}" for s in shares), *ends.round(), false])
    header = ["Solver", "Solved", "To COBYQA", "Held out", "Evaluations", "Rounds", "Infeasible"]
    print_table(f"Hock–Schittkowski: {len(problems)} problems", header, rows)
    pairs = zip(problems, histories["DFOp"], costs["DFOp"], costs["COBYQA"], strict=True)
    for problem, history, ours, theirs in pairs:
        if ours > 1.2 * theirs or np.isinf(ours) or not history.success:
            print(f"{problem.name}: DFOp {ours} (status {history.status}), COBYQA {theirs}")


def _goal(histories):
    """Six digits of the least value returned, at a point too feasible to gain by its violation."""
    least = min((each.value for each in histories if each.violation <= 1e-10), default=np.nan)
    return least + 1e-6 * max(abs(least), 1.0)
