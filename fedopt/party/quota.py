"""How many points and rounds a party gives: what the study can need, within its own policy."""

import math
from collections.abc import Sequence

from fedopt.games.cooperation import BARGAINING_STAGES
from fedopt.party.consent import DeclinedError
from fedopt.party.context import PartyContext
from fedopt.party.ledger_format import Run
from fedopt.protocol.messages import Reason
from fedopt.solver.full.counts import FULL, default_maxfev_in_full_rounds
from fedopt.solver.options import default_maxfev
from fedopt.study.model import limits
from fedopt.study.terms import Kind, Study

# Nearly every round brings a new point. These cover the rest, such as rounds that are asked again.
_SPARE_ROUNDS = 1000


def most_points(study: Study) -> float:
    """Twice what the study's solver can ask for, since one that resumes may have to start over."""
    if study.kind == Kind.GAME and study.method is not None:  # Such a method has no maxfev.
        return math.inf
    size, options = len(study.variables), study.options
    maxfev = options.get("maxfev") or default_maxfev(size, options.get("npt"))
    if "maxfev" not in options and (options.get("batch") == FULL or study.uses):
        maxfev = default_maxfev_in_full_rounds(size)
    if limits.uses_planes(study):  # Under Gaussian noise it gets the default.
        maxfev = max(maxfev, limits.maxfev_for_planes(study))
    # A bargain tries the logarithms before and after each softened stage.
    solves = 2 * BARGAINING_STAGES - 1 if study.kind == Kind.BARGAIN else len(study.weights) or 1
    # Doubled, this covers the most: eight rounds along the axes, and ten passes for the Hessian.
    for_errors = 24 * size + 5 * size * (size + 1) + 1 if study.standard_errors else 0
    return 2.0 * (solves * maxfev + for_errors)


class Quota:
    """The `unfinished` runs of the same study count too, or a new nonce would renew the limit."""

    def __init__(self, context: PartyContext, run: Run, unfinished: Sequence[Run]) -> None:
        self._ledger, self._run = context.ledger, run
        policy = context.party.policy
        self._max_points = (policy and policy.max_points) or math.inf
        self._most = most_points(context.study)
        self._earlier_points = sum(other.evaluations for other in unfinished)
        self._earlier_rounds = sum(other.rounds for other in unfinished)

    @property
    def distinct_points_left(self) -> float:
        return max(self._max_points - self._ledger.distinct_points, 0)

    def check_points(self, evaluations: int, novel: int) -> None:
        if novel > self.distinct_points_left:
            advice = f"Its policy has max_points = {self._max_points}."
            raise DeclinedError(Reason.POINT_LIMIT, advice)
        if self._earlier_points + self._run.evaluations + evaluations > self._most:
            raise _beyond_the_study(f"{self._most:.0f} points")

    @property
    def rounds(self) -> int:
        return self._earlier_rounds + self._run.rounds

    def check_round(self) -> None:
        if self.rounds >= self._most + _SPARE_ROUNDS:
            raise _beyond_the_study(f"{self._most + _SPARE_ROUNDS:.0f} rounds")


def _beyond_the_study(limit: str) -> DeclinedError:
    return DeclinedError(
        Reason.POINT_LIMIT,
        f"The coordinator asks for more than the {limit} that the study's maxfev allows. "
        "Ask it why. If it had to start over several times, join again with --new-run.",
    )
