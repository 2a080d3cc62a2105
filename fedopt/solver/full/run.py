"""A whole run in full rounds. Where stencils fail, DFOp takes over with large batches."""

import numpy as np

from fedopt.solver.dfop.initial import Start, first_set
from fedopt.solver.dfop.recent import RecentPoints
from fedopt.solver.dfop.restarts import Run
from fedopt.solver.full.pattern import Pattern
from fedopt.solver.full.search import Ending, Search
from fedopt.solver.interface import Status
from fedopt.solver.options import Options
from fedopt.solver.parts.driver import Rounds, key_of
from fedopt.solver.parts.verdict import Verdict
from fedopt.support.arrays import Floats


class FullRun:
    def __init__(self, options: Options, pattern: Pattern) -> None:
        self._options, self._pattern = options, pattern.among(options.free, options.x0)
        self.search = Search(options, self._pattern, options.x0[options.free])
        self._answer: Floats | None = None
        self._rescue: Run | None = None

    @property
    def iterations(self) -> int:
        return self.search.iterations + (self._rescue.iterations if self._rescue else 0)

    @property
    def radius(self) -> float:
        if self._rescue:
            return self._rescue.radius
        return self.search.stride

    @property
    def answer(self) -> Floats | None:
        return self._rescue.answer if self._rescue else self._answer

    @property
    def verdict(self) -> Verdict | None:
        return self._rescue.verdict if self._rescue else None

    def rounds(self) -> Rounds[Status]:
        ending = yield from self.search.run()
        if self.search.model is None:
            start = self._start_at_lowest(self._options.first_steps)
            first = yield from first_set(self._options, start, RecentPoints(1000))
            if first is None:
                return Status.STALLED
            # The start fails, or lies on the edge of where points do. Their mean lies inside.
            self.search = Search(self._options, self._pattern, first.points.mean(axis=0))
            ending = yield from self.search.run()
        if ending is Ending.RAN_OFF:
            return Status.UNBOUNDED
        if ending is Ending.SETTLED and self.search.model is not None:
            self._answer = self.search.model.centre
            return Status.CONVERGED
        steps = np.minimum(0.1 * self.search.sizes, self._options.first_steps)
        self._rescue = Run(self._options, self._start_at_lowest(steps))
        return (yield from self._rescue.rounds())

    def _start_at_lowest(self, steps: Floats) -> Start:
        rounds = self.search.rounds
        lowest = rounds.links[0] if len(rounds.links) else self.search.start
        return Start(lowest, steps, rounds.rows[key_of(lowest)])
