"""One round: from the solver's points, through one query or several, to what it is told."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from fedopt.coordinator.connections import Connections
from fedopt.coordinator.gathering import Gathering
from fedopt.coordinator.journal import Journal
from fedopt.coordinator.machine import CoordinatorMachine, Request
from fedopt.coordinator.measures import Measures
from fedopt.coordinator.progress import share_left
from fedopt.coordinator.recorder import Answered, Recorder
from fedopt.coordinator.resuming import asked_rows
from fedopt.coordinator.sums import PublicFunction, add_up, cost_lanes, read_costs, read_separately
from fedopt.errors import RefusalError
from fedopt.protocol.extras import Extras
from fedopt.protocol.offers import (
    Noise,
    Offer,
    describe_awake,
    describe_protection,
    needs_public_values,
)
from fedopt.protocol.rows import as_points, as_rows, to_bytes
from fedopt.protocol.stencils import as_stencil
from fedopt.solver.interface import Solver
from fedopt.study.terms import Kind, Study
from fedopt.support.arrays import Floats

Observer: TypeAlias = Callable[[Floats, Floats, Mapping[str, bytes], int], None]
"""Gets each round's points, f's values there, each party's cost lanes as sent, and the stage."""

_ATTEMPTS = 3


@dataclass(kw_only=True)
class Rounds:
    """Plays a solver's rounds among one set of offers. `wait` serves the parties meanwhile."""

    study: Study
    offers: Sequence[Offer]
    solver: Solver
    machine: CoordinatorMachine
    connections: Connections
    journal: Journal
    recorder: Recorder
    public: PublicFunction
    measures: Measures
    wait: Callable[[Callable[[], bool]], None]
    observer: Observer | None

    def __post_init__(self) -> None:
        study, kinds = self.study, {offer.noise for offer in self.offers}
        self._sends_public = needs_public_values(study, self.offers)
        self._sends_stencils = study.wire_version > 1
        self._level_is_known = study.kind == Kind.SUM and kinds == {Noise.NONE}
        self._total_count = 0 if Noise.GAUSSIAN in kinds else len(study.totals)
        self._state_protection(len(self.measures.tags))

    def play(self) -> None:
        solver, machine, measures = self.solver, self.machine, self.measures
        rows = asked_rows(solver, self.study)
        stencil = as_stencil(rows, self.recorder.last_rows) if self._sends_stencils else b""
        gathering = Gathering(len(rows), self._total_count, measures.tags, bool(stencil))
        stage, share = solver.stage, solver.share * share_left(self.journal.facts.restart)
        request = Request(rows, share, stage, b"", stencil, gathering.wanted())
        public = self._send_query(request)
        gathering.take(request.extras, summed := self._summed_answers(request))
        seconds = [machine.seconds[name] for name in machine.names]
        while not gathering.done:
            machine.advance()
            machine.ask(request := replace(request, extras=gathering.wanted()))
            gathering.take(request.extras, summed := self._summed_answers(request))
        if gathering.tags != measures.tags:
            self._state_protection(len(gathering.tags))
        costs, least = self._read_costs(rows, summed, public)
        table = measures.table(rows, costs, gathering.totals, gathering.own)
        self.recorder.pending = Answered(
            *(machine.round, rows, stencil, table, least),
            *(gathering.tags, gathering.queries, seconds, stage, share),
        )
        machine.advance()
        solver.tell(measures.accept(rows, table.copy(), gathering.tags))

    def confirm(self, points: Floats) -> bool:
        """Whether the points meet the parties' own constraints, whose units only they know."""
        rows = [*dict.fromkeys(as_rows(points + 0.0))]
        extras = Extras(final=True, tags=self.measures.tags)
        request = Request(rows, stage=self.solver.stage, extras=extras)
        self._send_query(request)
        summed = self._summed_answers(request)
        self.machine.advance()
        return not np.isnan(read_costs(summed, ()).told).any()

    def _summed_answers(self, request: Request) -> bytes:
        machine = self.machine
        for _ in range(_ATTEMPTS):
            self.wait(machine.all_answered)
            if summed := add_up([*machine.answers.values()]):
                return summed
            machine.ask(request)
        raise RefusalError(
            f"the answers of round {machine.round} fail their check, so none was used. A party "
            "is faulty; mend it and run the same command again."
        )

    def _read_costs(
        self, rows: Sequence[bytes], summed: bytes, public: list[float]
    ) -> tuple[Floats, float]:
        """What the solver is told of F, and F's least value if no noise hides it."""
        answers = self.machine.answers
        if observer := self.observer:
            costs = {name: cost_lanes(lanes, len(rows)) for name, lanes in answers.items()}
            observer(as_points(rows), np.array(public), costs, self.solver.stage)
        if self.study.kind == Kind.GAME:
            told, least, sunk = read_separately([answers[name] for name in self.machine.names])
        else:
            told, least, sunk = read_costs(cost_lanes(summed, len(rows)), public)
        if sunk:
            self.journal.facts.sunk = True
        return told, least if self._level_is_known else math.nan

    def _send_query(self, request: Request) -> list[float]:
        """Returns f's values. Bookkeeping and a slow f come after sending, while parties work."""
        self.wait(self.machine.all_ready)
        if not (self._sends_public and self.public.is_quick):
            self.machine.ask(request)
            self.connections.send()
            if not self.public.is_quick:
                self.recorder.catch_up(self.solver, write=True)
        public = self.public.values(request.rows)
        if self._sends_public:
            request.public = to_bytes(public)
            self.machine.ask(request)
            self.connections.send()
        self.recorder.catch_up(self.solver)
        if self.study.public is not None:
            self.journal.flush()  # f's new values.
        return public

    def _state_protection(self, awake: int) -> None:
        lines = describe_protection(self.study, self.offers) + describe_awake(self.study, awake)
        self.journal.facts.protection = lines
