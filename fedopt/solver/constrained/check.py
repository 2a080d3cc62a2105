"""What a constrained search does before it says how it has ended."""

import numpy as np

from fedopt.solver.constrained.fit import Fit
from fedopt.solver.constrained.polish import Polish, WayDown
from fedopt.solver.constrained.prices import measure_prices
from fedopt.solver.constrained.survey import FINE, TRUSTED, Survey, survey
from fedopt.solver.parts.driver import Rounds
from fedopt.solver.parts.verdict import Reason, Verdict
from fedopt.support.arrays import Floats, Indices

# The widest stencil, as a share of the variables' sizes.
_WIDEST = 0.25
_NARROWINGS = 3


class Check:
    def __init__(self) -> None:
        self.prices: Floats | None = None
        self._share = FINE
        self._count = 0

    @property
    def is_rough(self) -> bool:
        return self._share > FINE

    def width(self, fit: Fit) -> float:
        """Of the stencil, in the frame's steps."""
        return self._share * fit.span()

    def run(self, fit: Fit, *, is_last: bool) -> Rounds[Verdict | WayDown | None]:
        """None if it cannot tell, and the search has finer steps left to take."""
        found = yield from self._survey(fit, self.width(fit))
        is_far = fit.violation() > TRUSTED * self.width(fit)
        if found is None or not (found.is_sound or is_far):
            if not is_last:
                return None
            other = yield from self._at_other_widths(fit, found)
            if not isinstance(other, Survey):
                return other
            found = other
        polish = Polish(fit, found)
        if found.is_sound and polish.has_little_left():
            yield from polish.restore()
            if polish.is_feasible():
                return (yield from self._success(fit, found, polish, Reason.LITTLE_LEFT))
        if len(found.models) < len(fit.models):  # A constraint woke.
            return None
        if way := (yield from polish.descend()):
            return way
        if not polish.is_feasible():
            if not (is_last or is_far):
                return None
            reason = Reason.UNMET if polish.could_be_feasible() else Reason.INFEASIBLE
            return Verdict.of_doubt(reason, polish.x, np.arange(0))
        if way := (yield from polish.look_far()):
            return way
        if not (found._replace(repeats=False).is_sound and polish.is_stationary()):
            doubt = Verdict.of_doubt(Reason.NOT_SMOOTH, polish.x, _moved_by(fit, found.axes))
            return doubt if is_last else None
        reason = Reason.WITHIN_ROUGHNESS if self.is_rough else Reason.MINIMUM
        reason = Reason.NOT_UNIQUE if len(polish.flat) else reason
        return (yield from self._success(fit, found, polish, reason))

    def _success(self, fit: Fit, found: Survey, polish: Polish, reason: Reason) -> Rounds[Verdict]:
        self.prices = yield from measure_prices(fit, polish.problem, polish.x, found.width)
        return Verdict(reason, polish.x, polish.accuracy(), _moved_by(fit, polish.flat))

    def _survey(self, fit: Fit, width: float) -> Rounds[Survey | None]:
        """Points may fail just outside a constraint, so a second try leans inward."""
        for tilt in (0.0, 0.1, 0.2):
            self._count += 1
            shrink = 1 - 0.1 * (0.618 * self._count % 1)  # No point is asked for twice.
            found = yield from survey(fit, width, shrink, is_rough=self.is_rough, tilt=tilt)
            if found or fit.is_singular:
                break
        return found

    def _at_other_widths(
        self, fit: Fit, first: Survey | None
    ) -> Rounds[Survey | WayDown | Verdict | None]:
        """Narrower while the error falls as a smooth function's does; then wider, above noise."""
        found, width = first, self.width(fit)
        for _ in range(0 if self.is_rough or (first and first.repeats) else _NARROWINGS):
            width /= 10
            before, found = found, (yield from self._survey(fit, width))
            if found and found.is_sound:
                return found
            if found and before and found.error > before.error / 30:
                break
        found = first or found
        if found is None:
            failed = Verdict.of_doubt(Reason.FAILS_BEYOND, fit.centre, np.arange(len(fit.centre)))
            return None if fit.is_singular else failed
        noise = found.error + found.rounding
        while not found.is_sound and 4 * self._share <= _WIDEST:
            self._share *= 4
            if wider := (yield from self._survey(fit, self.width(fit))):
                found, rises = wider, fit.rises(fit.readout.at(wider.points))
                rises[~fit.space.holds(wider.points)] = np.inf
                if not wider.is_sound and rises.min() < -10 * noise:
                    return WayDown(wider.points[rises.argmin()], wider.models)
        is_stale = len(found.models) < len(fit.models)
        return None if is_stale or fit.is_singular else found


def _moved_by(fit: Fit, axes: Floats) -> Indices:
    """The variables that take a real part in some row; all of them, if there is none."""
    shares = np.abs(axes.dot(fit.frame.axes.T)) / fit.sizes()
    moved = (shares > 0.02 * shares.max(axis=1, keepdims=True)).any(axis=0)
    return np.flatnonzero(moved | (not len(axes)))
