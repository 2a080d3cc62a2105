"""A party's process: connect, answer until the run ends, and say why if it cannot."""

import contextlib
import logging
import math
import time
from dataclasses import dataclass
from typing import Any

from fedopt.errors import LinkError, ObjectiveError, RefusalError, SetupError, StateError
from fedopt.party.budget import describe_budget, statement
from fedopt.party.consent import DeclinedError, check_fit, check_terms
from fedopt.party.context import PartyContext
from fedopt.party.earlier import settle_last_run
from fedopt.party.machine import PartyMachine
from fedopt.protocol import messages as wire
from fedopt.protocol.messages import Reason
from fedopt.protocol.rows import from_bytes
from fedopt.solver.interface import Status
from fedopt.study.terms import Study
from fedopt.support.arrays import Floats
from fedopt.support.progress import Ticker
from fedopt.transport.diagnosis import diagnose
from fedopt.transport.link import Event, Link
from fedopt.transport.proxy import Proxy
from fedopt.transport.sockets import Address

log = logging.getLogger("fedopt.party")

_FIRST_NUDGE_SECONDS = 3.0
_LONGEST_NUDGE_SECONDS = 600.0
_CONTACT_SECONDS = 4.0
_WELCOME_SECONDS = 15.0
_MOST_COMPLAINTS = 10
_OWN_FAULTS = {
    ObjectiveError: Reason.OBJECTIVE_FAILED,
    StateError: Reason.STORAGE,
    SetupError: Reason.UNSUITED,
}


@dataclass(frozen=True)
class PartyResult:
    """What a party learns of a run. After a Pareto sweep, `x` has one row per stage."""

    x: Floats
    success: bool
    status: int
    message: str
    rounds: int
    budget: dict[str, Any]
    protection: str


def serve(
    context: PartyContext, *, new_run: bool = False, proxy: Proxy | None = None
) -> PartyResult:
    if ended := settle_last_run(context, new_run):
        log.info("This run has already ended. Use --new-run to join another.")
        return _result(context, ended.status or 0, ended.x or b"", ended.rounds, [])
    machine = PartyMachine(context, new_run=new_run)
    try:
        with contextlib.closing(_open_link(context.study, context.secret_key, proxy)) as link:
            ending = _Conversation(context, machine, link).hold()
    finally:
        with contextlib.suppress(StateError):  # Then the reservation stands, which is safe.
            context.ledger.release_reservation()
    rounds = machine.run.rounds if machine.run else 0
    return _result(context, ending.status, ending.x, rounds, machine.protection)


def probe(study: Study, secret_key: bytes, proxy: Proxy | None) -> None:
    """Checks that the coordinator is there, admits this key, and holds the same study."""
    give_up = time.monotonic() + _CONTACT_SECONDS
    with contextlib.closing(_open_link(study, secret_key, proxy)) as link:
        while time.monotonic() < give_up:
            received = link.receive()
            if received is Event.CONNECTED:
                link.send(wire.encode(wire.Probe()))
                give_up = time.monotonic() + _WELCOME_SECONDS
            elif isinstance(received, bytes):
                with contextlib.suppress(wire.MalformedError):
                    if isinstance(welcome := _decode(received), wire.Welcome):
                        return check_terms(study, welcome.terms)
        if link.connected:
            raise LinkError("the coordinator admits this key but is busy. Try again later.")
    trouble = link.trouble or diagnose(Address.parse(study.address), proxy)
    raise LinkError(trouble or f"the handshake with {study.address} is slow. Try again later.")


def _open_link(study: Study, secret_key: bytes, proxy: Proxy | None) -> Link:
    return Link(Address.parse(study.address), secret_key, study.coordinator_key, proxy)


def _decode(data: bytes) -> wire.Message:
    try:
        return wire.decode(data)
    except wire.VersionError as error:
        raise LinkError(f"cannot talk to the coordinator: {error}.") from None


