"""Opens a journal for a study, and brings a solver back to where the journal ends."""

import contextlib
import logging
import time
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from fedopt.coordinator.history import History
from fedopt.coordinator.journal import Facts, Journal, StoredRound
from fedopt.coordinator.measures import Measures
from fedopt.coordinator.solvers import make_solver
from fedopt.errors import SetupError, StateError
from fedopt.objectives.identity import fingerprint
from fedopt.privacy.entropy import Entropy
from fedopt.protocol.extras import TAG_BYTES
from fedopt.protocol.messages import NONCE_BYTES
from fedopt.protocol.offers import Offer
from fedopt.protocol.rows import as_rows, from_bytes, rebuild, split
from fedopt.protocol.stencils import stencil_rows
from fedopt.solver.interface import Solver, Status
from fedopt.study.terms import Kind, Study, differences
from fedopt.support.arrays import Floats
from fedopt.support.limits import MAX_POINTS_PER_ROUND

log = logging.getLogger("fedopt.coordinator")


def adopt(journal: Journal, study: Study, entropy: Entropy) -> None:
    """Starts a run in an empty journal, or checks that the one in it is this study's."""
    code = [fingerprint(part) if part else "" for part in (study.public, study.method)]
    code += [fingerprint(each.function) for each in study.constraints if each.function]
    if journal.facts.terms and (change := _change(journal, study, code)):
        if journal.last_round():
            raise StateError(
                f"{journal.path} holds a run that began before a change: {change}. Undo the "
                "change to resume it, or start again with --new-run."
            )
        journal.clear()
    if journal.facts.terms:
        journal.add_event("resumed", seconds=time.time() - (journal.last_activity() or time.time()))
    else:
        journal.facts = Facts(
            terms=study.terms(),
            fingerprint=study.fingerprint,
            code=code,
            nonce=entropy(NONCE_BYTES).hex(),
            best=study.start.tolist(),
        )
        journal.add_event("started")
    journal.flush(sync=True)


def _change(journal: Journal, study: Study, code: list[str]) -> str:
    if code != journal.facts.code:
        return "the code of the public function, a constraint or the method is not the same"
    return differences(study.terms(), journal.facts.terms, "in the journal")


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
    """A solver that has been told every round in the journal.

    Another release or another processor may ask for other points. The search then starts afresh
    from the best point so far.
    """
    restart = journal.facts.restart
    solver, in_step = make_solver(study, offers, restart["x"], measures), True
    for stored, rows, table in stored_rounds(journal, study):
        history.add(rows, table, stored)
        told = measures.accept(rows, table, tuple(split(stored.tags, TAG_BYTES)))
        if in_step and stored.number > restart["after"]:
            in_step = not solver.done and asked_rows(solver, study) == rows
            if in_step:
                solver.tell(told)
    if in_step:
        return solver
    log.warning("This solver takes other steps than the journal's, so it restarts at the best x.")
    journal.facts.restart = {"after": journal.last_round(), "x": journal.facts.best}
    return make_solver(study, offers, journal.facts.best, measures)


def stored_result(journal: Journal) -> OptimizeResult | None:
    """The result of a run that has ended for good."""
    stored = journal.facts.result
    if stored is None or stored["status"] == Status.DEADLINE:
        return None
    return OptimizeResult({name: _restored(value) for name, value in stored.items()})


def _restored(value: Any) -> Any:
    with contextlib.suppress(ValueError):
        return np.array(value) if isinstance(value, list) else value
    return value
