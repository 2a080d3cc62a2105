"""Newton's method in a trust region, with each round's stencil laid where the last step ends.

A rejected step would waste a stencil. So until the model has proved good, a small round first
tries several steps.
"""

import math
from enum import Enum, auto

import numpy as np

from fedopt.solver.check.aim import aim_at
from fedopt.solver.check.kink_signs import CRAWLING, kink_probes, show_a_kink
from fedopt.solver.full.axes import MOST_CUBIC, lay, least_sizes, wanted_shape
from fedopt.solver.full.linking import LinkedRounds
from fedopt.solver.full.measuring import Carried, Measurer
from fedopt.solver.full.model import Errors, Model
from fedopt.solver.full.pattern import Pattern
from fedopt.solver.full.steps import Steps
from fedopt.solver.options import Options
from fedopt.solver.parts.driver import Rounds, key_of
from fedopt.solver.parts.region import Region
from fedopt.support.arrays import Floats

FIRST_WIDTH = 4e-5  # Of the first steps. Too narrow a stencil shows it; too wide a one may not.
MOST_LOOKS = 5  # Stencils around one centre.
# A gain of this many times the noise is not worth a step; one of the second may fail to show.
NEGLIGIBLE, DOUBTFUL = 3.0, 100.0
# How near 1 the ratio of actual to predicted gain is, if the Hessian has hardly changed.
STEADY = 0.03
_MOST_SHORT_STEPS = 4
_PATIENCE = 12  # Steps, before short ones are taken for a sign of a kink.


class Ending(Enum):
    SETTLED = auto()
    RAN_OFF = auto()
    ON_A_KINK = auto()
    CREEPING = auto()  # Steps gain, but are too short to matter, as at the bottom of x⁴.
    STUCK = auto()  # Points near by fail, or the function is not smooth here.