def _result(
    context: PartyContext, status: int, x: bytes, rounds: int, protection: list[str]
) -> PartyResult:
    points = from_bytes(x).reshape(-1, len(context.study.variables))
    return PartyResult(
        x=points if context.study.weights else points[0],
        success=status == Status.CONVERGED,
        status=status,
        message=f"The run ended: {Status(status).name.lower().replace('_', ' ')}.",
        rounds=rounds,
        budget=statement(context.party.privacy, context.ledger),
        protection="\n".join(protection),
    )


class _Conversation:
    def __init__(self, context: PartyContext, machine: PartyMachine, link: Link) -> None:
        self._context, self._machine, self._link = context, machine, link
        self._ticker = Ticker(self._describe)
        self._nudge_gap = _FIRST_NUDGE_SECONDS
        self._quiet_since: float | None = None
        self._nudged_at = self._longest_wait = 0.0
        self._complaints = 0

    def hold(self) -> wire.Finish:
        # A party that must refuse tries for a moment to tell the coordinator why.
        unfit, give_up = None, math.inf
        try:
            check_fit(self._context.study, self._context.party)
        except DeclinedError as declined:
            unfit, give_up = declined, time.monotonic() + _CONTACT_SECONDS
        while self._machine.ending is None:
            received = self._link.receive()
            if isinstance(received, bytes):
                self._note_wait()
                self._handle(received)
            elif received is Event.CONNECTED or self._nudge_is_due():
                self._link.send(wire.encode(wire.Hello()))
            if unfit and time.monotonic() > give_up:
                raise refusal(self._context.party.name, unfit)
            self._ticker.tick()
        return self._machine.ending

    def _nudge_is_due(self) -> bool:
        """A dropped message must not stall the run, so a long silence earns another hello."""
        now = time.monotonic()
        if self._quiet_since is None or not self._link.connected:
            self._quiet_since = self._nudged_at = now
        if now - self._nudged_at < min(self._nudge_gap, _LONGEST_NUDGE_SECONDS):
            return False
        self._nudged_at, self._nudge_gap = now, 2 * self._nudge_gap
        return True

    def _note_wait(self) -> None:
        if self._quiet_since is not None:
            self._longest_wait = max(self._longest_wait, time.monotonic() - self._quiet_since)
            self._quiet_since = None

    def _handle(self, data: bytes) -> None:
        try:
            reply = self._machine.receive(_decode(data))
        except wire.MalformedError as error:
            self._complaints += 1
            if self._complaints <= _MOST_COMPLAINTS:
                log.warning("Dropped a message from the coordinator: %s.", error)
        except DeclinedError as declined:
            self._decline(declined.reason, declined.where)
            if declined.reason not in (Reason.BUDGET, Reason.POINT_LIMIT):
                raise refusal(self._context.party.name, declined) from None
            log.warning("Declined: %s", declined)  # It stays to hear the best point so far.
        except (ObjectiveError, StateError, SetupError) as error:
            if not self._machine.rejected:
                self._decline(_OWN_FAULTS[type(error)])
            raise
        else:
            if reply is not None:
                self._link.send(wire.encode(reply))
            if type(reply) is wire.Answer:
                # The next query may be as slow to arrive, and a needless hello costs a whole one.
                self._nudge_gap = max(_FIRST_NUDGE_SECONDS, 2 * self._longest_wait)
                self._longest_wait = 0.0
            else:  # The line may stand for hours while the first points are evaluated.
                self._ticker.tick(at_once=True)

    def _decline(self, reason: Reason, where: str = "") -> None:
        self._link.send(wire.encode(wire.Decline(self._machine.nonce, int(reason), where)))

    def _describe(self) -> str:
        run = self._machine.run
        state = f"{run.rounds} rounds answered" if run else "waiting for the coordinator"
        if run and not self._link.connected:
            state += ", reconnecting"
        account = statement(self._context.party.privacy, self._context.ledger)
        return f"{state}, {describe_budget(account)}"


def refusal(name: str, declined: DeclinedError) -> Exception:
    kind = SetupError if declined.reason == Reason.UNSUITED else RefusalError
    return kind(f"{name} declines: {declined}")
