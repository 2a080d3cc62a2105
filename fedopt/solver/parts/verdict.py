"""How a search for a minimum ended, in words."""

from enum import Enum
from typing import NamedTuple

import numpy as np

from fedopt.solver.interface import Status
from fedopt.support.arrays import Floats, Indices

_MOST_NAMED = 6


class Reason(Enum):
    """A status and a message, in which {} stands for the variables at fault."""

    MINIMUM = (
        Status.CONVERGED,
        "Converged: a check around x found no way down.",
    )
    LITTLE_LEFT = Status.CONVERGED, "Converged: what is left to gain is below ftol of the gain."
    WITHIN_ROUGHNESS = (
        Status.CONVERGED,
        "Converged to within the noise: the objective is rough or has few digits, and what is left "
        "to gain is below that roughness. A more precise objective would give a more accurate x.",
    )
    AT_A_KINK = (
        Status.CONVERGED,
        "Converged at a kink: the objective is not smooth at x, but its slopes there balance.",
    )
    NOT_UNIQUE = (
        Status.CONVERGED,
        "Converged, but the minimum is not unique: the objective is flat in a direction that moves "
        "{}. Check that it depends on each, and fix any that is redundant.",
    )
    RUNS_OFF = (
        Status.STALLED,
        "Stalled: the objective levels out as {} runs off, so x is on a plateau, or there is no "
        "minimum. Start where the objective responds to it, or give bounds that keep it there.",
    )
    KINK = (
        Status.STALLED,
        "Stalled: x may not be a minimum. The objective has a kink or a jump in {}, and a way "
        "down may run along it. Smooth it, or state a penalty as a constraint.",
    )
    TOO_ROUGH = (
        Status.STALLED,
        "Stalled: x may not be a minimum. The objective is so rough that no rise stands out from "
        "its noise along {}. Compute it more precisely, or start nearer.",
    )
    FAILS_BEYOND = (
        Status.STALLED,
        "Stalled: the way down leads to where the objective fails, along {}. Give bounds.",
    )
    UNSETTLED = (
        Status.STALLED,
        "Stalled: x may not be a minimum. The curvature along {} changes with the step, as in a "
        "narrow curved valley. Give scale, or choose variables that depend less on each other.",
    )
    NOT_SMOOTH = (
        Status.STALLED,
        "Stalled: x is feasible, but may not be a minimum. The cost or a constraint has noise or a "
        "kink that hides the way along {}. Compute it more precisely, or smooth it.",
    )
    NO_SLOPE = (
        Status.STALLED,
        "Stalled: x is feasible, but may not be a minimum. A constraint that binds has no slope "
        "there, like g(x)**2 = 0 or max(0, g(x)) <= 0. State g(x) itself.",
    )
    CUSP = (
        Status.STALLED,
        "Stalled: x is feasible, but may not be a minimum. Constraints that bind there only touch "
        "each other, so no prices balance the cost. Give one of them a little room.",
    )
    UNMET = (
        Status.STALLED,
        "Stalled: x all but satisfies the constraints, and no step brings it nearer. Compute them "
        "more precisely, or give an equality a little room.",
    )
    INFEASIBLE = (
        Status.INFEASIBLE,
        "Infeasible: no point that was found satisfies the constraints, and x breaks them least. "
        "Loosen one, or start from a point that is known to satisfy them.",
    )


class Verdict(NamedTuple):
    """`accuracy` estimates each variable's error in `x`. `variables` are those to name."""

    reason: Reason
    x: Floats
    accuracy: Floats
    variables: Indices = np.zeros(0, dtype=np.intp)
    flat: Floats = np.zeros((0, 0))  # Rows: directions in which the objective is level.

    @classmethod
    def of_doubt(cls, reason: Reason, x: Floats, variables: Indices) -> "Verdict":
        return cls(reason, x, np.full(len(x), np.nan), variables)

    @property
    def status(self) -> Status:
        status: Status = self.reason.value[0]
        return status

    def message(self, numbers: Indices) -> str:
        """`numbers` are the variables' places among all, the fixed ones included."""
        return str(self.reason.value[1]).format(listed(numbers[self.variables]))


def listed(numbers: Indices) -> str:
    """As x[0], x[1] and so on, which a study replaces by its own names."""
    names = [f"x[{number}]" for number in numbers]
    if len(names) > _MOST_NAMED:
        names[_MOST_NAMED - 1 :] = [f"{len(names) - _MOST_NAMED + 1} more"]
    return " and ".join(filter(None, (", ".join(names[:-1]), *names[-1:])))
