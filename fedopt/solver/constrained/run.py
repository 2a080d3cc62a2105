"""A whole constrained run: a search, and a fresh one where its set fails or it ends infeasible."""

from collections.abc import Iterator

import numpy as np

from fedopt.solver.constrained.check import Check
from fedopt.solver.constrained.fit import Fit
from fedopt.solver.constrained.rough import RoughEnd
from fedopt.solver.constrained.search import Search
from fedopt.solver.constrained.space import Space
from fedopt.solver.constrained.start import first_points
from fedopt.solver.dfop.initial import Start
from fedopt.solver.interface import Status
from fedopt.solver.options import Options
from fedopt.solver.parts.constraints import Constraints
from fedopt.solver.parts.driver import Rounds
from fedopt.solver.parts.linear import moved_inside
from fedopt.solver.parts.readout import Readout
from fedopt.solver.parts.verdict import Reason, Verdict
from fedopt.support.arrays import Floats

# How far from x0, in its sizes, to start again after a search that found no feasible point.
_RETRIES = (1.0, -3.0)
_MAY_BE_ROUGH = (Reason.NOT_SMOOTH, Reason.UNMET, Reason.INFEASIBLE)


class ConstrainedRun:
    """It begins at `start`, if another method has come that far from x0."""

    def __init__(
        self,
        options: Options,
        constraints: Constraints,
        readout: Readout,
        start: Floats | None = None,
    ) -> None:
        self.verdict: Verdict | None = None
        self._options, self._readout = options, readout
        self._space, self._x0 = Space(options, constraints), options.x0[options.free]
        self._start = self._x0 if start is None else start
        self._search: Search | None = None
        self._check = Check()
        self._rough: RoughEnd | None = None
        self._earlier_iterations = 0

    @property
    def iterations(self) -> int:
        return self._earlier_iterations + (self._search.iterations if self._search else 0)

    @property
    def radius(self) -> float:
        if self.verdict is not None:
            return float(self._options.tolerances(self.verdict.x).max(initial=0.0))
        if self._search is None:
            return float(self._options.first_steps.max(initial=0.0))
        return float(self._search.radii.delta * self._search.fit.frame.extents().max())

    @property
    def answer(self) -> Floats | None:
        if self.verdict is not None:
            return self.verdict.x
        if self._rough:
            return self._rough.x
        return None if self._search is None else self._search.fit.centre

    @property
    def prices(self) -> Floats | None:
        return (self._rough or self._check).prices

    def rounds(self) -> Rounds[Status]:
        end = yield from self._search_from(self._start, np.zeros((0, len(self._x0))))
        for start in self._other_starts() if self._search else ():
            if not isinstance(end, Verdict) or end.reason is not Reason.INFEASIBLE:
                break
            end = yield from self._try_elsewhere(end, start)
        if isinstance(end, Status):
            return end
        if end.reason in _MAY_BE_ROUGH and self._search:
            self._rough = RoughEnd(self._options, self._search.fit, self._fit_at)
            end = yield from self._rough.run(end, self._seen_feasible())
        self.verdict = end
        return end.status

    def _search_from(self, x: Floats, riders: Floats) -> Rounds[Verdict | Status]:
        """Starts afresh whenever a search asks for that, and finer if it got nowhere."""
        options, space, readout = self._options, self._space, self._readout
        widest = 0.4 * options.upper - 0.4 * options.lower
        steps = np.maximum(options.first_steps, np.minimum(1e-3 * np.abs(x - self._x0), widest))
        start, self._check = Start(x, steps), Check()
        while first := (yield from first_points(options, space, readout, start, riders)):
            if len(first.points) == 1:
                return self._only_point(x)
            fit = Fit(options, space, readout, first, riders)
            yield from fit.measure(first.points)
            self._earlier_iterations = self.iterations
            self._search = search = Search(options, fit, self._check)
            if (end := (yield from search.run())) is not None:
                return end
            steps = search.radii.delta * fit.frame.extents()
            finest = 10 * options.tolerances(fit.centre)
            if np.array_equal(fit.centre, start.centre):
                if (start.steps <= finest).all():
                    break
                steps = np.minimum(steps, 0.1 * start.steps)
            start = Start(fit.centre.copy(), np.minimum(np.maximum(steps, finest), widest))
        return Status.STALLED

    def _fit_at(self, start: Start, riders: Floats) -> Rounds[Fit | None]:
        options, space, readout = self._options, self._space, self._readout
        first = yield from first_points(options, space, readout, start, riders)
        if first is None or len(first.points) == 1:
            return None
        fit = Fit(options, space, readout, first, riders)
        yield from fit.measure(first.points)
        return fit

    def _only_point(self, x: Floats) -> Verdict:
        """The bounds and the linear equalities leave no other."""
        if np.all(self._readout.broken(x[None]) <= 1e-9):
            return Verdict(Reason.MINIMUM, x, np.zeros(len(x)))
        return Verdict.of_doubt(Reason.INFEASIBLE, x, np.arange(0))

    def _seen_feasible(self) -> Floats | None:
        seen = self._readout.unbroken
        return seen if seen is not None and self._space.holds(seen) else None

    def _other_starts(self) -> Iterator[Floats]:
        """A point at which the constraints were seen to hold, and then some on each side of x0."""
        space, x0 = self._space, self._x0
        if (seen := self._seen_feasible()) is not None:
            yield seen
        sizes = np.maximum(np.abs(x0), 4 * self._options.first_steps)
        shares = 0.5 + 0.618 * np.arange(1, len(x0) + 1) % 1
        for distance in _RETRIES:
            x = moved_inside(space.region.clip(x0 + distance * shares * sizes), space.region, sizes)
            if x is not None and not np.array_equal(x, x0):
                yield space.move(x, 0 * x, 0 * x)

    def _try_elsewhere(self, least: Verdict, start: Floats) -> Rounds[Verdict]:
        """A least violation may be only a local one. Returns the better of the two ends."""
        readout = self._readout
        other = yield from self._search_from(start, least.x[None])
        if isinstance(other, Status) or other.x not in readout or self._search is None:
            return least
        rows = readout.at(np.array([least.x, other.x]))[1:]
        before, after = self._search.fit.merit.violation(rows)
        return other if after < 0.999 * before else least