class Search:
    def __init__(
        self, options: Options, pattern: Pattern, start: Floats, rounds: LinkedRounds
    ) -> None:
        self._options, self._pattern, self.start = options, pattern, start
        self._box = Region.of_box(options.lower, options.upper)
        self.rounds = rounds
        self._measurer = Measurer(self.rounds, self._box, pattern)
        self.model: Model | None = None
        self.iterations = 0
        self.left = 0 * start  # Newton's step from the last centre.
        self.radius = math.sqrt(len(start) / pattern.widest)
        self.sizes = np.maximum(2 * options.first_steps, np.abs(start))
        self.shape = np.diag((FIRST_WIDTH * options.first_steps) ** -2)
        self._least_sizes = 2 * options.first_steps
        self._lowest = start  # Of the centres and the steps tried.
        self._tried: set[bytes] = set()
        self._carried = Carried()
        self._is_trusted = False
        self._ratio, self._last_gain = 0.0, math.inf
        self._looks = self._short_steps = 0
        self.stride = float(options.first_steps.max())  # How far the last step moved a variable.

    @property
    def was_surprised(self) -> bool:
        """Whether the last step gained far more, or far less, than its model said."""
        return bool(self._ratio and abs(self._ratio - 1) > 0.5)

    def run(self) -> Rounds[Ending]:
        model = yield from self._first_model()
        while model is not None:
            self.iterations += 1
            self._adopt(model)
            if self._has_run_away(model.centre):
                return Ending.RAN_OFF
            if self.iterations % _PATIENCE == 0 and (yield from self._crawls_on_a_kink()):
                return Ending.ON_A_KINK
            if self._short_steps >= _MOST_SHORT_STEPS:
                return Ending.CREEPING
            steps = Steps(model, self._box, self.sizes, self.radius)
            self.left = steps.newton - model.centre
            reached = (
                None if self._has_settled(model, steps) else (yield from self._step(model, steps))
            )
            if reached is None and self._is_at_rest(model, steps):
                return Ending.SETTLED
            if reached is None and self._may_learn_more(model):
                reached = yield from self._look_at(model.centre)
            model = reached
        return Ending.STUCK

    def _adopt(self, model: Model) -> None:
        self.model = model
        least = np.maximum(self._least_sizes, least_sizes(model, self.sizes))
        self.sizes = np.maximum(least, np.abs(model.centre))
        self.shape = wanted_shape(model, self.sizes)

    def _first_model(self) -> Rounds[Model | None]:
        """A first stencil may be far too wide, or too narrow to show any bend."""
        options = self._options
        model = yield from self._look_at(self.start)
        if model is None:
            return None
        unfelt = model.axis_bends <= 100 * model.errors.noise
        widest = np.minimum(options.rhobeg, 0.4 * options.upper - 0.4 * options.lower)
        if options.sizes_are_guessed and (unfelt & (options.first_steps < 0.01 * widest)).any():
            # These variables only happen to start near 0.
            steps = np.where(unfelt, np.maximum(options.first_steps, widest), options.first_steps)
            self._least_sizes, self.shape = 2 * steps, np.diag((FIRST_WIDTH * steps) ** -2)
            model = (yield from self._look_at(self.start)) or model
        while self._looks < 3 and (
            model.errors.cubic > 0.01 * model.axis_bends.mean()
            or (self._looks == 1 and (model.is_flat & ~model.is_level).any())
        ):
            self._adopt(model)
            model = (yield from self._look_at(self.start)) or model
        return model

    def _crawls_on_a_kink(self) -> Rounds[bool]:
        x = self._lowest
        aim = aim_at(self._options, x)
        points = kink_probes(x, aim, self.iterations)
        if self.stride > CRAWLING * aim.sizes.max() or not len(points):
            return False
        return show_a_kink((yield from self.rounds.ask(np.vstack([x, points])))[1:])

    def _has_run_away(self, x: Floats) -> bool:
        options = self._options
        is_open = np.isinf(np.where(x > self.start, options.upper, options.lower))
        return bool((is_open & (np.abs(x - self.start) > options.runaway)).any())

    def _has_settled(self, model: Model, steps: Steps, noises: float = NEGLIGIBLE) -> bool:
        """A short step counts only from a model that has proved good. At a kink all are short."""
        x, enough = model.centre, noises * model.errors.noise
        has_proved = abs(self._ratio - 1) < 0.5
        is_bowl = model.bends.min() > 0
        if has_proved and is_bowl:
            enough = max(enough, 0.3 * self._options.ftol * self.rounds.fall)
        tolerances = self._options.tolerances(x) * has_proved
        ends = [steps.newton] if is_bowl else [steps.newton, steps.within(0.01)]
        return all(
            (np.abs(end - x) <= tolerances).all() or model.gain(end) <= enough for end in ends
        )

    def _is_at_rest(self, model: Model, steps: Steps) -> bool:
        """Whether nothing is left to gain, by a stencil neither too wide nor too narrow."""
        if self._carried.errors or not self._has_settled(model, steps, DOUBTFUL):
            return False
        noise, cubic = model.errors
        bends = np.abs(model.bends[~model.is_flat | model.is_level])
        is_biased = cubic > 10 * MOST_CUBIC * noise and cubic > 1e-3 * bends.min(initial=np.inf)
        axes = lay(model.centre, self.shape, self._box, self._pattern).axes
        level = np.linalg.solve(axes.T, model.directions[model.is_level].T)
        may_widen = (np.linalg.norm(level, axis=0) < 0.1).any()
        return not is_biased and (not may_widen or self._looks >= MOST_LOOKS)

    def _may_learn_more(self, model: Model) -> bool:
        axes = lay(model.centre, self.shape, self._box, self._pattern).axes
        return self._looks < MOST_LOOKS and not np.array_equal(axes, model.stencil.axes)

    def _step(self, model: Model, steps: Steps) -> Rounds[Model | None]:
        """The model at a lower point. None if no step that could show a gain does."""
        carried = self._what_to_carry(model, steps)
        while True:
            points = self._candidates(steps)
            reached, rises = yield from self._try(model, points, carried)
            gains = np.nan_to_num(rises[0] - rises[1:], nan=-np.inf)
            if gains.max() > 0:
                break
            self._is_trusted = False
            self.radius = min(self.radius, 0.03 * steps.length(steps.main))
            steps = Steps(model, self._box, self.sizes, self.radius)
            if not model.gain(steps.main) > DOUBTFUL * model.errors.noise:
                self.radius = 0.01
                return None
        self._judge(model, steps, points, gains)
        self._looks = 0
        if reached is not None and gains[0] > 0.3 * gains.max():
            self._carried = carried
            return reached
        return (yield from self._look_at(self._lowest, carried))

    def _candidates(self, steps: Steps) -> Floats:
        """Under a sparse pattern a stencil is so cheap that each further point counts."""
        few = self._pattern.is_sparse
        others = [] if few and self._is_trusted else steps.others(few=few)
        return np.array([steps.main, *others, self._lowest])

    def _try(
        self, model: Model, points: Floats, carried: Carried
    ) -> Rounds[tuple[Model | None, Floats]]:
        """The rises of the old centre and the points; with the model at the first, if trusted."""
        keys = [key_of(point) for point in points]
        is_due = np.array([key in self.rounds.rows or key not in self._tried for key in keys])
        self._tried.update(keys)
        asked, reached = np.vstack([model.centre, points[is_due]]), None
        if self._is_trusted and is_due[0]:
            stencil = lay(points[0], self.shape, self._box, self._pattern)
            reached, told = yield from self._measurer.measure(
                np.vstack([points[0], asked]), stencil, carried
            )
        else:
            told = yield from self.rounds.ask(np.vstack([model.centre, asked]))
        rises = np.full(1 + len(points), np.nan)
        rises[np.append(True, is_due)] = told[1:]
        return reached, rises

    def _judge(self, model: Model, steps: Steps, points: Floats, gains: Floats) -> None:
        self._lowest = points[gains.argmax()]
        self.stride = float(np.abs(self._lowest - model.centre).max())
        is_short = np.abs(self._lowest - model.centre) <= self._options.tolerances(model.centre)
        self._short_steps = self._short_steps + 1 if is_short.all() else 0
        self._ratio = gains[0] / (model.gain(steps.main) or math.inf)
        self._last_gain = model.gain(steps.newton)
        if self._pattern.is_sparse:
            self._is_trusted = steps.is_newton and abs(self._ratio - 1) < 0.2
        else:
            self._is_trusted = gains[0] >= 0.87 * gains.max()
        kept = self.radius if steps.is_newton and gains[0] > 0 else 0.0
        self.radius = max(1.5 * steps.length(self._lowest), kept)

    def _what_to_carry(self, model: Model, steps: Steps) -> Carried:
        """Near the end the Hessian hardly changes. The noise is measured where the end may be."""
        if not steps.is_convex or model.is_flat.any():
            return Carried()
        gain, is_fresh = model.gain(steps.newton), not self._carried.hessians
        contraction = min(gain / (self._last_gain or 1e-300), 1.0)
        is_steady = abs(self._ratio - 1) < STEADY and (is_fresh or contraction < 4e-4)
        may_end = gain * contraction ** (1 + is_fresh) < 1e3 * model.errors.noise
        if not self._pattern.is_sparse:  # There a round counts for more than its points.
            is_steady &= gain * contraction**2 < 1e3 * model.errors.noise
        return Carried(
            [model.hessian] * bool(is_steady),
            Errors(model.errors.noise) if self._pattern.is_sparse and not may_end else None,
        )

    def _look_at(self, centre: Floats, carried: Carried | None = None) -> Rounds[Model | None]:
        """A model there, from a narrower stencil if points fail."""
        self._carried = carried or Carried()
        self._looks += 1
        for narrowing in (1.0, 1e4):
            stencil = lay(centre, narrowing * self.shape, self._box, self._pattern)
            points = np.array([centre, self._lowest])
            model, rises = yield from self._measurer.measure(points, stencil, self._carried)
            if model is not None or np.isnan(rises[0]):
                break
        return model
