"""A solution concept that a user wrote, as a `Solver`."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

from fedopt.errors import SetupError
from fedopt.solver.interface import Solver
from fedopt.support.arrays import Floats

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult


class OwnMethod(Solver):
    """The user's object has `done`, `ask`, `tell` and `result`, and may have `radius`."""

    def __init__(self, method: Any) -> None:
        for part in ("done", "ask", "tell", "result"):
            if not hasattr(method, part):
                raise SetupError(f"method has no {part!r}. It needs done, ask, tell and result.")
        self._method = method

    @property
    def done(self) -> bool:
        return bool(self._method.done)

    @property
    def radius(self) -> float:
        radius = getattr(self._method, "radius", None)
        return math.nan if radius is None else float(radius)

    def ask(self) -> Floats:
        points: Floats = self._method.ask()
        return points

    def tell(self, values: Any) -> None:
        self._method.tell(values)

    def result(self) -> OptimizeResult:
        return self._method.result()
