"""Traces a Pareto front: one minimisation per row of weights, each started at the last answer."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from fedopt.solver.interface import Solver, Status
from fedopt.solver.parts.driver import Rounds, Stages, rounds_of
from fedopt.support.arrays import Floats


class Sweep(Stages):
    """A `Solver` whose present round belongs to row `stage` of `weights`."""

    def __init__(
        self, x0: ArrayLike, weights: Floats, make_solver: Callable[[Floats], Solver]
    ) -> None:
        self.weights = np.array(weights, dtype=float)
        self._make_solver = make_solver
        self._solver = make_solver(np.array(x0, dtype=float))
        self._earlier: list[OptimizeResult] = []
        super().__init__(self._run())

    @property
    def stage(self) -> int:
        return len(self._earlier)

    @property
    def radius(self) -> float:
        return self._solver.radius

    def _run(self) -> Rounds[bool]:
        yield from rounds_of(self._solver)
        for _ in self.weights[1:]:
            self._earlier.append(self._solver.result())
            self._solver = self._make_solver(self._warm_start())
            yield from rounds_of(self._solver)
        return True

    def result(self) -> OptimizeResult:
        """`front` has one row per stage; a stage that has not begun is a row of NaN."""
        stages = [*self._earlier, self._solver.result()]
        front = np.full((len(self.weights), len(stages[-1].x)), np.nan)
        front[: len(stages)] = [stage.x for stage in stages]
        converged = np.zeros(len(self.weights), dtype=bool)
        converged[: len(stages)] = [stage.success for stage in stages]
        status, message = self._verdict(stages)
        result = OptimizeResult(
            x=stages[-1].x,
            fun=np.nan,
            success=status == Status.CONVERGED,
            status=status,
            message=message,
            nfev=sum(stage.nfev for stage in stages),
            rounds=sum(stage.rounds for stage in stages),
            front=front,
            weights=self.weights.copy(),
            converged=converged,
        )
        if violations := [stage.maxcv for stage in stages if "maxcv" in stage]:
            result.maxcv = float(np.max(violations))
        return result

    def _warm_start(self) -> Floats:
        """The answer of the solved stage whose weights are most like the next stage's."""
        shares = self.weights / self.weights.sum(axis=1, keepdims=True)
        distances = np.linalg.norm(shares[: self.stage] - shares[self.stage], axis=1)
        failed = [not stage.success for stage in self._earlier]
        nearest = np.lexsort((distances, failed))[0]
        return np.array(self._earlier[nearest].x)

    def _verdict(self, stages: list[OptimizeResult]) -> tuple[int, str]:
        total = len(self.weights)
        if not self.done:
            return int(Status.RUNNING), f"Stage {len(stages)} of {total} is running."
        for number, stage in enumerate(stages, 1):
            if not stage.success:
                return stage.status, f"Stage {number} of {total} failed. {stage.message}"
        return int(Status.CONVERGED), f"Every stage converged ({total} in all)."
