"""From histories to costs, ratios and profiles."""

import math

import numpy as np
from runs import run

SEEDS = (0, 1, 2)
PEERS = ("PDFO", "NLopt", "COBYQA", "Nelder-Mead", "BFGS")


def seeds_of(solver):
    """COBYQA takes seconds for a run, so it gets x0 alone."""
    return SEEDS[:1] if solver == "COBYQA" else SEEDS


def targets(problem, judges, tau):
    """For each start, the value that is within τ of the best that any judge found from it."""
    values = []
    for seed in SEEDS:
        least = min(run(judge, problem, seed).least for judge in judges if seed in seeds_of(judge))
        values.append(least + tau * (problem.fun(problem.start(seed)) - least))
    return values


def costs(solver, problems, judges, tau=1e-5, noise="none", in_rounds=False):
    """For each problem, the median over starts of the evaluations needed; inf if unsolved."""
    medians = []
    for problem in problems:
        goals = targets(problem, judges, tau)
        runs = [(run(solver, problem, seed, noise), goals[seed]) for seed in seeds_of(solver)]
        medians.append(np.median([history.cost(goal, in_rounds) for history, goal in runs]))
    return np.array(medians)


def ratio(ours, theirs):
    """The geometric mean of ours / theirs, over the problems that both solve."""
    both = np.isfinite(ours) & np.isfinite(theirs)
    return math.exp(np.log(ours[both] / theirs[both]).mean()) if both.any() else math.nan


def solved(cost):
    return int(np.isfinite(cost).sum())


def profile(costs_by_solver, factors):
    """For each solver, the share of problems solved within each factor of the least cost."""
    least = np.min(list(costs_by_solver.values()), axis=0)
    return {
        solver: [np.mean(np.isfinite(cost) & (cost <= factor * least)) for factor in factors]
        for solver, cost in costs_by_solver.items()
    }


def print_table(title, header, rows):
    print(f"\n### {title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
