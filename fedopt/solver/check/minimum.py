"""The check of a claimed minimum: it measures what the search's model only guessed.

A *pass* lays two points along each principal axis, completes a quadratic, tests it on other
points, and tries its lowest point. What does not fit a quadratic goes to the module for its kind.
"""

import math

import numpy as np

from fedopt.solver.check.aim import Aim, Finding, Shape, WayDown
from fedopt.solver.check.axes import Cross, measure_cross, principal_steps
from fedopt.solver.check.completion import FLAT, KINKED, TRUSTED, Fit, complete
from fedopt.solver.check.curvature import MOST_PAIRED, LocalQuadratic, order_of_rise
from fedopt.solver.check.flats import follow_flats, is_lopsided
from fedopt.solver.check.kink_signs import kink_probes, noise_beside, show_a_kink
from fedopt.solver.check.kinks import follow_kink
from fedopt.solver.check.newton import Trial, crosses_a_kink, polish, search_line, try_lowest_point
from fedopt.solver.check.roughness import measure_roughness
from fedopt.solver.check.smoothing import ROUGH_SIGNAL, Smoothing
from fedopt.solver.check.valleys import follow_valley
from fedopt.solver.parts.driver import Rounds
from fedopt.solver.parts.pool import EPSILON, Pool
from fedopt.solver.parts.verdict import Reason, Verdict
from fedopt.support.arrays import Floats

_MOST_PASSES = 10
# Noise is met by longer steps while they stay below this share of the variables' sizes.
_FAINT_NOISE = 2e-3
# Below this share of the gain it may be the last bit, which a federation's values do not show.
_ROUNDING = 1e-11
_BESIDE = 0.03  # In the variables' sizes: far beyond the steps.
_WIDE_OPEN = 0.01  # An accuracy, as a share of a variable's size.


