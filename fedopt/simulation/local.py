"""The deployed coordinator and party code, over authenticated sockets on 127.0.0.1."""

import contextlib
import dataclasses
import os
from collections.abc import Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

from scipy.optimize import OptimizeResult
from threadpoolctl import threadpool_limits

from fedopt.coordinator.endings import PartyDeclinedError
from fedopt.coordinator.journal import Journal, set_aside
from fedopt.coordinator.loop import Controls, Coordinator
from fedopt.coordinator.measures import Measures
from fedopt.coordinator.rounds import Observer
from fedopt.coordinator.solvers import make_solver
from fedopt.errors import SetupError
from fedopt.objectives.logs import objective_log_level
from fedopt.objectives.pickling import for_child
from fedopt.party.consent import DeclinedError, answering_region, check_fit
from fedopt.party.definition import Party
from fedopt.party.loop import refusal
from fedopt.privacy.entropy import seeded
from fedopt.privacy.gaussian import Gaussian
from fedopt.protocol.offers import make_offer
from fedopt.simulation.child import Job
from fedopt.simulation.processes import PartyProcess
from fedopt.solver.interface import Solver
from fedopt.study.terms import Study
from fedopt.support.database import sole_use
from fedopt.support.descriptors import make_room_for
from fedopt.transport.hub import Hub
from fedopt.transport.keys import KEY_BYTES, public_key
from fedopt.transport.sockets import Address


def run_locally(
    study: Study,
    parties: Sequence[Party],
    *,
    seed: int | None = None,
    journal: Path | None = None,
    callback: Any = None,
    executor: Executor | None = None,
    observer: Observer | None = None,
    solver: Solver | None = None,
) -> OptimizeResult:
    """Keys and ledgers are thrown away afterwards, so no real budget is spent."""
    measures = _check(study, parties, seed)
    pickled = {party.name: for_child(party, party.objective) for party in parties}
    entropy = os.urandom if seed is None else seeded(seed, "coordinator")
    own_key, keys = entropy(KEY_BYTES), {name: entropy(KEY_BYTES) for name in study.roster}
    roster = {name: public_key(key) for name, key in keys.items()}
    study = dataclasses.replace(study, roster=roster, coordinator_key=public_key(own_key))
    children: dict[str, PartyProcess] = {}
    make_room_for(len(roster), files_each=4)  # A connection and three pipes.

    def watch() -> None:
        for child in children.values():
            child.check()

    with contextlib.ExitStack() as stack:
        stack.enter_context(sole_use(journal))
        if journal is not None:
            set_aside(journal)
        record = stack.enter_context(contextlib.closing(Journal(journal)))
        hub = stack.enter_context(contextlib.closing(Hub(Address("127.0.0.1", 0), own_key, roster)))
        controls = Controls(
            measures=measures,
            executor=executor,
            callback=callback,
            observer=observer,
            solver=solver,
            watch=watch,
            entropy=entropy,
        )
        coordinator = Coordinator(study, hub, record, controls)
        company = sum(party.workers for party in parties)
        for name in roster:
            process = PartyProcess(name, company)
            children[name] = stack.enter_context(contextlib.closing(process))
        copy = study.for_parties(str(hub.address))
        for name, child in children.items():
            child.send(Job(copy, pickled[name], keys[name], seed, objective_log_level()))
        stack.enter_context(threadpool_limits(1))  # The parties need the cores.
        try:
            result = coordinator.run()
        except PartyDeclinedError as declined:
            children[declined.party].report()  # Raises the error in full, traceback and all.
            raise
        result.budgets = {name: child.report()["budget"] for name, child in children.items()}
    return result


def _check(study: Study, parties: Sequence[Party], seed: int | None) -> Measures:
    if sorted(party.name for party in parties) != sorted(study.roster):
        raise SetupError(
            f"the study's parties are {', '.join(study.roster)}, but those given are "
            f"{', '.join(party.name for party in parties)}. Give each party once."
        )
    if seed is not None and any(isinstance(party.privacy, Gaussian) for party in parties):
        raise SetupError("Gaussian noise always comes from the OS and takes no seed. Leave it out.")
    for party in parties:
        answering_region(study, party)
        try:
            check_fit(study, party)
        except DeclinedError as declined:
            raise refusal(party.name, declined) from None
    privacy = {party.name: party.privacy for party in parties}
    offers = [make_offer(b"", privacy[name], 1.0) for name in study.roster]
    make_solver(study, offers, measures=(measures := Measures(study)))
    return measures
