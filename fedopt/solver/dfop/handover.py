"""When a search leaves the rest to the check, whose few exact steps replace many values of ρ."""

from typing import NamedTuple

from fedopt.solver.check.aim import aim_at
from fedopt.solver.check.curvature import MOST_PAIRED
from fedopt.solver.options import Options
from fedopt.support.arrays import Floats

# The search's steps, in the check's own. They may be longer once little of the gain is left, since
# x is then unlikely to have far to go. With many variables the check cannot take steps.
_NEAR, _NEAR_THE_END, _NEAR_FOR_MANY = 5.0, 600.0, 0.01
_THE_END = 1e-7
_FTOL_SHARE = 0.3
_VANISHED = 1e-40  # A share of the gain that is left only in the tail of an exponential.
# Each check that finds a way down makes the next wait for steps this much shorter.
_LATER = 300.0


class Handover(NamedTuple):
    """`left` is the search's guess at what is left to gain, as a share of what it has gained."""

    options: Options
    haste: float = 1.0  # 0 leaves it to the final ρ.

    def later(self) -> "Handover":
        return self._replace(haste=self.haste / _LATER)

    def is_near(self, steps: Floats, x: Floats, left: float) -> bool:
        near = _NEAR_THE_END if left < _THE_END and self.haste == 1 else _NEAR
        near = near if len(x) <= MOST_PAIRED else _NEAR_FOR_MANY
        return bool((steps <= self.haste * near * aim_at(self.options, x).reach).all())

    def last_steps(self, x: Floats) -> Floats:
        """The final ρ. A search that ended short of the check's aim would only be sent back."""
        options = self.options
        return options.tolerances(x) if options.plain else aim_at(options, x).tolerances

    def is_little(self, left: float) -> bool:
        return left < self.haste * _FTOL_SHARE * max(self.options.ftol, _VANISHED)
