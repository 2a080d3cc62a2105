"""A whole run in full rounds. Where stencils fail, DFOp takes over with large batches."""

import numpy as np

from fedopt.solver.check.aim import aim_at
from fedopt.solver.dfop.initial import Start, first_set
from fedopt.solver.dfop.recent import RecentPoints
from fedopt.solver.dfop.restarts import Run
from fedopt.solver.full.covariance import Guess
from fedopt.solver.full.ending import check, judge
from fedopt.solver.full.linking import LinkedRounds
from fedopt.solver.full.pattern import Pattern
from fedopt.solver.full.search import Ending, Search
from fedopt.solver.interface import Status
from fedopt.solver.options import Options
from fedopt.solver.parts.driver import Rounds, key_of
from fedopt.solver.parts.verdict import Verdict
from fedopt.support.arrays import Floats

_MOST_SEARCHES = 5


class FullRun:
    def __init__(self, options: Options, pattern: Pattern) -> None:
        self._options, self._pattern = options, pattern.among(options.free, options.x0)
        x0 = options.x0[options.free]
        self._rounds = LinkedRounds(len(x0))
        self._search = Search(options, self._pattern, x0, self._rounds)
        self._earlier_iterations = 0
        self._verdict: Verdict | None = None
        self._rescue: Run | None = None

    @property
    def iterations(self) -> int:
        return self._earlier_iterations + (self._rescue or self._search).iterations

    @property
    def radius(self) -> float:
        return self._rescue.radius if self._rescue else self._search.stride

    @property
    def answer(self) -> Floats | None:
        return self._rescue.answer if self._rescue else self._verdict and self._verdict.x

    @property
    def verdict(self) -> Verdict | None:
        return self._rescue.verdict if self._rescue else self._verdict

    @property
    def guess(self) -> Guess | None:
        """What the last stencil knows of the answer's Hessian."""
        search = self._search
        if self._rescue or search.model is None:
            return None
        return Guess(search.shape, search.sizes, search.model.hessian)

    def rounds(self) -> Rounds[Status]:
        options = self._options
        ending = yield from self._search.run()
        if self._search.model is None:
            start = self._start_at_lowest(options.first_steps)
            if not (first := (yield from first_set(options, start, RecentPoints(1000)))):
                return Status.STALLED
            # The start fails, or lies on the edge of where points do. Their mean lies inside.
            self._rounds.go_on_from(first.points[0], int(first.rows[0]))
            ending = yield from self._search_from(first.points.mean(axis=0))
        for _ in range(_MOST_SEARCHES):
            search = self._search
            if ending in (Ending.RAN_OFF, Ending.STUCK) or (model := search.model) is None:
                break
            aim = aim_at(options, model.centre, self._rounds.fall)
            verdict = (yield from judge(model, search, aim)) if ending is Ending.SETTLED else None
            on_a_kink = ending is Ending.ON_A_KINK
            finding = verdict or (yield from check(model, search, aim, on_a_kink=on_a_kink))
            if isinstance(finding, Verdict):
                self._verdict = finding
                return finding.status
            ending = yield from self._search_from(finding.x)
        if ending is Ending.RAN_OFF:
            return Status.UNBOUNDED
        steps = np.minimum(0.1 * self._search.sizes, options.first_steps)
        self._earlier_iterations = self.iterations
        self._rescue = Run(options, self._start_at_lowest(steps))
        return (yield from self._rescue.rounds())

    def _search_from(self, x: Floats) -> Rounds[Ending]:
        self._earlier_iterations = self.iterations
        self._search = Search(self._options, self._pattern, x, self._rounds)
        return (yield from self._search.run())

    def _start_at_lowest(self, steps: Floats) -> Start:
        rounds = self._rounds
        lowest = rounds.links[0] if len(rounds.links) else self._search.start
        return Start(lowest, steps, rounds.rows[key_of(lowest)])
