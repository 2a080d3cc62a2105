"""Sequential quadratic programming in full rounds. Constrained DFOp takes over an unclear end."""

import math

import numpy as np

from fedopt.solver.constrained.run import ConstrainedRun
from fedopt.solver.constrained.space import Space
from fedopt.solver.constrained.stencils import Stencils, common_shape
from fedopt.solver.full.axes import MOST_CUBIC, least_sizes
from fedopt.solver.full.measuring import Carried
from fedopt.solver.full.model import Model
from fedopt.solver.full.pattern import Pattern
from fedopt.solver.full.search import DOUBTFUL, FIRST_WIDTH, NEGLIGIBLE, STEADY
from fedopt.solver.interface import Status
from fedopt.solver.options import Options
from fedopt.solver.parts.binding import binding
from fedopt.solver.parts.constrained_step import ConstrainedStep, constrained_step
from fedopt.solver.parts.constraints import Constraints
from fedopt.solver.parts.driver import Rounds
from fedopt.solver.parts.merit import LocalProblem, Merit
from fedopt.solver.parts.readout import Readout
from fedopt.solver.parts.region import Region
from fedopt.solver.parts.verdict import Reason, Verdict
from fedopt.support.arrays import Floats

FEASIBLE = 1e-13  # A violation, as a distance in the variables' sizes.
_SHORT = 0.02  # Over a step this short, in the same units, the mixed terms hardly change.
_MOST_REJECTIONS, _MOST_LOOKS = 5, 4
_CRAWL, _MOST_CRAWLS = 1e-4, 8  # So many steps in a row, each this short, are not Newton's.