class Check:
    """Looks around the pool's best point for a way down. `run` says what it found.

    It takes Newton's steps itself while they succeed, and follows kinks and noise to their end.

    Args:
        radius: How far, along the shape's axes, the search's last model held.
        is_last: Whether the search can refine no further, so that only a long step helps it.
    """

    def __init__(
        self, pool: Pool, shape: Shape, aim: Aim, *, radius: float = 0.0, is_last: bool = True
    ) -> None:
        self._pool, self._shape, self._aim, self._is_last = pool, shape, aim, is_last
        self._x, self._known = pool.best, pool.points
        held = 0.1 * radius * np.linalg.norm(shape.axes, axis=1)
        self._reach = held.clip(aim.reach, aim.longest_reach * (30 if aim.enough else 1))
        self._passes = self._doubts = 0  # Doubts are passes in which it did not look smooth.
        self._smoothing: Smoothing | None = None
        self._has_met_a_kink = False

    @property
    def x(self) -> Floats | None:
        """The best estimate so far, where noise makes that another than the lowest point."""
        return self._smoothing.x if self._smoothing else None

    @property
    def radius(self) -> float:
        return self._smoothing.radius if self._smoothing else float(self._reach.max())

    def run(self, *, on_a_kink: bool = False) -> Rounds[Finding]:
        """A search that only crawls `on_a_kink` leaves the way down to the check."""
        pool, start = self._pool, self._x
        if on_a_kink:
            found = yield from self._follow_kink()
            if isinstance(found, WayDown) or found.reason is not Reason.KINK:
                return found
        while self._passes < _MOST_PASSES:
            if finding := (yield from self._pass()):
                return finding
            self._passes, self._known = self._passes + 1, self._x[None]
            pool.keep(pool.is_among(self._known))
        if (np.abs(pool.best - start) > self._reach).any():
            return WayDown(pool.best, self._shape)
        return self._doubt(Reason.UNSETTLED, self._steps()[:1])

    def _steps(self) -> Floats:
        return principal_steps(self._x, self._shape, self._aim, self._reach)

    def _pass(self) -> Rounds[Finding | None]:
        """None if another is needed."""
        pool, aim, steps = self._pool, self._aim, self._steps()
        signal = 100.0 * (min(len(steps), MOST_PAIRED) + 2)
        cross = yield from measure_cross(pool, self._x, steps, aim, signal)
        if (failed := cross.is_held_by_failures()).any():
            if not self._is_last:
                return WayDown(pool.best, self._shape)
            return self._doubt(Reason.FAILS_BEYOND, cross.steps[failed])
        was_lengthened = aim.spans(cross.steps).sum() > 5 * aim.spans(steps).sum()
        if was_lengthened and not pool.noise and pool.values.any():
            matters = 30 * cross.floor / signal
            pool.noise = yield from measure_roughness(pool, self._x, 3 * steps, aim, matters)
            if pool.noise > matters:
                return (yield from self._meet_noise())
        if aim.spans(pool.best - self._x) > 0.1 and cross.rises.min() < -cross.floor:
            return WayDown(pool.best)
        if cross.level.all():
            return (yield from self._conclude(cross, Reason.MINIMUM, np.zeros(len(self._x))))
        model = LocalQuadratic(pool, cross, aim)
        fit = yield from complete(model, self._known, is_wary=cross.is_uneven(aim))
        is_all_long = aim.spans(cross.steps).min() > 10 * aim.spans(self._reach)
        if pool.noise and is_all_long and fit.bias > 0.05:  # The noise was not so faint after all.
            return (yield from self._smooth(cross.steps * math.sqrt(ROUGH_SIGNAL / signal)))
        if fit.order < KINKED or (fit.bias > 0.05 and self._passes > 4):
            return (yield from self._diagnose(steps, cross, fit))
        self._shape = model.shape(cross)
        return (yield from self._step(model, cross, fit))

    def _step(self, model: LocalQuadratic, cross: Cross, fit: Fit) -> Rounds[Finding | None]:
        pool, aim = self._pool, self._aim
        trial = yield from try_lowest_point(pool, model)
        if fit.error < TRUSTED and trial.is_inside and not cross.level.any():
            trial = yield from polish(pool, model, fit, trial)
        self._x, is_trusted = trial.x, fit.error < TRUSTED and trial.is_inside
        if is_trusted and model.is_negligible(trial.step, trial.share_left(fit)):
            is_biased = (fit.bias * model.spread() > 10 * aim.tolerances).any()
            if is_biased and fit.bias**2 * model.unit > aim.enough and self._shorten():
                return None
            if cross.is_uneven(aim) and (finding := (yield from self._follow_valley(cross))):
                return finding
            return (yield from self._succeed(model, cross, fit, trial))
        if trial.surprise < 0.15 and trial.is_inside and self._passes < 4:
            return None
        yield from search_line(pool, model, trial.step)
        if trial.surprise > 0.5 and (yield from crosses_a_kink(pool, model, trial.step, aim)):
            return (yield from self._follow_kink())
        self._x = pool.best
        if pool.value(cross.x) < 0.03 * aim.enough:
            return (yield from self._conclude(cross, Reason.LITTLE_LEFT, np.nan * self._x))
        moved = (np.abs(self._x - cross.x) > self._reach).any()
        may_refine = not self._is_last and not 0 < fit.bias < 1e-4  # Not on an exact quadratic.
        if pool.value(cross.x) > self._negligible(cross) and (moved or may_refine):
            return WayDown(self._x, self._shape)
        if fit.bias > 10 and self._shorten():  # The objective has detail far finer than the steps.
            return None
        if self._passes and model.leaves_a_limit and abs(model.lowest_curvature()) < 1e-3:
            return (yield from self._follow_valley_off_a_limit(model, cross))
        if is_trusted or self._passes or fit.order > FLAT:
            return (yield from self._judge_by_order(cross))
        return None

    def _judge_by_order(self, cross: Cross) -> Rounds[Finding | None]:
        """Nothing near is lower, but no quadratic fits. A kink just beside x looks so too."""
        probes = kink_probes(self._x, self._aim, 0, _BESIDE)
        if show_a_kink((yield from self._pool.rises(self._x, probes))):
            return (yield from self._follow_kink())
        if cross.level.any():
            lengths = np.linalg.norm(cross.steps[~cross.level], axis=0)
            return (yield from self._conclude(cross, Reason.MINIMUM, lengths))
        is_certain = cross.is_uneven(self._aim) and self._passes > 2
        if not (finding := (yield from self._follow_valley(cross, is_certain=is_certain))):
            self._shorten()
        return finding

    def _follow_valley(self, cross: Cross, *, is_certain: bool = False) -> Rounds[Finding | None]:
        """None if the flattest axis rises as a quadratic does, so that there is no need."""
        pool, aim, steps = self._pool, self._aim, self._steps()
        if cross.level.any():
            return None
        steps *= max(1.0, aim.spans(cross.steps).max() / aim.spans(steps).max())
        if is_certain or (yield from order_of_rise(pool, self._x, 3 * steps[0], aim)) > FLAT:
            found = yield from follow_valley(pool, self._x, steps, aim, self._negligible(cross))
            return (yield from self._unless_it_runs_off(found, cross))
        return None

    def _follow_valley_off_a_limit(self, model: LocalQuadratic, cross: Cross) -> Rounds[Finding]:
        """Near a limit the cross's axes cannot turn, so none of them runs along the valley."""
        aim, steps = self._aim, model.contour_axes()
        steps *= aim.spans(self._reach) / aim.spans(steps).max()
        return (yield from follow_valley(self._pool, self._x, steps, aim, self._negligible(cross)))

    def _negligible(self, cross: Cross) -> float:
        """A gain that is lost in the noise, or tiny and undone by a tenth of the tolerances."""
        bends = np.abs(cross.slopes_and_bends()[1])[~cross.level]
        lengths = np.abs(cross.steps / self._aim.tolerances).max(axis=1)[~cross.level]
        undone = min(0.01 * float((bends / lengths**2).max()), _ROUNDING * self._pool.gain)
        return max(10 * self._pool.floor, undone)

    def _succeed(
        self, model: LocalQuadratic, cross: Cross, fit: Fit, trial: Trial
    ) -> Rounds[Finding]:
        pool, aim, spread = self._pool, self._aim, model.spread()
        left = trial.share_left(fit) * math.hypot(*trial.step[model.curved]) + fit.bias
        blur = 3 * pool.floor / model.unit * spread
        accuracy = (2.5 / math.sqrt(len(trial.step)) + 0.5) * left * spread
        accuracy += blur + spread**2 / aim.sizes
        reason = Reason.MINIMUM
        if aim.enough and not aim.is_met_by(accuracy):
            reason = Reason.LITTLE_LEFT
        if pool.noise > 1e3 * pool.rounding and not aim.is_met_by(blur):
            reason = Reason.WITHIN_ROUGHNESS
        return (yield from self._conclude(cross, reason, accuracy))

    def _conclude(self, cross: Cross, reason: Reason, accuracy: Floats) -> Rounds[Finding]:
        accuracy = accuracy + EPSILON * np.abs(self._x)
        if not cross.level.any():
            return (yield from self._unless_it_runs_off(Verdict(reason, self._x, accuracy), cross))
        return (yield from follow_flats(self._pool, cross._replace(x=self._x), self._aim, accuracy))

    def _unless_it_runs_off(self, found: Finding, cross: Cross) -> Rounds[Finding]:
        """The tail of an exponential can pass for a weak minimum."""
        if isinstance(found, WayDown) or len(found.flat) or found.reason is Reason.WITHIN_ROUGHNESS:
            return found
        if (found.accuracy < _WIDE_OPEN * self._aim.sizes).all():
            return found
        steps = self._steps()
        if self._aim.enough and not (
            yield from is_lopsided(self._pool, found.x, steps[0], self._aim)
        ):
            return found
        cross = cross._replace(x=found.x, steps=steps, level=np.arange(len(steps)) == 0)
        flats = yield from follow_flats(self._pool, cross, self._aim, found.accuracy)
        if isinstance(flats, WayDown) or flats.reason is Reason.RUNS_OFF:
            return flats
        return flats if np.isinf(flats.accuracy).any() and not self._aim.enough else found

    def _diagnose(self, steps: Floats, cross: Cross, fit: Fit) -> Rounds[Finding | None]:
        """It is not smooth over these steps: it is noisy, or has finer detail, or a kink."""
        pool, matters = self._pool, 0.03 * fit.miss
        spans = self._aim.spans(cross.steps)
        is_long = (spans > _WIDE_OPEN) & (not self._has_met_a_kink)
        if pool.noise and self._passes and is_long.any() and self._is_rounding(spans):
            # Far along a level axis, terms cancel and the rounding grows.
            floor = max(cross.floor, np.abs(cross.rises[:, is_long]).min(axis=0).max())
            cross = cross._replace(level=cross.level | is_long, floor=floor)
            return (yield from self._conclude(cross, Reason.MINIMUM, np.zeros(len(self._x))))
        if pool.noise > 0.1 * matters:
            return (yield from self._smooth(cross.steps / 10))
        if not self._doubts:
            noise = yield from measure_roughness(pool, self._x, 30 * steps, self._aim, matters)
            if noise > matters:  # Less may be the rounding of the higher values out there.
                pool.noise = noise
                return (yield from self._meet_noise())
        self._doubts += 1
        if self._doubts == 1 and self._shorten():
            return None
        if KINKED <= fit.order <= FLAT and not cross.level.any():
            return (yield from self._judge_by_order(cross))
        return (yield from self._follow_kink())

    def _follow_kink(self) -> Rounds[Finding]:
        """A plateau's edge looks like a kink too, so each variable is then moved alone."""
        pool, aim = self._pool, self._aim
        if pool.is_warped:  # A root of a bowl is a cone, so only the search can tell.
            verdict = Verdict(Reason.MINIMUM, pool.best, aim.reach)
            return verdict if self._is_last else WayDown(pool.best, self._shape)
        self._shape, self._reach = Shape(np.diag(aim.reach)), aim.reach
        self._has_met_a_kink = True
        self._x = pool.best
        pool.noise = pool.noise or (yield from noise_beside(pool, self._steps(), aim))
        verdict = yield from follow_kink(pool, 3 * self._steps(), aim)
        self._x = verdict.x
        if verdict.reason is Reason.WITHIN_ROUGHNESS:  # There is a corner near. Averaging finds it.
            steps = self._steps() / 100
            cross = yield from measure_cross(pool, self._x, steps, aim, ROUGH_SIGNAL)
            self._smoothing = Smoothing(pool, cross.steps, aim)
            return (yield from self._smoothing.run())
        cross = yield from measure_cross(pool, self._x, self._steps(), aim, 300.0)
        if (np.abs(pool.best - self._x) > 30 * aim.reach).any():
            return WayDown(pool.best)
        if not cross.level.any():
            return verdict
        flats = yield from follow_flats(pool, cross, aim, verdict.accuracy)
        is_spare = isinstance(flats, Verdict) and flats.reason is Reason.NOT_UNIQUE
        return verdict if is_spare and verdict.reason is Reason.KINK else flats

    def _meet_noise(self) -> Rounds[Finding | None]:
        """Faint noise only needs longer steps in the next pass. The Hessian was fitted to it."""
        aim = self._aim
        reach = aim.sizes * np.median(self._reach / aim.sizes)
        steps = principal_steps(self._x, Shape(self._shape.axes), aim, reach)
        cross = yield from measure_cross(self._pool, self._x, steps, aim, ROUGH_SIGNAL)
        spans = aim.spans(cross.steps)[~cross.level]
        if self._is_rounding(spans) or (len(spans) and spans.max() < _FAINT_NOISE):
            self._shape = Shape(cross.steps.T)
            return None
        return (yield from self._smooth(cross.steps))

    def _is_rounding(self, spans: Floats) -> bool:
        """Whether the noise is only the last bits. `spans` are of axes that rise above it."""
        is_tiny = self._pool.noise < _ROUNDING * self._pool.gain
        shortest = spans.min() if len(spans) else 0.0 if is_tiny else 1.0
        return bool(shortest < (0.1 * _FAINT_NOISE if is_tiny else 1e-6))

    def _smooth(self, steps: Floats) -> Rounds[Finding]:
        """With faint noise, both sides of a kink can pass for a narrow bowl."""
        pool, aim = self._pool, self._aim
        self._smoothing = Smoothing(pool, steps, aim)
        found = yield from self._smoothing.run()
        if isinstance(found, WayDown) or not (found.accuracy < _WIDE_OPEN * aim.sizes).any():
            return found
        rises = yield from pool.rises(pool.best, kink_probes(pool.best, aim, pool.nfev))
        if not show_a_kink(rises, 10 * self._smoothing.noise):
            return found
        self._smoothing, pool.noise = None, 0.0
        return (yield from self._follow_kink())

    def _shorten(self) -> bool:
        """Shortens the next pass's steps, unless they are near the tolerances already."""
        if (self._reach < 10 * self._aim.tolerances).all():
            return False
        self._reach = np.maximum(self._reach / 20, 3 * self._aim.tolerances)
        return True

    def _doubt(self, reason: Reason, steps: Floats) -> Verdict:
        return Verdict.of_doubt(reason, self._pool.best, self._aim.moved_by(steps))
