"""When a search leaves the rest to the check, whose few exact steps replace many values of ρ."""

from typing import NamedTuple

from fedopt.solver.check.aim import aim_at
from fedopt.solver.check.curvature import MOST_PAIRED
from fedopt.solver.options import Options
from fedopt.support.arrays import Floats

_FIRST_REACHES = 20.0
_FTOL_SHARE = 0.3
_VANISHED = 1e-40  # A share of the gain that is left only in the tail of an exponential.
# Each check that finds a way down makes the next wait for steps this much shorter.
_LATER = 300.0


class Handover(NamedTuple):
    options: Options
    haste: float = 1.0  # 0 leaves it to the final ρ.

    def later(self) -> "Handover":
        return self._replace(haste=self.haste / _LATER)

    def is_near(self, steps: Floats, x: Floats) -> bool:
        """With many variables the check learns too little of the Hessian to take steps."""
        reaches = _FIRST_REACHES if len(x) <= MOST_PAIRED else 0.01
        return bool((steps <= self.haste * reaches * aim_at(self.options, x).reach).all())

    def is_little(self, left: float, gain: float) -> bool:
        return left < self.haste * _FTOL_SHARE * max(self.options.ftol, _VANISHED) * gain
