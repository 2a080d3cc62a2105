"""A whole run: one search, and a fresh one where its set fails or its end needs checking."""

from dataclasses import replace

import numpy as np

from fedopt.solver.dfop.initial import Start, first_set
from fedopt.solver.dfop.recent import RecentPoints
from fedopt.solver.dfop.search import Horizon, Search
from fedopt.solver.interface import Status
from fedopt.solver.options import RESOLUTION, Options
from fedopt.solver.parts.driver import Round, Rounds
from fedopt.support.arrays import Floats

# A variable that has gone this many first steps, with no bound ahead, shows there is no minimum.
RUNAWAY = 1e17
# A plain search had stalled if a check moves its end by this many last steps.
STALL = 3e3


class Run:
    answer = None

    def __init__(self, options: Options, start: Start | None = None) -> None:
        self._start = start or Start(options.x0[options.free], options.first_steps)
        self.search: Search | None = None
        self._options = options
        self._recent = RecentPoints(4 * options.max_npt + 200)
        self._earlier_iterations = 0

    @property
    def iterations(self) -> int:
        return self._earlier_iterations + (self.search.iterations if self.search else 0)

    @property
    def radius(self) -> float:
        if self.search is None:
            return float(self._options.first_steps.max(initial=0.0))
        return float(self.search.radii.delta * self.search.frame.extents().max())

    def rounds(self) -> Rounds[Status]:
        options = self._options
        x0 = options.x0[options.free]
        if not x0.size:
            yield Round(x0[None])
            return Status.CONVERGED
        reach = RUNAWAY * np.maximum(options.first_steps, options.rhobeg)
        horizon = Horizon(
            np.where(options.lower > -np.inf, -np.inf, x0 - reach),
            np.where(options.upper < np.inf, np.inf, x0 + reach),
        )
        status = yield from self._search_from(self._start, options, horizon)
        if status is Status.CONVERGED and options.plain:
            return (yield from self._check_plain_end())
        return status

    def _search_from(self, start: Start, options: Options, horizon: Horizon) -> Rounds[Status]:
        """Starts afresh whenever the set turns singular, and finer if that found nothing."""
        while first := (yield from first_set(options, start, self._recent)):
            self._earlier_iterations = self.iterations
            self.search = search = Search(options, first, self._recent, horizon)
            status = yield from search.run()
            if status is not None:
                return status
            steps = search.radii.delta * search.frame.extents()
            if np.array_equal(search.kept.best_point, start.centre):
                if (start.steps <= 10 * self._last_steps(start.centre)).all():
                    return Status.CONVERGED
                steps = np.minimum(steps, 0.1 * start.steps)
            start = self._start_at_best(search, steps)
        return Status.STALLED

    def _check_plain_end(self) -> Rounds[Status]:
        """The paper's algorithm stalls unawares on bad scaling, where the full one moves on."""
        assert self.search is not None
        centre = self.search.kept.best_point
        last = self._last_steps(centre)
        horizon = Horizon(centre - STALL * last, centre + STALL * last)
        start = self._start_at_best(self.search, 3 * STALL * last)
        status = yield from self._search_from(start, replace(self._options, plain=False), horizon)
        return Status.STALLED if status is Status.UNBOUNDED else status

    def _start_at_best(self, search: Search, steps: Floats) -> Start:
        options, kept = self._options, search.kept
        steps = np.maximum(steps, 10 * self._last_steps(kept.best_point))
        steps = np.minimum(steps, 0.4 * options.upper - 0.4 * options.lower)
        return Start(kept.best_point.copy(), steps, int(kept.rows[kept.best]))

    def _last_steps(self, point: Floats) -> Floats:
        steps: Floats = np.maximum(self._options.last_steps, 8 * RESOLUTION * np.abs(point))
        return steps
