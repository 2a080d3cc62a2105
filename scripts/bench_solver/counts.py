"""Evaluations and rounds without noise: CUTEst, real data and batches."""

import cutest
import numpy as np
import plots
import real_data
from measures import PEERS, SEEDS, costs, print_table, ratio, solved
from runs import run

SOLVERS = ("DFOp", "DFOp plain", *PEERS)
# The least value of a problem is the least that one of these finds without noise.
JUDGES = ("DFOp", *PEERS)


def quick(_):
    problems, solvers = cutest.suite(cutest.QUICK), ("DFOp", "NLopt")
    found = {solver: costs(solver, problems, solvers) for solver in solvers}
    rows = [[p.name, *(f"{found[s][i]:.0f}" for s in solvers)] for i, p in enumerate(problems)]
    rows.append(["geometric mean, relative", f"{ratio(*found.values()):.2f}", "1"])
    print_table("Evaluations to τ = 1e-5", ["Problem", "DFOp", "NLopt's NEWUOA"], rows)


def cutest_counts(_):
    panels = {}
    suites = {"No bounds": (cutest.PAPER, False), "Bounds": (cutest.BOUNDED, True)}
    for title, suite in suites.items():
        problems = cutest.suite(*suite)
        found = panels[f"{title}, τ = 1e-5"] = {s: costs(s, problems, JUDGES) for s in SOLVERS}
        rows = [[s, solved(c), f"{ratio(c, found['PDFO']):.2f}"] for s, c in found.items()]
        print_table(f"{title}: {len(problems)} problems", ["Solver", "Solved", "To PDFO"], rows)
        _print_losses(problems, found["DFOp"], found["PDFO"])
    plots.profiles("profiles", panels)


def _print_losses(problems, ours, theirs):
    rows = zip(problems, ours, theirs, strict=True)
    losses = [f"{p.name} {a:.0f}/{b:.0f}" for p, a, b in rows if a > 1.2 * b]
    print(f"\nDFOp needs over 1.2 times PDFO's count (inf is unsolved): {', '.join(losses)}")


def nist(data):
    problems, rows = real_data.nist(data), []
    for solver in SOLVERS:
        histories = {p.name: (run(solver, p), p.least * (1 + 1e-4) + 1e-12) for p in problems}
        missed = {name: h for name, (h, goal) in histories.items() if h.least > goal}
        claimed = [name for name, history in missed.items() if history.success]
        rows.append([solver, len(problems) - len(missed), len(claimed)])
        if solver == "DFOp":
            print(f"\nDFOp misses {', '.join(missed)}; it ends in success on {', '.join(claimed)}")
    print_table("NIST StRD", ["Solver", "Solved of 54", "Success elsewhere"], rows)
    moved = [
        sum(run("DFOp", p, seed).least <= p.least * (1 + 1e-4) + 1e-12 for p in problems)
        for seed in SEEDS[1:]
    ]
    print(f"\nDFOp from perturbed starts: {moved}")


def hospitals(data):
    problems = real_data.hospitals(data)
    rows = [
        [solver, *(run(solver, p).cost(p.least + 1e-6) for p in problems)]
        for solver in ("DFOp", "PDFO", "NLopt", "Nelder-Mead", "BFGS")
    ]
    rows.append(["DFOp, to its end", *(run("DFOp", p).nfev for p in problems)])
    print_table("Evaluations to within 1e-6", ["Solver", *(p.name for p in problems)], rows)


def batches(_):
    problems = cutest.suite(cutest.PAPER)
    rounds, points = (costs("DFOp", problems, JUDGES, in_rounds=flag) for flag in (True, False))
    rows = []
    for solver in ("DFOp", "DFOp batch=4", "DFOp batch=10", "DFOp batch=full"):
        in_rounds = costs(solver, problems, JUDGES, in_rounds=True)
        to_end = ratio(*(_rounds_to_end(each, problems) for each in (solver, "DFOp")))
        shares = ratio(in_rounds, rounds), to_end, ratio(costs(solver, problems, JUDGES), points)
        rows.append([solver, solved(in_rounds), *(f"{share:.2f}" for share in shares)])
    header = ["Solver", "Solved", "Rounds", "Rounds to the end", "Evaluations"]
    print_table(f"Batches: {len(problems)} problems", header, rows)


def _rounds_to_end(solver, problems):
    histories = [[run(solver, problem, seed) for seed in SEEDS] for problem in problems]
    return np.median(
        [[h.rounds if h.success else np.inf for h in row] for row in histories], axis=1
    )
