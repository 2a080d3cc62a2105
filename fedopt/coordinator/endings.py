"""The ways in which a run ends before its solver does."""

from fedopt.errors import RefusalError
from fedopt.privacy.ring import LARGEST_VALUE
from fedopt.protocol.messages import REASONS, Reason
from fedopt.solver.interface import Status
from fedopt.support.text import printable

OUT_OF_RANGE = (
    f"A value fell below -{LARGEST_VALUE:g}, out of the range that answers can carry. The sum may "
    "be unbounded below: add bounds, or scale the objectives down."
)
OWN_CONSTRAINT_BROKEN = (
    "The solver converged, but a party finds that x breaks one of its own constraints. Its log "
    "says which, and by how much. Lower rhoend, or have it compute that constraint more precisely."
)

# For a deployment. The results' own messages serve a simulation too, which has no such flags.
HOW_TO_GO_ON: dict[int, str] = {
    Status.BUDGET_SPENT: (
        "If the parties allow more, go on from this x with `fedopt coordinator --from-best`, and "
        "`fedopt party --new-run` at each."
    ),
    Status.NO_FINITE_VALUE: (
        "If an objective failed because something that it needs was down, mend that, and give "
        "--new-run to the coordinator and to each party. No failure is reused."
    ),
}


class EarlyEndError(Exception):
    """The run ends cleanly, with the best point so far."""

    def __init__(self, status: Status, message: str) -> None:
        super().__init__(message)
        self.status = status


class PartyDeclinedError(RefusalError):
    """The run stops without a result, and can be resumed."""

    def __init__(self, party: str, message: str) -> None:
        super().__init__(message)
        self.party = party


def after_decline(name: str, reason: Reason, where: str) -> Exception:
    because = f"{name} declined: {REASONS[reason]}"
    if reason in (Reason.BUDGET, Reason.POINT_LIMIT):
        return EarlyEndError(Status.BUDGET_SPENT, f"{because}. x is the best point so far.")
    detail = f" ({printable(where, 500)})" if reason == Reason.STUDY_DIFFERS else ""
    advice = "Once that is mended, run the same command again"
    if reason not in (Reason.STUDY_DIFFERS, Reason.STORAGE):
        advice += ", with --from-best if that changes the study, or a party's objective or noise"
    return PartyDeclinedError(name, f"{because}{detail}. {advice}.")
