"""Brings a solver back to where the journal ends."""

import contextlib
import logging
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from fedopt.coordinator.history import History
from fedopt.coordinator.journal import Journal, Restart, StoredRound, no_progress
from fedopt.coordinator.measures import Measures
from fedopt.coordinator.release_1 import inferred_progress
from fedopt.coordinator.solvers import make_solver
from fedopt.errors import SetupError
from fedopt.protocol.extras import TAG_BYTES
from fedopt.protocol.offers import Noise, Offer, any_with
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


def worked_point(journal: Journal, study: Study) -> Floats | None:
    """One at which the journal shows that every function has had a value."""
    if journal.facts.terms.get("variables") == [*study.variable_names]:
        for _, rows, table in stored_rounds(journal, study):
            for at in np.flatnonzero(np.isfinite(np.atleast_2d(table)).all(axis=0)):
                return from_bytes(rows[at])
    return None


class _Retold(NamedTuple):
    """A solver, the `shares` of the rounds that it was told, and the rounds that it `missed`.

    `unused` counts the points that only those brought, and that it does not ask for next.
    """

    solver: Solver
    shares: list[float]
    missed: list[int]
    unused: int


def replay(
    journal: Journal, study: Study, offers: Sequence[Offer], history: History, measures: Measures
) -> Solver:
    """A solver that has been told the journal's rounds.

    Under further limits it goes on from the last round that it shares with the journal. Another
    release or another processor may ask for other points too. The search then starts afresh from
    the best point so far, with what is left of its limits.
    """
    facts, is_noisy = journal.facts, any_with(Noise.GAUSSIAN, offers)
    retold = _retell(journal, study, offers, history, measures)
    solver, shares, missed, unused = retold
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
    elif extended and not is_noisy and _may_drop(study, retold, history.nfev):
        facts.restart = _dropping(facts.restart, retold)
        if not (unused and "maxfev" in study.options):
            return solver
        retold = _retell(journal, study, offers, History([], 0), measures)  # With less left.
        if not retold.missed:
            return retold.solver
    if not extended:
        log.warning(
            "This solver takes other steps than the journal's, so it restarts at the best x."
        )
    share = facts.progress["share"] + facts.progress["posed"]
    facts.progress = {**facts.progress, "share": share, "posed": 0.0}
    facts.restart = Restart(after=journal.last_round(), x=facts.best, progress=facts.progress)
    return make_solver(study, offers, facts.restart, measures)


def _retell(
    journal: Journal, study: Study, offers: Sequence[Offer], history: History, measures: Measures
) -> _Retold:
    restart, is_noisy = journal.facts.restart, any_with(Noise.GAUSSIAN, offers)
    skipped = [(0, restart["after"]), *restart.get("dropped", [])]
    solver = make_solver(study, offers, restart, measures)
    shares: list[float] = []
    missed: list[int] = []
    unused = 0
    for stored, rows, table in stored_rounds(journal, study):
        before, count = history.rows, history.nfev
        history.add(rows, table, stored)
        told = measures.accept(rows, table, tuple(split(stored.tags, TAG_BYTES)))
        if any(first <= stored.number <= last for first, last in skipped):
            continue
        asked = [] if missed or solver.done else asked_rows(solver, study)
        if _is_asked(asked, rows, is_noisy):
            shares.append(solver.share)
            solver.tell(told)
        else:
            missed.append(stored.number)
            unused += max(history.nfev - count - len({*asked} & {*rows} - {*before}), 0)
    return _Retold(solver, shares, missed, unused)


def _is_asked(asked: list[bytes], stored: list[bytes], is_noisy: bool) -> bool:
    """Under record-level noise no point is asked for twice, so its last bits do not matter."""
    if not is_noisy or len(asked) != len(stored):
        return asked == stored
    points = as_points(stored)
    return bool((np.abs(as_points(asked) - points) <= 1e-6 * np.ptp(points, axis=0)).all())


def _may_drop(study: Study, retold: _Retold, nfev: int) -> bool:
    """The solver's model is worth more than the missed rounds, if they are not most of the run.

    It must have the evaluations to make up for them, or it could end at a worse x than it had.
    """
    if nfev + retold.unused > study.options.get("maxfev", math.inf):
        return False
    return study.kind in (Kind.SUM, Kind.GAME) and len(retold.missed) <= 1 + len(retold.shares)


def _dropping(restart: Restart, retold: _Retold) -> Restart:
    """The points of the dropped rounds still count against maxfev."""
    progress = restart.get("progress", no_progress())
    [spent] = progress["spent"][:1] or [1]  # It includes the solver's start.
    return {
        **restart,
        "dropped": [*restart.get("dropped", []), (retold.missed[0], retold.missed[-1])],
        "progress": {**progress, "spent": [spent + retold.unused]},
    }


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
