"""Runs one solver on one problem, and caches its history of true values."""

import contextlib
import functools
import hashlib
import json
import math
import warnings
from dataclasses import asdict, dataclass, field
from pathlib import Path
from urllib.parse import quote

from noise import transformation
from solvers import SOLVERS

ROOT = Path(__file__).resolve().parents[2]
CACHE = ROOT / ".cache" / "bench_solver"


@dataclass
class History:
    records: list = field(default_factory=list)  # (nfev, rounds, value) of each new best point.
    nfev: int = 0
    rounds: int = 0
    success: bool = False

    @property
    def least(self):
        return self.records[-1][2] if self.records else math.inf

    def cost(self, target, in_rounds=False):
        """Evaluations (or rounds) until a value at or below the target; infinite if never."""
        reached = (record[in_rounds] for record in self.records if record[2] <= target)
        return next(reached, math.inf)


class BudgetSpentError(Exception):
    """Stops a peer that has no limit on evaluations of its own."""


class Objective:
    def __init__(self, problem):
        self.problem, self.history = problem, History()

    def __call__(self, x):
        return self.round([x])[0]

    def round(self, points):
        self.history.rounds += 1
        return [self._evaluate(x) for x in points]

    def _evaluate(self, x):
        history = self.history
        if history.nfev >= self.problem.budget:
            raise BudgetSpentError
        value = self.problem.fun(x)
        history.nfev += 1
        if value < history.least:
            history.records.append((history.nfev, history.rounds, value))
        return value


def run(solver, problem, seed=0, noise="none"):
    def solve():
        objective = Objective(problem)
        with contextlib.suppress(BudgetSpentError):
            arguments = objective, problem.start(seed), problem, transformation(noise, seed)
            objective.history.success = bool(SOLVERS[solver](*arguments))
        return asdict(objective.history)

    return History(**cached(solver, f"{problem.name} {seed} {noise}", solve))


def cached(solver, name, solve):
    """What `solve` returns, from the cache if it is there."""
    folder = f"{solver} {_solver_version()}" if solver.startswith("DFOp") else solver
    path = CACHE / folder / f"{quote(name, safe=' =')}.json"
    if not path.exists():
        with warnings.catch_warnings(action="ignore"):
            text = json.dumps(solve())
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    return json.loads(path.read_text())


@functools.cache
def _solver_version():
    """Our own runs are cached only until the solver's source changes."""
    files = sorted((ROOT / "fedopt" / "solver").rglob("*.py"))
    files = [file for file in files if not {"noisy", "uncertainty.py"} & {*file.parts}]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:12]
