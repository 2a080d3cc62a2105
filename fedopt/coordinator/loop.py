"""One run, from the parties' first hello to their last goodbye."""

import concurrent.futures as futures
import logging
import math
import os
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from scipy.optimize import OptimizeResult

from fedopt.coordinator.adopting import adopt
from fedopt.coordinator.connections import Connections
from fedopt.coordinator.deadline import Deadline
from fedopt.coordinator.endings import (
    OUT_OF_RANGE,
    OWN_CONSTRAINT_BROKEN,
    EarlyEndError,
    after_decline,
)
from fedopt.coordinator.history import History
from fedopt.coordinator.journal import Facts, Journal
from fedopt.coordinator.machine import CoordinatorMachine
from fedopt.coordinator.measures import Measures
from fedopt.coordinator.recorder import Recorder
from fedopt.coordinator.results import described
from fedopt.coordinator.resuming import replay, stored_result, worked_point
from fedopt.coordinator.rounds import Observer, Rounds
from fedopt.coordinator.solvers import make_solver
from fedopt.coordinator.sums import PublicFunction, is_failure
from fedopt.objectives.evaluation import Evaluator
from fedopt.objectives.outages import BRIEF_SECONDS, Outages
from fedopt.privacy.entropy import Entropy
from fedopt.protocol.offers import (
    Noise,
    Offer,
    read_offers,
)
from fedopt.protocol.rows import to_bytes
from fedopt.solver.callbacks import adapt_callback
from fedopt.solver.interface import Solver, Status
from fedopt.study.terms import Kind, Study
from fedopt.support.arrays import Floats
from fedopt.support.progress import Ticker, some_of
from fedopt.transport.hub import Hub

log = logging.getLogger("fedopt.coordinator")

_GOODBYE_SECONDS = 15.0
_LOOK_SECONDS = 0.05


@dataclass(frozen=True, kw_only=True)
class Controls:
    """How this process runs a study. `watch` is called often while it waits, and may raise.

    `solver` takes the place of the study's, in a run that is never resumed: the audit's.
    """

    executor: futures.Executor | None = None
    deadline: float | None = None
    callback: Callable[..., Any] | None = None
    observer: Observer | None = None
    solver: Solver | None = None
    measures: Measures | None = None  # If a check has already called the constraints at the start.
    watch: Callable[[], None] = lambda: None
    entropy: Entropy = os.urandom
    outage_seconds: float = BRIEF_SECONDS  # How long it waits for an f that fails everywhere.
    earlier: Facts | None = None  # A new run starts from this one's best point.


