"""How many points full rounds ask for. Parties hold a coordinator to these, so no SciPy here."""

from fedopt.solver.options import EVALUATIONS_PER_VARIABLE

FULL = "full"
STENCILS = 100
_BESIDE_THE_STENCIL = 30  # Steps, the points that measure the noise, and those that link rounds.


def points_in_a_round(variables: int, pairs: int | None = None) -> int:
    """The most, for a stencil that is not split. One for standard errors has twice as many."""
    pairs = variables * (variables - 1) // 2 if pairs is None else pairs
    return 2 * variables + pairs + _BESIDE_THE_STENCIL


def default_maxfev_in_full_rounds(variables: int, pairs: int | None = None) -> int:
    return max(EVALUATIONS_PER_VARIABLE * variables, STENCILS * points_in_a_round(variables, pairs))
