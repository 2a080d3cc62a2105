"""The paper's experiments, under its noise."""

import cutest
import numpy as np
import plots
from counts import JUDGES
from measures import PEERS, costs, print_table, ratio, solved
from problem import Problem
from runs import run

TABLE6_NOISE = ("η 1/k", "η 100/k", "η 10/k", "γ 1/k", "C=1", "η 100/k, γ k/1e4")
PERMUTATIONS = 6


def _sphere_penalty(x):
    return 100 * (x @ x - 1) ** 2


def table6(_):
    problem = Problem("table6", lambda x: float((x**4 + x**2).sum()), np.full(10, 10.0))
    solvers, rows = ("DFOp", "DFOp plain", "PDFO", "Nelder-Mead", "BFGS"), []
    for noise in ("none", *TABLE6_NOISE):
        cells = []
        for solver in solvers:
            histories = [run(solver, problem, seed, noise) for seed in range(9)]
            nfev, value = np.median([(h.nfev, h.least) for h in histories], axis=0)
            cells.append(f"{nfev:.0f}, {value:.0e}")
        rows.append([noise, *cells])
    print_table("Table 6: evaluations to the end, and least F", ["Noise", *solvers], rows)


def noisy_profiles(_):
    problems, panels, rows = cutest.suite(cutest.PAPER), {}, []
    for noise in ("C=1", "C=100"):
        for tau in (1e-1, 1e-5):
            found = {s: costs(s, problems, JUDGES, tau, noise) for s in ("DFOp", *PEERS)}
            found["PDFO, no noise"] = costs("PDFO", problems, JUDGES, tau)
            panels[f"{noise}, τ = {tau:.0e}"] = found
            slowdown = ratio(found["DFOp"], costs("DFOp", problems, JUDGES, tau))
            rows.append([noise, f"{tau:.0e}", f"{slowdown:.2f}", *map(solved, found.values())])
    header = ["Noise", "τ", "DFOp to its noise-free count", *found]
    print_table("Problems solved under mixed noise", header, rows)
    plots.profiles("profiles-noise", panels)


def arglina(_):
    def fun(x):
        mean = x.mean()
        return float(((x - mean - 1) ** 2).sum() + 20 * (mean + 1) ** 2 + _sphere_penalty(x))

    problem = Problem("arglina20", fun, np.ones(20), maxfev=2500)
    histories = {solver: run(solver, problem, 0, "C=100") for solver in ("DFOp", *PEERS)}
    histories["PDFO, no noise"] = run("PDFO", problem)
    least = min(history.least for history in histories.values())
    rows = [[s, f"{h.least - least:.0e}", h.cost(least + 1e-6)] for s, h in histories.items()]
    print_table("ARGLINA, n = 20", ["Solver", "Gap", "Evaluations to 1e-6"], rows)
    plots.curves("arglina", "ARGLINA, n = 20, C = 100", histories, least)


def sensitivity(_):
    """The standard deviation of the count, over random orders of the variables."""
    problems = [p for p in cutest.suite(cutest.PAPER) if len(p.x0) == 10]
    entrants = {"DFOp": ("DFOp", "C=1"), "PDFO, no noise": ("PDFO", "none")}
    spreads = {label: [] for label in entrants}
    for problem in problems:
        copies = [_permuted(problem, number) for number in range(PERMUTATIONS)]
        runs = {
            label: [run(solver, copy, 0, noise) for copy in copies]
            for label, (solver, noise) in entrants.items()
        }
        least = min(history.least for row in runs.values() for history in row)
        goal = least + 1e-5 * (copies[0].fun(copies[0].x0) - least)
        for label, row in runs.items():
            counts = np.array([history.cost(goal) for history in row])
            spreads[label].append(max(counts.std(), 0.5) if np.isfinite(counts).all() else np.inf)
    found = {label: np.array(row) for label, row in spreads.items()}
    rows = [[s, solved(c), f"{ratio(c, found['PDFO, no noise']):.2f}"] for s, c in found.items()]
    header = ["Solver", "Solved in every order", "Standard deviation, to PDFO's"]
    print_table(f"Sensitivity: {len(problems)} problems", header, rows)
    plots.profiles("sensitivity", {"Sensitivity, C = 1, τ = 1e-5": found}, "standard deviation")


def _permuted(problem, number):
    order = np.random.default_rng(number).permutation(10)

    def fun(x):
        return problem.fun(x[order]) + float(_sphere_penalty(x))

    return Problem(f"{problem.name}-order{number}", fun, np.ones(10), maxfev=1500)
