"""A simulated party's process. Its parent sends the job on stdin and reads a report on stdout."""

import contextlib
import json
import os
import pickle
import signal
import sys
import threading
import traceback
from typing import Any, NamedTuple

from fedopt.errors import FedoptError, ObjectiveError
from fedopt.objectives.evaluation import open_evaluator
from fedopt.objectives.logs import show_objective_logs
from fedopt.objectives.outages import BRIEF_SECONDS
from fedopt.party.context import PartyContext
from fedopt.party.ledger import Ledger
from fedopt.party.loop import serve
from fedopt.privacy.entropy import seeded
from fedopt.study.terms import Study


class Job(NamedTuple):
    """The party is pickled apart, so that a failure to load it can be reported."""

    study: Study
    pickled_party: bytes
    secret_key: bytes
    seed: int | None
    log_level: int


def main() -> None:
    # Never closed: a thread reads it to the end, and only Linux lets a close pass that by.
    parent = os.fdopen(os.dup(0), "rb", closefd=False)
    report = os.fdopen(os.dup(1), "w")
    # The objective's prints and reads must not touch those two pipes.
    os.dup2(2, 1)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    sys.stdout.reconfigure(line_buffering=True)  # type: ignore[union-attr]
    job: Job = pickle.load(parent)
    _end_with_parent(parent.fileno(), lifeline=int(sys.argv.pop()))
    try:
        outcome = {"budget": _take_part(job)}
    except Exception as error:
        outcome = _describe_failure(error)
    sys.stdout.flush()
    with report:
        print(json.dumps(outcome), file=report)


def _take_part(job: Job) -> dict[str, Any]:
    party = pickle.loads(job.pickled_party)
    show_objective_logs(job.log_level, f"{party.name}: ")
    entropy = os.urandom if job.seed is None else seeded(job.seed, f"noise/{party.name}")
    with (
        contextlib.closing(Ledger(None)) as ledger,
        open_evaluator(party.objective, workers=party.workers) as evaluate,
    ):
        # Dither keyed by the name, so that a simulation takes the same steps each time.
        context = PartyContext(
            *(job.study, party, job.secret_key, "", ledger, evaluate, entropy),
            dither_key=party.name.encode(),
            outage_seconds=BRIEF_SECONDS,
        )
        return serve(context).budget


def _describe_failure(error: Exception) -> dict[str, Any]:
    if isinstance(error, FedoptError) and error.__cause__ is None:
        return {"error": type(error).__name__, "message": str(error)}
    cause = error.__cause__ if isinstance(error, ObjectiveError) else None
    lines = traceback.format_exception(cause or error)
    summary = error if cause else "its process failed"
    return {"error": ObjectiveError.__name__, "message": f"{summary}\n\n{''.join(lines)}"}


def _end_with_parent(pipe: int, lifeline: int) -> None:
    """Both pipes close when the parent dies, however it dies. This process's group then ends."""

    def watch() -> None:
        os.read(pipe, 1)
        if sys.platform != "win32":
            os.killpg(0, signal.SIGKILL)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
    if sys.platform == "linux":
        import fcntl

        # The kernel's own signal, because an objective that holds the GIL starves the thread.
        # Any write would set it off too, so it has a pipe of its own.
        fcntl.fcntl(lifeline, fcntl.F_SETOWN, -os.getpgrp())
        fcntl.fcntl(lifeline, fcntl.F_SETSIG, signal.SIGKILL)
        fcntl.fcntl(lifeline, fcntl.F_SETFL, fcntl.fcntl(lifeline, fcntl.F_GETFL) | os.O_ASYNC)
