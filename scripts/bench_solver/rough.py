"""Noise that differs from point to point, and values with few digits."""

import zlib

import numpy as np
from measures import print_table
from rough_problems import HELD_OUT, ROUGHNESSES, TUNING
from runs import cached

import fedopt

EVALUATIONS_PER_VARIABLE = 200
# Gaps to the least value, in standard deviations of the noise there.
WITHIN, FALSE = 3, 10


def _dfop(fun, x0, budget):
    result = fedopt.minimize(fun, x0, maxfev=budget)
    return result.x, result.nfev, result.success, result.accuracy


def _py_bobyqa(fun, x0, budget):
    import pybobyqa

    np.random.seed(0)
    result = pybobyqa.solve(fun, x0, maxfun=budget, objfun_has_noise=True, do_logging=False)
    return result.x, result.nf, result.flag == result.EXIT_SUCCESS, np.full(len(x0), np.nan)


SOLVERS = {"DFOp": _dfop, "Py-BOBYQA": _py_bobyqa}


def outcome(solver, problem, roughness):
    name = f"rough {problem.name} {roughness}"

    def solve():
        fun = roughness.applied_to(problem.fun, zlib.crc32(name.encode()))
        budget = EVALUATIONS_PER_VARIABLE * len(problem.x0)
        x, nfev, success, accuracy = SOLVERS[solver](fun, problem.x0, budget)
        return {
            "gap": (problem.fun(x) - 1) / roughness.deviation,
            "cost": nfev / len(x),
            "success": bool(success),
            "errors": np.abs(x - problem.answer).tolist(),
            "accuracy": accuracy.tolist(),
        }

    return cached(solver, name, solve)


def _row(runs):
    gaps, success = (np.array([run[key] for run in runs]) for key in ("gap", "success"))
    cost = np.mean([run["cost"] for run in runs])
    return [
        np.sum(gaps <= WITHIN),
        f"{cost:.0f} n",
        success.sum(),
        np.sum(success & (gaps > FALSE)),
    ]


def rough(_):
    rows = []
    for title, problems in {"Tuning": TUNING, "Held out": HELD_OUT}.items():
        for solver in SOLVERS:
            runs = [outcome(solver, p, roughness) for p in problems for roughness in ROUGHNESSES]
            rows.append([title, solver, *_row(runs), *_accuracy(runs)])
    header = ["Problems", "Solver", "Within the noise", "Evaluations", "Successes", "False"]
    print_table("Rough objectives, 100 runs a row", [*header, "Covered", "Median ratio"], rows)


def _accuracy(runs):
    """Over every variable of the runs that give one."""
    errors, claimed = (np.concatenate([run[key] for run in runs]) for key in ("errors", "accuracy"))
    given = ~np.isnan(claimed)
    if not given.any():
        return "", ""
    ratios = claimed[given] / np.maximum(errors[given], 1e-300)
    return f"{np.mean(ratios >= 1):.0%}", f"{np.median(ratios):.1f}"
