"""What a party's earlier runs still count for, now that its files may have changed."""

import logging

import numpy as np

from fedopt.errors import ObjectiveError, SetupError, StateError
from fedopt.objectives.identity import is_same_value
from fedopt.party.context import PartyContext
from fedopt.party.ledger import RHO
from fedopt.party.ledger_format import Evaluation, Run
from fedopt.party.outcomes import Outcomes, Parts
from fedopt.protocol.offers import make_offer, read_offers
from fedopt.protocol.rows import from_bytes
from fedopt.study.changes import START_AGAIN, fingerprint_without_limits
from fedopt.study.terms import Study
from fedopt.support.arrays import Floats

log = logging.getLogger("fedopt.party")


def settle_last_run(context: PartyContext, new_run: bool) -> Run | None:
    """The last run, if it has ended and this command would only repeat it."""
    runs = context.ledger.runs()
    if not runs or runs[-1].abandoned:
        return None
    last = runs[-1]
    _recognise_objective(context, runs)
    change = changed(context, last)
    if last.status is not None:
        is_same = not change and last.fingerprint == context.study.fingerprint
        return last if is_same and not new_run else None
    if change and last.rounds and not new_run:
        raise StateError(
            f"{change} has changed since this party's unfinished run began. Undo the change to "
            f"resume. {START_AGAIN}"
        )
    if change:
        context.ledger.abandon(last)
    return None


def changed(context: PartyContext, run: Run) -> str:
    """What has changed so that the run cannot go on; empty if nothing. Its limits may move."""
    if not _is_same_study(context.study, run):
        return "the study"
    if not all(_likeness(context, run)):
        return "the objective"
    if run.disagreement is not None and run.disagreement != float(context.party.disagreement or 0):
        return "the disagreement cost"
    offer = read_offers(run.offer, 1)[0]
    if make_offer(offer.nonce, context.party.privacy, run.allowance or 1.0) != offer:
        return "the privacy mechanism"
    return ""


def _is_same_study(study: Study, run: Run) -> bool:
    if run.fingerprint == study.fingerprint:
        return True
    basis = fingerprint_without_limits(study)
    # Release 1 kept no basis. If the study has limits, the coordinator will know what changed.
    return basis != study.fingerprint if run.basis is None else basis == run.basis


def _likeness(context: PartyContext, run: Run) -> tuple[bool, bool]:
    """Whether the objective has the run's fingerprint, and whether it has the run's source."""
    has_source = run.source in (None, context.source_fingerprint)
    return run.objective == context.objective_fingerprint, has_source


def _recognise_objective(context: PartyContext, runs: list[Run]) -> None:
    """If only its arrays or only its neighbours differ, its values decide.

    Arrays that are computed on import differ in their last bits on another machine.
    """
    alike = [r for r in runs if (r.objective, r.source) == (runs[-1].objective, runs[-1].source)]
    witness = next((run for run in reversed(alike) if run.evaluations), runs[-1])
    if sum(_likeness(context, witness)) == 1 and _confirms(context, witness, 3):
        log.info("The objective's fingerprint has changed, but its values have not.")
        for run in alike:  # All, since unfinished ones count together against the study's limit.
            context.ledger.amend(
                run, objective=context.objective_fingerprint, source=context.source_fingerprint
            )


class EarlierValues:
    """Those of the last run with this objective. Its fingerprint does not cover all its data."""

    def __init__(self, context: PartyContext, run: Run) -> None:
        self._context = context
        same = [each for each in context.ledger.runs() if each.objective == run.objective]
        before = [each for each in same if each.id < run.id and each.evaluations]
        self.run = before[-1] if before and run.objective and run.unit != RHO else None
        self._is_confirmed = False

    def at(self, rows: list[bytes]) -> dict[bytes, Evaluation]:
        """The values that did not fail, once a fresh evaluation has confirmed one."""
        if self.run is None:
            return {}
        stored = {row: self._context.ledger.look_up(self.run, row)[0] for row in rows}
        found = {row: each for row, each in stored.items() if each and _is_sound(each.value)}
        if not self._is_confirmed:
            if len(found) < 2:  # The check would cost as much as it saves.
                return {}
            if not _confirms(self._context, self.run, 1):
                log.info("The objective gives other values than in its last run: none is reused.")
                self.run = None
                return {}
            self._is_confirmed = True
        return found


def _confirms(context: PartyContext, run: Run, count: int) -> bool:
    """Whether the objective still gives the values of that many of the run's points."""
    samples = context.ledger.sample_points(run)
    if not samples or len(samples[0][0]) != 8 * len(context.study.used_by(context.party.name)):
        return False
    read = Outcomes(context, run, has_gaussian=False).read
    size = max(float(abs(_numbers(value)[0])) for _, value in samples)
    try:
        return all(
            is_same_value(_numbers(value), _numbers(read(row, returned)), size)
            for row, value in samples[:count]
            for _, returned in context.evaluate([from_bytes(row)])
        )
    except (ObjectiveError, SetupError):
        return False


def _is_sound(value: float | bytes) -> bool:
    return bool(np.isfinite(_numbers(value)[0]))


def _numbers(value: float | bytes) -> Floats:
    if not isinstance(value, bytes):
        return np.array([value])
    parts = Parts.unpack(value)
    return np.array([parts.cost, *parts.counts, parts.names, *parts.shares, *parts.own])
