"""What a way to find a minimum offers to the `Minimiser` that drives it."""

from typing import Protocol

from fedopt.solver.interface import Status
from fedopt.solver.parts.driver import Rounds
from fedopt.solver.parts.verdict import Verdict
from fedopt.support.arrays import Floats


class Method(Protocol):
    """It moves the free variables only. Every round holds the best point so far."""

    @property
    def iterations(self) -> int: ...

    @property
    def radius(self) -> float:
        """How far the next step can move any one variable."""

    @property
    def answer(self) -> Floats | None:
        """At the end, a point of the last round; None stands for the lowest."""

    @property
    def verdict(self) -> Verdict | None:
        """What the check of its end found, if there was one."""

    def rounds(self) -> Rounds[Status]: ...