class ConstrainedFullRun:
    def __init__(
        self, options: Options, constraints: Constraints, readout: Readout, pattern: Pattern
    ) -> None:
        self._options, self._constraints, self._readout = options, constraints, readout
        self._space = Space(options, constraints)
        pattern = pattern.among(options.free, options.x0)
        self._stencils = Stencils(self._space, constraints.keep_feasible, pattern, readout)
        self._x = options.x0[options.free]
        widest = np.minimum(options.rhobeg, 0.4 * options.upper - 0.4 * options.lower)
        self._first_steps = np.maximum(
            options.first_steps, 0.2 * widest * options.sizes_are_guessed
        )
        self._sizes = 2 * self._first_steps
        self._shape = np.diag((FIRST_WIDTH * self._first_steps) ** -2)
        self._radius = math.sqrt(len(self._x) / pattern.widest)
        self._merit: Merit | None = None
        self._ratio, self._iterations, self._looks, self._crawls = 0.0, 0, 0, 0
        self._verdict: Verdict | None = None
        self._prices: Floats | None = None
        self._rescue: ConstrainedRun | None = None

    @property
    def iterations(self) -> int:
        return self._iterations + (self._rescue.iterations if self._rescue else 0)

    @property
    def radius(self) -> float:
        return self._rescue.radius if self._rescue else float(self._radius * self._sizes.max())

    @property
    def answer(self) -> Floats | None:
        return self._rescue.answer if self._rescue else self._x

    @property
    def verdict(self) -> Verdict | None:
        return self._rescue.verdict if self._rescue else self._verdict

    @property
    def prices(self) -> Floats | None:
        return self._rescue.prices if self._rescue else self._prices

    def rounds(self) -> Rounds[Status]:
        if (yield from self._search()):
            return Status.CONVERGED
        self._rescue = ConstrainedRun(self._options, self._constraints, self._readout, self._x)
        return (yield from self._rescue.rounds())

    def _search(self) -> Rounds[bool]:
        """Whether it ends at a clear minimum."""
        origin, reach = self._x, self._options.runaway
        models = yield from self._look_at(self._x, Carried())
        while models and self._looks < _MOST_LOOKS and self._crawls < _MOST_CRAWLS:
            if (np.abs(self._x - origin) > reach).any():
                break
            self._iterations += 1
            self._follow(models)
            x, problem = self._x, self._stencils.problem(models, self._x, self._sizes)
            step, reached = self._step(problem, self._radius), None
            if not self._has_settled(models, problem, step, NEGLIGIBLE):
                reached = yield from self._move(models, problem, step)
            if self._x is x and not self._has_woken(problem):
                is_at_rest = self._has_settled(models, problem, step, DOUBTFUL)
                if is_at_rest and self._is_sharp(models, step):
                    return self._conclude(models, problem, step)
            models = reached or (yield from self._look_at(self._x, Carried()))
        return False

    def _has_woken(self, problem: LocalProblem) -> bool:
        """Whether a point has broken a dormant row since the problem was made."""
        return len(self._readout.lower) > len(problem.values)

    def _follow(self, models: list[Model]) -> None:
        least = np.maximum(2 * self._first_steps, least_sizes(models[0], self._sizes))
        widths = self._options.upper - self._options.lower
        self._sizes = np.minimum(np.maximum(least, np.abs(self._x)), widths)
        self._shape = common_shape(models, self._sizes)

    def _step(
        self, problem: LocalProblem, radius: float, x: Floats | None = None
    ) -> ConstrainedStep:
        limits = self._space.region.steps_from(self._x if x is None else x, self._sizes)
        return constrained_step(problem, radius, limits, self._merit)

    def _end_of(self, x: Floats, step: ConstrainedStep) -> Floats:
        return self._space.move(x, step.vector * self._sizes, 1e-10 * step.length * self._sizes)

    def _noise(self, models: list[Model], merit: Merit) -> float:
        """Of the merit."""
        noises = np.array([model.errors.noise for model in models])
        felt = noises[1:] / merit.scales * (merit.multipliers != 0)
        return float(noises[0] + merit.penalty * np.linalg.norm(felt))

    def _has_settled(
        self, models: list[Model], problem: LocalProblem, step: ConstrainedStep, noises: float
    ) -> bool:
        allowed = FEASIBLE * step.merit.scales + [10 * model.errors.noise for model in models[1:]]
        if (problem.broken() > allowed * (noises / NEGLIGIBLE)).any():
            return False
        if step.length > 0.9 * self._radius and self._radius < 1e-3:
            return False
        enough = noises * self._noise(models, step.merit)
        if not abs(self._ratio - 1) < 0.5:
            return step.decrease <= enough
        return self._is_negligible(step.vector, step.decrease, enough)

    def _is_negligible(self, step: Floats, decrease: float, enough: float) -> bool:
        is_short = (np.abs(step * self._sizes) <= self._options.tolerances(self._x)).all()
        gain = self._readout.first_cost - self._readout.at(self._x[None])[0, 0]
        return bool(is_short or decrease <= max(enough, 0.3 * self._options.ftol * gain))

    def _is_sharp(self, models: list[Model], step: ConstrainedStep) -> bool:
        """Whether the slopes of the cost, and of the rows that bind, are free of higher terms."""
        weights = np.abs(np.append(1.0, step.merit.multipliers))
        noise, cubic = weights @ [model.errors for model in models]
        bends = weights @ [model.axis_bends.mean() for model in models]
        return bool(cubic <= max(10 * MOST_CUBIC * noise, 1e-3 * bends))

    def _move(
        self, models: list[Model], problem: LocalProblem, step: ConstrainedStep
    ) -> Rounds[list[Model]]:
        """The models at a better point. There are none if no step that could show a gain does."""
        noise, stencils = self._noise(models, step.merit), self._stencils
        is_trusted = abs(self._ratio - 1) < 0.2 and step.length < min(0.9 * self._radius, 0.1)
        for _ in range(_MOST_REJECTIONS):
            if not step.decrease > 0:
                break
            self._merit, end = step.merit, self._end_of(self._x, step)
            if is_trusted:
                reached = yield from self._look_at(end, self._what_to_carry(models, step))
                if reached and self._accept(end, step, noise):
                    return reached
            else:
                end = yield from self._best_trial(problem, step)
                if not self._has_woken(problem) and self._accept(end, step, noise):
                    return (yield from self._look_at(end, self._what_to_carry(models, step)))
            if self._has_woken(problem):
                centre, stencil = models[0].centre, models[0].stencil
                carried = Carried([] if len(stencil.pairs) else [each.hessian for each in models])
                models = yield from stencils.measure((centre, stencil), self._x[None], carried)
                if not models:
                    break
                problem = stencils.problem(models, self._x, self._sizes)
            elif not is_trusted:
                self._radius = 0.1 * step.length
            is_trusted, step = False, self._step(problem, self._radius)
        self._radius = max(self._radius, 0.01)
        return []

    def _best_trial(self, problem: LocalProblem, step: ConstrainedStep) -> Rounds[Floats]:
        """Tries three radii. If the rows' curvature spoils the step, their values correct it."""
        shares = (0.3, 3.0) if step.length > 0.9 * self._radius else (0.4,)
        steps = [step, *(self._step(problem, share * step.length) for share in shares)]
        points = np.array([self._end_of(self._x, each) for each in steps])
        table = yield from self._stencils.try_points(np.vstack([points, self._x]))
        if self._has_woken(problem):
            return self._x
        merits = np.nan_to_num(step.merit(table[0], table[1:]), nan=np.inf)
        if np.isfinite(merits[0]) and merits[-1] - merits[0] < 0.8 * step.decrease:
            seen = problem.seen_from(step.vector, table[1:, 0])
            back = self._step(seen, 0.3 * step.length, points[0])
            points = np.vstack([points, self._end_of(points[0], back)])
            table = yield from self._stencils.try_points(np.vstack([points, self._x]))
            merits = np.nan_to_num(
                step.merit(table[0], table[1 : 1 + len(problem.values)]), nan=np.inf
            )
        best: Floats = points[merits[:-1].argmin()]
        return best

    def _accept(self, end: Floats, step: ConstrainedStep, noise: float) -> bool:
        """A step too short for the merit to judge is taken on the models' word."""
        table = self._readout.at(np.array([self._x, end]))
        before, after = step.merit(table[0], table[1 : 1 + len(step.merit.scales)])
        is_faint = step.decrease < DOUBTFUL * noise and self._looks < 2
        if np.array_equal(end, self._x) or not before - after > -DOUBTFUL * noise * is_faint:
            return False
        length = float(np.linalg.norm((end - self._x) / self._sizes))
        self._ratio = 1.0 if is_faint else (before - after) / step.decrease
        # A radius far beyond the steps would overstate the rows' scales, and damp their mending.
        kept = min(self._radius, max(30 * length, 0.1 * self._radius))
        self._radius = max(1.5 * length, kept * (length > 0.9 * step.length))
        self._x, self._looks = end, self._looks * is_faint
        self._crawls = (self._crawls + 1) * (length < _CRAWL)
        return True

    def _what_to_carry(self, models: list[Model], step: ConstrainedStep) -> Carried:
        short = _SHORT if len(models[0].stencil.pairs) else 0.01 * _SHORT
        is_steady = abs(self._ratio - 1) < STEADY and step.length < short
        return Carried([model.hessian for model in models] * bool(is_steady))

    def _look_at(self, x: Floats, carried: Carried) -> Rounds[list[Model]]:
        self._looks += 1
        for narrowing in (1.0, 1e4):
            if laid := self._stencils.lay(x, narrowing * self._shape):
                models = yield from self._stencils.measure(laid, np.array([x, self._x]), carried)
                if np.isnan(self._readout.at(x[None])).any():
                    break
                if models:
                    return models
        return []

    def _conclude(self, models: list[Model], problem: LocalProblem, step: ConstrainedStep) -> bool:
        """Only at a strict minimum, where the Lagrangian rises along the face that x is on."""
        region = self._space.region
        box = Region.of_box(region.lower, region.upper).steps_along(self._x, np.diag(self._sizes))
        rows = region.steps_from(self._x, self._sizes)
        held = binding(problem, box.cut_by(Region.of_rows(*rows[2:])), 1e-7)
        face, noise = held.face(), self._noise(models, step.merit)
        hessian = face @ problem.lagrangian(held.modelled) @ face.T
        noises = np.abs(np.append(1.0, held.modelled)) @ [model.errors.noise for model in models]
        widths = face * self._sizes @ np.linalg.inv(models[0].stencil.axes)
        least = np.linalg.eigvalsh(hessian - 100 * noises * widths @ widths.T).min(initial=np.inf)
        if not (least if len(face) else np.linalg.norm(problem.gradient)) > 1e9 * noise:
            return False
        # The step may be short only because its penalty is high, so the slopes must balance too.
        left = np.linalg.solve(hessian, face @ held.rest)
        if not self._is_negligible(left @ face, 0.5 * left.dot(hessian @ left), DOUBTFUL * noises):
            return False
        blur = math.sqrt(noise / least) + FEASIBLE
        self._verdict = Verdict(
            Reason.MINIMUM, self._x, (3 * np.abs(step.vector) + blur) * self._sizes
        )
        self._prices = np.concatenate((held.exact[len(self._x) :], held.modelled))
        return True
