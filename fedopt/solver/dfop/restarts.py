"""A whole run: a search, the check of its end, and a fresh search wherever one is needed."""

import numpy as np

from fedopt.solver.check.aim import Shape, WayDown, aim_at
from fedopt.solver.check.axes import principal_steps
from fedopt.solver.check.minimum import Check
from fedopt.solver.check.valleys import unless_an_axis_falls
from fedopt.solver.dfop.handover import Handover
from fedopt.solver.dfop.initial import FirstSet, Start, first_set, set_along
from fedopt.solver.dfop.recent import RecentPoints
from fedopt.solver.dfop.search import Horizon, Search
from fedopt.solver.interface import Status
from fedopt.solver.options import Options
from fedopt.solver.parts.driver import Round, Rounds
from fedopt.solver.parts.pool import Pool
from fedopt.solver.parts.verdict import Verdict
from fedopt.support.arrays import Floats

# A plain search had stalled if the check moves its end by this many last steps.
STALL = 3e3
# The check begins with at most this many of the kept points, which leaves room in a round.
_MOST_HANDED_OVER = 300


class Run:
    def __init__(self, options: Options, start: Start | None = None) -> None:
        self._start = start or Start(options.x0[options.free], options.first_steps)
        self.search: Search | None = None
        self.verdict: Verdict | None = None
        self._check: Check | None = None
        self._options = options
        self._recent = RecentPoints(4 * options.max_npt + 200)
        self._handover = Handover(options, 0.0 if options.plain else 1.0)
        self._earlier_iterations = 0

    @property
    def iterations(self) -> int:
        return self._earlier_iterations + (self.search.iterations if self.search else 0)

    @property
    def radius(self) -> float:
        if self.verdict is not None:
            return float(self._options.tolerances(self.verdict.x).max())
        if self._check is not None:
            return self._check.radius
        if self.search is None:
            return float(self._options.first_steps.max(initial=0.0))
        return float(self.search.radii.delta * self.search.frame.extents().max())

    @property
    def answer(self) -> Floats | None:
        if self.verdict is not None:
            return self.verdict.x
        return self._check.x if self._check else None

    def rounds(self) -> Rounds[Status]:
        options = self._options
        x0 = options.x0[options.free]
        if not x0.size:
            yield Round(x0[None])
            return Status.CONVERGED
        first = yield from first_set(options, self._start, self._recent)
        while first is not None:
            search = self._begin_search(first)
            status = yield from search.run()
            if status is None and search.has_moved:
                first = yield from self._after_singular_set(search)
                continue
            if status not in (None, Status.CONVERGED):
                return status
            pool = self._pool_of(search)
            finding = yield from self._check_end(search, pool)
            if isinstance(finding, Verdict):
                self.verdict = finding
                return finding.status
            if options.plain and self._has_moved_far(search, finding):
                return Status.STALLED
            first = yield from self._follow(finding, pool, search.kept.best_point)
        return Status.STALLED

    def _begin_search(self, first: FirstSet) -> Search:
        options = self._options
        x0 = options.x0[options.free]
        reach = options.runaway
        horizon = Horizon(
            np.where(options.lower > -np.inf, -np.inf, x0 - reach),
            np.where(options.upper < np.inf, np.inf, x0 + reach),
        )
        self._earlier_iterations, self._check = self.iterations, None
        self.search = Search(options, first, self._recent, horizon, self._handover)
        return self.search

    def _pool_of(self, search: Search) -> Pool:
        kept = search.kept
        pool = Pool(kept.points, kept.values, kept.rows, self._options.batch, search.fit.gain)
        pool.keep(kept.squared_distances().argsort().argsort() < _MOST_HANDED_OVER)
        return pool

    def _check_end(self, search: Search, pool: Pool) -> Rounds[Verdict | WayDown]:
        shape = Shape(search.frame.axes, search.fit.model.hessian)
        aim = aim_at(self._options, pool.best, pool.gain)
        self._check = Check(pool, shape, aim, radius=search.radii.rho, is_last=search.is_final)
        finding = yield from self._check.run(on_a_kink=search.is_on_a_kink)
        if self._options.plain and isinstance(finding, Verdict):
            return (yield from unless_an_axis_falls(pool, finding, aim))
        return finding

    def _has_moved_far(self, search: Search, finding: WayDown) -> bool:
        """The paper's algorithm stalls unawares on bad scaling, and would only stall again."""
        end = search.kept.best_point
        moves = np.abs(finding.x - end) / self._options.tolerances(end)
        return finding.shape is not None and bool(moves.max() > STALL)

    def _follow(self, way: WayDown, pool: Pool, left: Floats) -> Rounds[FirstSet | None]:
        """The first set of a search from the end of a way down, with steps about as long."""
        aim = aim_at(self._options, way.x)
        if way.shape is None:
            return (yield from self._start_afresh(pool, way.x, 0.25 * aim.sizes))
        self._handover = self._handover.later()
        moved = float(np.abs((way.x - left) / aim.reach).max())
        reach = np.minimum(max(0.3 * moved, 1.0) * aim.reach, 0.25 * aim.sizes)
        steps = principal_steps(way.x, way.shape, aim, reach)
        first = yield from set_along(pool, way.x, steps, aim, self._options)
        return first or (yield from self._start_afresh(pool, pool.best, reach))

    def _after_singular_set(self, search: Search) -> Rounds[FirstSet | None]:
        pool = self._pool_of(search)
        x, steps = pool.best, search.radii.delta * search.frame.extents()
        if search.has_left_a_level_start:
            x, steps = (yield from self._positive_side(pool)), self._start.steps
        return (yield from self._start_afresh(pool, x, steps))

    def _positive_side(self, pool: Pool) -> Rounds[Floats]:
        """A saddle leads down on both sides, and noise chose one. Most parameters are > 0."""
        x, saddle, options = pool.best, self._start.centre, self._options
        mirror = (2 * saddle - x).clip(options.lower, options.upper)
        if ((x - saddle) / self._start.steps).sum() > 0:
            return x
        level = pool.values.max()
        return mirror if (yield from pool.rise(x, mirror)) < 0.999 * level else x

    def _start_afresh(self, pool: Pool, x: Floats, steps: Floats) -> Rounds[FirstSet | None]:
        options = self._options
        steps = np.maximum(steps, 10 * self._handover.last_steps(x))
        steps = np.minimum(steps, 0.4 * options.upper - 0.4 * options.lower)
        start = Start(x.copy(), steps, int(pool.rows[pool.is_among(x[None])][0]))
        return (yield from first_set(options, start, self._recent))
