"""Opens a journal for a study: a new run, or the one in it if that may go on."""

import logging
import math
import time
from dataclasses import replace

import numpy as np

from fedopt.coordinator.journal import Facts, Journal, Restart, no_progress
from fedopt.coordinator.measures import Measures
from fedopt.coordinator.resuming import stored_result, stored_rounds
from fedopt.coordinator.sums import point_digest
from fedopt.errors import StateError
from fedopt.objectives.evaluation import Evaluator, read_value
from fedopt.objectives.identity import fingerprint, is_same_value, source_fingerprint
from fedopt.privacy.entropy import Entropy
from fedopt.protocol.messages import NONCE_BYTES
from fedopt.protocol.rows import from_bytes
from fedopt.study.changes import START_AGAIN, extended_limits
from fedopt.study.terms import Study, differences
from fedopt.support.arrays import Floats

log = logging.getLogger("fedopt.coordinator")


def adopt(
    journal: Journal, study: Study, start: Floats, entropy: Entropy, earlier: Facts | None
) -> None:
    """A new run starts from the best point of an `earlier` one, or else from `start`.

    Limits that go further than the journal's become its own once every party has joined.
    """
    code = [fingerprint(part) if part else "" for part in (study.public, study.method)]
    code += [fingerprint(each.function) for each in study.constraints if each.function]
    source = source_fingerprint(study.public) if study.public else ""
    if (facts := journal.facts).terms and not journal.last_round():
        is_same = (facts.code, facts.fingerprint) == (code, study.fingerprint)
        if not is_same or facts.public_source not in (None, source):
            earlier = facts if facts.restart["x"] else None
            journal.clear()
    elif journal.facts.terms and (change := _change(journal, study, code, source)):
        raise StateError(
            f"{journal.path} holds a run that began before a change: {change}. Undo the change "
            f"to resume it. {START_AGAIN} To start from the study's own start, use --new-run."
        )
    if journal.facts.terms:
        journal.facts.code, journal.facts.public_source = code, source
        journal.add_event("resumed", seconds=time.time() - (journal.last_activity() or time.time()))
    else:
        restart = _from_best(study, earlier) if earlier else Restart(after=0, x=None)
        journal.facts = Facts(
            terms=study.terms(),
            fingerprint=study.fingerprint,
            code=code,
            public_source=source,
            nonce=entropy(NONCE_BYTES).hex(),
            best=restart["x"] or start.tolist(),
            restart=restart,
            progress=restart.get("progress", no_progress()),
        )
        journal.add_event("started")
    journal.flush(sync=True)


def _change(journal: Journal, study: Study, code: list[str], source: str) -> str:
    """What keeps the run from going on; empty if nothing."""
    facts = journal.facts
    places = differences(study.terms(), facts.terms, "in the journal")
    if places and not extended_limits(study, facts.terms):
        return places
    if places and "gaussian" in facts.noise.values() and stored_result(journal):
        return f"{places}, and the run has spent its record-level budget"
    # If only f's arrays or only its neighbours differ, its values decide.
    likeness = [code[0] == facts.code[0], facts.public_source in (None, source)]
    if code[1:] != facts.code[1:] or not (
        all(likeness) or (any(likeness) and _is_same_f(journal, study))
    ):
        return "the code of the public function, a constraint or the method is not the same"
    return ""


def _is_same_f(journal: Journal, study: Study) -> bool:
    """Arrays that are computed on import differ in their last bits on another machine."""
    if not study.public:
        return False
    values = journal.public_values()
    newest = [rows[-1] for _, rows, _ in stored_rounds(journal, study)]
    sound = [row for row in newest if math.isfinite(values.get(point_digest(row), math.nan))]
    if not sound:
        return False
    rows = [*dict.fromkeys([sound[-1], sound[len(sound) // 2], sound[0]])]
    stored = np.array([values[point_digest(row)] for row in rows])
    fresh = [read_value(value) for _, value in Evaluator(study.public)([*map(from_bytes, rows)])]
    return is_same_value(stored, np.array(fresh), np.abs(stored).max())


def _from_best(study: Study, earlier: Facts) -> Restart:
    """A sweep with the same weights starts each stage from its own best point."""
    names = earlier.terms["variables"]
    progress = no_progress()
    if earlier.progress and study.terms().get("weights") == earlier.terms.get("weights"):
        progress["front"] = [(_moved(study, names, x), False) for x, _ in earlier.progress["front"]]
    log.info("Starting from the best point of the earlier run.")
    return Restart(after=0, x=_moved(study, names, earlier.best), progress=progress)


def _moved(study: Study, names: list[str], x: list[float]) -> list[float]:
    """Into this study's variables, bounds and linear constraints."""
    best = dict(zip(names, x, strict=True))
    variables = tuple(
        each._replace(start=min(max(best.get(each.name, each.start), each.lower), each.upper))
        for each in study.variables
    )
    return [*map(float, Measures(replace(study, variables=variables)).start)]
