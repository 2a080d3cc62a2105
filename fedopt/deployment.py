"""Starts the coordinator or a party from its files, as the command line does."""

from __future__ import annotations

import contextlib
import ipaddress
import logging
import math
import os
import socket
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from fedopt.errors import SetupError
from fedopt.objectives.evaluation import open_evaluator
from fedopt.objectives.identity import fingerprint, source_fingerprint
from fedopt.party.context import PartyContext
from fedopt.party.file import PartyFile
from fedopt.party.ledger import Ledger
from fedopt.party.loop import PartyResult, serve
from fedopt.study.file import load_study
from fedopt.study.terms import Study
from fedopt.support.database import sole_use
from fedopt.transport.keys import public_key, read_key_file
from fedopt.transport.sockets import Address

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

File: TypeAlias = str | os.PathLike[str]

log = logging.getLogger("fedopt")


def run_coordinator(
    study: File,
    *,
    key: File | None = None,
    journal: File | None = None,
    listen: str | None = None,
    deadline: float | None = None,
    new_run: bool = False,
    from_best: bool = False,
    public: Callable[..., Any] | None = None,
    executor: Executor | None = None,
    callback: Callable[..., Any] | None = None,
) -> OptimizeResult:
    """Runs, or resumes, the study in a study.toml.

    Args:
        key: the secret key; by default coordinator.key beside the study.
        journal: where the run is kept; by default state/STUDY.journal beside the study.
        listen: "host:port" to listen on, if not the study's port on every interface.
        deadline: seconds after which to end with the best point so far, resumably.
        new_run: set the journal aside and start again.
        from_best: as `new_run`, but start from the best point of the run in the journal.
        public: f, in place of the one that the study names.
        executor: evaluates f at a round's new points.
        callback: as for `minimize`.
    """
    # Imported here because they need SciPy, which a party's process does without.
    from fedopt.coordinator.endings import HOW_TO_GO_ON
    from fedopt.coordinator.journal import Journal, read_journal, set_aside
    from fedopt.coordinator.loop import Controls, Coordinator
    from fedopt.coordinator.resuming import stored_result
    from fedopt.transport.hub import Hub

    if deadline is not None and not deadline > 0:
        raise SetupError(f"the deadline must be a positive number of seconds, not {deadline!r}.")
    path = Path(study)
    agreed = load_study(path)
    secret_key = coordinator_key(path, agreed, key)
    if public is not None:
        agreed = replace(agreed, public=_Replacement(public, agreed))
    record = Path(journal) if journal else default_journal(path)
    address = listening_address(agreed, listen)
    with sole_use(record), contextlib.closing(Hub(address, secret_key, agreed.roster)) as hub:
        earlier = read_journal(record).facts if from_best else None
        if (new_run or from_best) and (kept := set_aside(record)):
            log.info("The earlier run is kept as %s.", kept)
        with contextlib.closing(Journal(record)) as opened:
            controls = Controls(
                executor=executor,
                deadline=deadline,
                callback=callback,
                earlier=earlier,
                outage_seconds=math.inf,
            )
            coordinator = Coordinator(agreed, hub, opened, controls)
            log.info("Listening on %s. Study fingerprint: %s", hub.address, agreed.fingerprint)
            try:
                result = coordinator.run()
            finally:
                if (new_run or from_best) and not stored_result(opened):
                    flag = "--from-best" if from_best else "--new-run"
                    log.warning("To resume this run, leave out %s, which starts another.", flag)
    if advice := HOW_TO_GO_ON.get(result.status):
        log.info("%s", advice)
    return result


def run_party(
    party: File,
    *,
    new_run: bool = False,
    objective: Callable[..., Any] | None = None,
    executor: Executor | None = None,
) -> PartyResult:
    """Takes part in a run, or resumes its part, as the party in a party.toml.

    Args:
        new_run: join another run although the last one has ended, or its files have changed.
        objective: a function in place of the file's [objective].
        executor: evaluates a round's new points, in place of the file's workers.

    Returns:
        An object with `x`, `success`, `status`, `message`, `rounds`, `budget` and `protection`.
    """
    settings = PartyFile.read(Path(party))
    study = load_study(settings.study_path)
    secret_key = party_key(settings, study)
    with contextlib.ExitStack() as stack:
        stack.enter_context(sole_use(settings.ledger_path))
        member = settings.load(study, objective)
        identity, source = fingerprint(member.objective), source_fingerprint(member.objective)
        ledger = stack.enter_context(contextlib.closing(Ledger(settings.ledger_path)))
        evaluate = stack.enter_context(
            open_evaluator(
                member.objective, executor=executor, workers=member.workers, dask=settings.dask
            )
        )
        log.info("Party %s. Study fingerprint: %s", member.name, study.fingerprint)
        copy = study.for_parties(study.address)
        context = PartyContext(
            *(copy, member, secret_key, identity, ledger, evaluate, os.urandom),
            source_fingerprint=source,
        )
        return serve(context, new_run=new_run, proxy=settings.proxy)


def default_journal(study: Path) -> Path:
    return study.parent / "state" / f"{study.stem}.journal"


def coordinator_key(path: Path, study: Study, key: File | None) -> bytes:
    key_path = Path(key) if key else path.parent / "coordinator.key"
    return _matching_key(key_path, study.coordinator_key, f"the coordinator's in {path}")


def party_key(settings: PartyFile, study: Study) -> bytes:
    listed = study.roster.get(settings.name)  # If the name is unlisted, loading says so.
    where = f"the one listed for {settings.name!r} in {settings.study_path}"
    return _matching_key(settings.key_path, listed, where)


def _matching_key(path: Path, listed: bytes | None, where: str) -> bytes:
    secret_key = read_key_file(path)
    if listed is not None and public_key(secret_key) != listed:
        raise SetupError(
            f"the key in {path} is not {where}. Use the right key file, or put its public key, "
            f"{public_key(secret_key).hex()}, in everyone's copy of the study."
        )
    return secret_key


def listening_address(study: Study, listen: str | None) -> Address:
    """Every interface, since the study's address may be a router's; loopback stays loopback."""
    address = Address.parse(listen or study.address)
    if address.host == "localhost":
        return Address("127.0.0.1", address.port)
    try:
        if ipaddress.ip_address(address.for_socket[0]).is_loopback:
            return address
        ipv6 = address.is_ipv6
    except ValueError:  # A name, which the parties may resolve to either kind of address.
        ipv6 = socket.has_dualstack_ipv6()
    return address if listen else Address("[::]" if ipv6 else "*", address.port)


class _Replacement:
    """A function given from Python, under the name that the study's terms have for f."""

    def __init__(self, function: Callable[..., Any], study: Study) -> None:
        self._function = function
        self.reference = study.terms().get("public", "")
        self.fingerprint = fingerprint(function)
        self.source_fingerprint = source_fingerprint(function)

    def __call__(self, x: Any) -> Any:
        return self._function(x)