class Coordinator:
    def __init__(self, study: Study, hub: Hub, journal: Journal, controls: Controls) -> None:
        self._study, self._journal, self._controls = study, journal, controls
        self._report = None if controls.callback is None else adapt_callback(controls.callback)
        worked = worked_point(journal, study)
        self._measures = controls.measures or Measures(study, worked)
        self._solver = make_solver(study, measures=self._measures)
        adopt(journal, study, self._measures.start, controls.entropy, controls.earlier)
        played = journal.last_round()
        # A party of release 1 takes new limits for a new run, and brings a new offer.
        self._is_extended = journal.facts.fingerprint != study.fingerprint
        self._machine = CoordinatorMachine(
            list(study.roster),
            study.encoded_terms(),
            bytes.fromhex(journal.facts.nonce),
            offers=bytes.fromhex(journal.facts.offers) if played and not self._is_extended else b"",
            first_round=played + 1,
        )
        self._connections = Connections(hub, self._machine, journal, study.wire_version)
        self._deadline = Deadline(controls.deadline)
        self._public = PublicFunction(self._guarded_f(worked), journal, self._deadline)
        if study.public is not None:
            self._measures.pattern = self._measures.pattern._replace(public=self._public.at)
        self._history = History(map(study.used_by, study.roster), len(study.variables))
        self._ticker = Ticker(self._describe)
        self._recorder = Recorder(journal, self._history)
        self._look_at = 0.0

    def _guarded_f(self, worked: Floats | None) -> Outages | None:
        if self._study.public is None:
            return None
        return Outages(
            Evaluator(self._study.public, self._controls.executor),
            is_failure,
            name="f",
            worked=worked,
            seconds=min(self._controls.outage_seconds, self._deadline.left),
            store=self._journal.flush,
        )

    def run(self) -> OptimizeResult:
        facts = self._journal.facts
        result = None if self._is_extended else stored_result(self._journal)
        if result is None:
            facts.result = None
            result = self._search()
            facts.result, facts.best = dict(result), result.x.tolist()
            facts.untold = self._machine.names
            self._journal.flush(sync=True)
        else:
            log.info(
                "This run has already ended. Use --from-best to start another from its best "
                "point, or --new-run from the study's start."
            )
        if result.status != Status.DEADLINE:
            self._say_goodbye(result)
        return result

    def _search(self) -> OptimizeResult:
        try:
            self._wait(lambda: bool(self._machine.offers))
            rounds = self._begin(read_offers(self._machine.offers, len(self._study.roster)))
            while not self._solver.done:
                rounds.play()
                self._call_back()
            if empty := self._measures.empty_totals():
                warnings.warn(
                    f"the total of {some_of(empty)} was 0 at every point. Check that the parties "
                    "return their shares under that name, in an Outcome.",
                    stacklevel=2,
                )
            result = self._result()
            if result.success and self._journal.facts.sunk:
                raise EarlyEndError(Status.UNBOUNDED, OUT_OF_RANGE)
            if result.success and self._measures.tags:
                all_hold = rounds.confirm(result.get("front", result.x[None]))
                self._history.rounds += 1
                if not all_hold:
                    raise EarlyEndError(Status.INFEASIBLE, OWN_CONSTRAINT_BROKEN)
                return self._result()
            return result
        except EarlyEndError as end:
            return self._result(success=False, status=int(end.status), message=str(end))
        finally:
            self._recorder.catch_up(self._solver, write=True)

    def _begin(self, offers: Sequence[Offer]) -> Rounds:
        study, kinds = self._study, {offer.noise for offer in offers}
        is_shifted = study.kind == Kind.SUM and kinds <= {Noise.NONE, Noise.ADDITIVE}
        self._history.comparable = is_shifted and not study.constraints
        self._solver = self._controls.solver or replay(
            self._journal, study, offers, self._history, self._measures
        )
        named = dict(zip(study.roster, offers, strict=True))
        facts = self._journal.facts
        if self._is_extended:
            log.info("Every party has agreed to the new limits, so the run goes on.")
            facts.terms, facts.fingerprint = study.terms(), study.fingerprint
        facts.offers = self._machine.offers.hex()
        facts.noise = {name: offer.noise.name.lower() for name, offer in named.items()}
        biased = [name for name, offer in named.items() if offer.own_gamma]
        if biased and len(offers) > 1 and study.kind != Kind.GAME:
            warnings.warn(
                f"own_gamma at {some_of(biased)} reweights the parties each round, so the answer "
                "is biased. Leave it off to get the exact minimiser.",
                stacklevel=2,
            )
        return Rounds(
            study=study,
            offers=offers,
            solver=self._solver,
            machine=self._machine,
            connections=self._connections,
            journal=self._journal,
            recorder=self._recorder,
            public=self._public,
            measures=self._measures,
            wait=self._wait,
            observer=self._controls.observer,
        )

    def _call_back(self) -> None:
        if self._report:
            try:
                self._report(self._result())
            except StopIteration:
                raise EarlyEndError(Status.CALLBACK, "The callback stopped the run.") from None

    def _wait(self, done: Callable[[], bool]) -> None:
        while not done():
            if (now := time.monotonic()) >= self._look_at:
                self._look_at = now + _LOOK_SECONDS
                self._look_around()
            self._connections.send()
            self._connections.receive()
            if self._machine.declined:
                raise after_decline(*self._machine.declined)

    def _look_around(self) -> None:
        self._recorder.catch_up(self._solver)
        self._controls.watch()
        self._ticker.tick()
        if self._deadline.left <= 0:
            raise self._deadline.ending(some_of(self._machine.waiting_for()))

    def _describe(self) -> str:
        history = self._history
        if not self._machine.offers:  # The journal's rounds have not been counted yet.
            return f"waiting for {some_of(self._machine.waiting_for())} to join"
        parts = [f"round {history.rounds + 1}", f"{history.nfev} points"]
        if not math.isnan(radius := self._solver.radius):
            parts.append(f"radius {radius:.1e}")
        if not math.isnan(history.improvement):
            parts.append(f"improved by {history.improvement:.6g}")
        return ", ".join([*parts, f"waiting for {some_of(self._machine.waiting_for())}"])

    def _result(self, **ending: Any) -> OptimizeResult:
        self._recorder.catch_up(self._solver)
        found = {**self._solver.result(), **ending}
        if not self._history.rounds:  # The solver has not been told of the journal yet.
            found["x"] = self._journal.facts.best
        return described(found, self._study, self._journal.facts, self._history, self._measures)

    def _say_goodbye(self, result: OptimizeResult) -> None:
        machine = self._machine
        x = to_bytes(result.get("front", result.x))
        machine.finish(int(result.status), x, self._journal.facts.untold)
        patience = time.monotonic() + _GOODBYE_SECONDS
        while machine.untold and time.monotonic() < patience:
            self._connections.send()
            self._connections.receive()
        self._journal.facts.untold = machine.waiting_for()
        self._journal.flush()
        if machine.untold:
            log.warning(
                "No goodbye from %s. If they still wait for the result, run this command again.",
                some_of(machine.waiting_for()),
            )
