"""Runs one solver on one constrained problem. A point counts once, whatever is asked of it."""

import contextlib
import math
import warnings
from dataclasses import asdict, dataclass, replace

import numpy as np
from runs import BudgetSpentError, History, cached
from scipy.optimize import NonlinearConstraint, minimize

import fedopt

FEASIBLE = 1e-6
OURS = {"DFOp": {}, "DFOp batch=10": {"batch": 10}, "DFOp full": {"batch": "full"}}
PEERS = {
    "COBYQA": {"final_tr_radius": 1e-8, "maxfev": 10**6, "maxiter": 10**6},
    "COBYLA": {"tol": 1e-8, "maxiter": 10**6},
    "SLSQP": {"ftol": 1e-12, "maxiter": 10**6},
}


@dataclass
class ConstrainedHistory(History):
    """Its records are of feasible points alone."""

    value: float = math.nan  # At the point returned.
    violation: float = math.nan
    status: int = -1


class _Evaluator:
    def __init__(self, problem):
        self.problem, self.history, self._seen = problem, ConstrainedHistory(), {}

    def __call__(self, x):
        """The cost, the nonlinear constraints' values and the violation."""
        x = np.array(x, dtype=float)
        if x.tobytes() not in self._seen:
            self._seen[x.tobytes()] = self._evaluate(x)
        return self._seen[x.tobytes()]

    def _evaluate(self, x):
        problem, history = self.problem, self.history
        if history.nfev >= problem.budget:
            raise BudgetSpentError
        value = problem.fun(x)
        levels = np.array(problem.nonlinear.fun(x), dtype=float) if problem.nonlinear else None
        violation = problem.violation(x, levels)
        history.nfev += 1
        if violation <= FEASIBLE and value < history.least:
            history.records.append((history.nfev, history.nfev, value))
        return value, levels, violation

    def arguments(self):
        problem = self.problem
        constraints = [problem.linear] if problem.linear else []
        if problem.nonlinear:
            limits = problem.nonlinear.lb, problem.nonlinear.ub
            constraints.append(NonlinearConstraint(lambda x: self(x)[1].copy(), *limits))
        return {"fun": lambda x: self(x)[0], "bounds": problem.bounds, "constraints": constraints}


def solve(solver, problem, seed=0, **options):
    evaluator = _Evaluator(problem)
    history, arguments = evaluator.history, {"x0": problem.start(seed), **evaluator.arguments()}
    # COBYQA raises ValueError on some problems with fixed variables.
    failures = (BudgetSpentError, ValueError) if solver in PEERS else ()
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(*failures):
        if solver in PEERS:
            result = minimize(method=solver, options=PEERS[solver], **arguments)
        else:
            result = fedopt.minimize(maxfev=problem.budget, **arguments, **options)
        history.success, history.status = bool(result.success), int(result.status)
        history.rounds = result.get("rounds", history.nfev)
        history.value, _, history.violation = evaluator(result.x)
    return history


def run(solver, problem):
    """The history of a run, from the cache if it is there."""
    options = OURS.get(solver, {})
    if options.get("batch") == "full":  # Its points are many and its rounds few.
        problem = replace(problem, maxfev=40 * (len(problem.x0) + 3) ** 2)
    found = cached(solver, problem.name, lambda: asdict(solve(solver, problem, **options)))
    return ConstrainedHistory(**found)
