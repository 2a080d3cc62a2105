"""What a constrained search does before it says how it has ended."""

import numpy as np

from fedopt.solver.constrained.fit import Fit
from fedopt.solver.constrained.polish import Polish, WayDown
from fedopt.solver.constrained.prices import measure_prices
from fedopt.solver.constrained.survey import FINE, TRUSTED, Survey, survey
from fedopt.solver.interface import Status
from fedopt.solver.parts.driver import Rounds
from fedopt.solver.parts.verdict import Reason, Verdict
from fedopt.support.arrays import Floats, Indices

_NARROWINGS = 3
_MOST_CLIMBS = 3


def stencil_width(fit: Fit) -> float:
    """In the frame's steps."""
    return FINE * fit.span()


class Check:
    def __init__(self) -> None:
        self.prices: Floats | None = None
        self._count = 0
        self._climbs = 0  # Ways on from a feasible point that raised the cost.

    def run(self, fit: Fit, *, is_last: bool) -> Rounds[Verdict | WayDown | None]:
        """None if it cannot tell, and the search has finer steps left to take."""
        found = yield from self._survey(fit, stencil_width(fit))
        if found and len(found.unbent) and fit.widen_narrow_axes():
            found = yield from self._survey(fit, stencil_width(fit))
        is_far = fit.violation() > TRUSTED * stencil_width(fit)
        if found and found.is_smooth and (end := (yield from self._end_at_once(fit, found))):
            return end
        if found is None or not (found.is_sound or is_far):
            is_last |= found is not None and found.is_rough
            other = (yield from self._narrower(fit, found)) if is_last else None
            if not isinstance(other, Survey):
                return other
            found = other
        if fit.is_singular or len(found.models) < len(fit.models):  # A constraint woke since.
            return None
        end = yield from self._judge(fit, found)
        is_doubt = isinstance(end, Verdict) and end.status is not Status.CONVERGED
        is_sure = is_last or is_far or self._climbs > _MOST_CLIMBS
        return None if is_doubt and not is_sure else end

    def _end_at_once(self, fit: Fit, found: Survey) -> Rounds[Verdict | WayDown | None]:
        """By `ftol`; or where costs repeat, not for want of digits, but as the face is level."""
        if not (found.repeats or fit.enough()):
            return None
        polish = Polish(fit, found)
        if found.repeats:
            if way := (yield from polish.look_far()):
                return way
            if len(polish.flat) and polish.is_feasible(tightly=True) and polish.is_stationary():
                return (yield from self._success(fit, found, polish, Reason.NOT_UNIQUE))
        elif polish.has_little_left():
            yield from polish.restore()
            if polish.is_feasible():
                return (yield from self._success(fit, found, polish, Reason.LITTLE_LEFT))
        return None

    def _judge(self, fit: Fit, found: Survey) -> Rounds[Verdict | WayDown]:
        polish = Polish(fit, found)
        if way := (yield from polish.descend()):
            costs = fit.readout.at(np.array([polish.x, way.point]))[0]
            self._climbs += bool(polish.is_feasible() and costs[1] > costs[0])
            if self._climbs > _MOST_CLIMBS and polish.is_feasible():
                return Verdict.of_doubt(Reason.CUSP, polish.x, np.arange(0))
            return way
        if not polish.is_feasible():
            reason = Reason.UNMET if polish.could_be_feasible() else Reason.INFEASIBLE
            return Verdict.of_doubt(reason, polish.x, np.arange(0))
        if way := (yield from polish.look_far()):
            return way
        if not (found.is_sound and polish.is_stationary()):
            reason = (
                Reason.NO_SLOPE if found.lacks_slope and not found.is_rough else Reason.NOT_SMOOTH
            )
            return Verdict.of_doubt(reason, polish.x, _moved_by(fit, found.axes))
        reason = Reason.NOT_UNIQUE if len(polish.flat) else Reason.MINIMUM
        return (yield from self._success(fit, found, polish, reason))

    def _success(self, fit: Fit, found: Survey, polish: Polish, reason: Reason) -> Rounds[Verdict]:
        if (yield from polish.has_run_off()):
            return Verdict.of_doubt(Reason.RUNS_OFF, polish.x, _moved_by(fit, polish.flat))
        self.prices = yield from measure_prices(fit, polish.problem, polish.x, found.width)
        return Verdict(reason, polish.x, polish.accuracy(), _moved_by(fit, polish.flat))

    def _survey(self, fit: Fit, width: float) -> Rounds[Survey | None]:
        """Points may fail just outside a constraint, so a second try leans inward."""
        for tilt in (0.0, 0.1, 0.2):
            self._count += 1
            shrink = 1 - 0.1 * (0.618 * self._count % 1)  # No point is asked for twice.
            found = yield from survey(fit, width, shrink, tilt=tilt)
            if found or fit.is_singular:
                break
        return found

    def _narrower(self, fit: Fit, first: Survey | None) -> Rounds[Survey | Verdict | None]:
        """Narrows the stencil while its error falls as a smooth function's does."""
        found, width = first, stencil_width(fit)
        for _ in range(0 if first and first.repeats else _NARROWINGS):
            width /= 10
            before, found = found, (yield from self._survey(fit, width))
            if found and before and found.error > max(before.error / 30, before.rounding):
                break
            # At a kink the curvature grows as the stencil narrows, and its rounding with it.
            if found and found.is_sound and found.rounding < 4 * (before or found).rounding:
                return found
        found = first or found
        if found is None:
            failed = Verdict.of_doubt(Reason.FAILS_BEYOND, fit.centre, np.arange(len(fit.centre)))
            return None if fit.is_singular else failed
        return found


def _moved_by(fit: Fit, axes: Floats) -> Indices:
    """The variables that take a real part in some row; all of them, if there is none."""
    shares = np.abs(axes.dot(fit.frame.axes.T)) / fit.sizes()
    moved = (shares > 0.02 * shares.max(axis=1, keepdims=True)).any(axis=0)
    return np.flatnonzero(moved | (not len(axes)))
