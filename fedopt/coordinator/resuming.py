"""Brings a solver back to where the journal ends."""

import contextlib
import logging
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from fedopt.coordinator.history import History
from fedopt.coordinator.journal import Journal, Restart, StoredRound
from fedopt.coordinator.measures import Measures
from fedopt.coordinator.release_1 import inferred_progress
from fedopt.coordinator.solvers import make_solver
from fedopt.errors import SetupError
from fedopt.protocol.extras import TAG_BYTES
from fedopt.protocol.offers import Noise, Offer
from fedopt.protocol.rows import as_points, as_rows, from_bytes, rebuild, split
from fedopt.protocol.stencils import stencil_rows
from fedopt.solver.interface import Solver, Status
from fedopt.study.changes import extended_limits
from fedopt.study.terms import Kind, Study
from fedopt.support.arrays import Floats
from fedopt.support.limits import MAX_POINTS_PER_ROUND

log = logging.getLogger("fedopt.coordinator")

# Of a record-level budget: what a round is taken to have spent if nothing says.
_USUAL_SHARE = 0.04

_LISTS = ("table", "runs_off", "undetermined")  # A result's other lists are arrays.


def asked_rows(solver: Solver, study: Study) -> list[bytes]:
    size = len(study.variables)
    points = np.asarray(solver.ask(), dtype=float)
    if points.ndim != 2 or points.shape[1] != size or not 0 < len(points) <= MAX_POINTS_PER_ROUND:
        raise SetupError(
            f"ask() must give 1 to {MAX_POINTS_PER_ROUND} rows of {size} numbers, not shape "
            f"{points.shape}."
        )
    return as_rows(points + 0.0)  # Adding 0 makes -0 and 0 one point.


def stored_rounds(
    journal: Journal, study: Study
) -> Iterator[tuple[StoredRound, list[bytes], Floats]]:
    """Each round, with its points and its table."""
    rows: list[bytes] = []
    size = len(study.variables)
    for stored in journal.rounds():
        if stored.kept:
            rows = rebuild(stored.kept, stored.fresh, rows, 8 * size)
        else:
            rows = stencil_rows(stored.fresh, size, range(size))
        table = from_bytes(stored.told)
        if study.kind == Kind.GAME or len(table) > len(rows):
            table = table.reshape(-1, len(rows))
        yield stored, rows, table


def replay(
    journal: Journal, study: Study, offers: Sequence[Offer], history: History, measures: Measures
) -> Solver:
    """A solver that has been told the journal's rounds.

    Another release or another processor may ask for other points. The search then starts afresh
    from the best point so far, with what is left of its limits.
    """
    facts, restart = journal.facts, journal.facts.restart
    is_noisy = any(offer.noise == Noise.GAUSSIAN for offer in offers)
    solver = make_solver(study, offers, restart, measures)
    shares: list[float] = []
    missed: list[int] = []
    for stored, rows, table in stored_rounds(journal, study):
        history.add(rows, table, stored)
        told = measures.accept(rows, table, tuple(split(stored.tags, TAG_BYTES)))
        skipped = [(0, restart["after"]), *restart.get("dropped", [])]
        if any(first <= stored.number <= last for first, last in skipped):
            continue
        if missed or solver.done or not _is_asked(asked_rows(solver, study), rows, is_noisy):
            missed.append(stored.number)
        else:
            shares.append(solver.share)
            solver.tell(told)
    if facts.progress is None:
        facts.progress = inferred_progress(journal, study, stored_rounds(journal, study))
        facts.progress["share"] = is_noisy * (sum(shares) + _USUAL_SHARE * len(missed))
        facts.progress["posed"] = is_noisy * _USUAL_SHARE
    extended = extended_limits(study, facts.terms)
    if study.weights and extended - {"maxfev"}:  # Stages that had converged must go on too.
        front = [(x, False) for x, _ in facts.progress["front"]]
        facts.progress = {**facts.progress, "front": front}
    elif not missed:
        return solver
    elif extended and _may_drop(study, len(missed), len(shares)) and not is_noisy:
        dropped = [*restart.get("dropped", []), (missed[0], missed[-1])]
        facts.restart = {**restart, "dropped": dropped}
        return solver
    if not extended:
        log.warning(
            "This solver takes other steps than the journal's, so it restarts at the best x."
        )
    share = facts.progress["share"] + facts.progress["posed"]
    facts.progress = {**facts.progress, "share": share, "posed": 0.0}
    facts.restart = Restart(after=journal.last_round(), x=facts.best, progress=facts.progress)
    return make_solver(study, offers, facts.restart, measures)


def _is_asked(asked: list[bytes], stored: list[bytes], is_noisy: bool) -> bool:
    """Under record-level noise no point is asked for twice, so its last bits do not matter."""
    if not is_noisy or len(asked) != len(stored):
        return asked == stored
    points = as_points(stored)
    return bool((np.abs(as_points(asked) - points) <= 1e-6 * np.ptp(points, axis=0)).all())


def _may_drop(study: Study, missed: int, told: int) -> bool:
    """If only the last rounds differ under the new limits, the solver's model is worth more."""
    return study.kind in (Kind.SUM, Kind.GAME) and missed <= 1 + told // 3


def stored_result(journal: Journal) -> OptimizeResult | None:
    """The result of a run that has ended for good."""
    stored = journal.facts.result
    if stored is None or stored["status"] == Status.DEADLINE:
        return None
    arrays = {name: _restored(value) for name, value in stored.items() if name not in _LISTS}
    return OptimizeResult(stored | arrays)


def _restored(value: Any) -> Any:
    with contextlib.suppress(ValueError):
        return np.array(value) if isinstance(value, list) else value
    return value
