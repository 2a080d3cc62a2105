"""The party's state machine: one message in, at most one out."""

import hashlib
import logging
from collections.abc import Sequence
from dataclasses import replace

from fedopt.errors import StateError
from fedopt.objectives.tables.objective import TableObjective
from fedopt.party import budget
from fedopt.party.answering import Answerer
from fedopt.party.asked import read_query
from fedopt.party.consent import DeclinedError, check_fit, check_shared_noise, check_terms
from fedopt.party.context import PartyContext
from fedopt.party.earlier import changed
from fedopt.party.ledger import RHO
from fedopt.party.ledger_format import Run
from fedopt.party.outcomes import breaches
from fedopt.party.padding import padded
from fedopt.party.quota import Quota
from fedopt.privacy.gaussian import Gaussian
from fedopt.privacy.masks import Keyring, Masks
from fedopt.protocol import messages as wire
from fedopt.protocol.losses import naming_loss
from fedopt.protocol.messages import MalformedError, Message, Reason
from fedopt.protocol.offers import (
    describe_awake,
    describe_protection,
    make_offer,
    read_offers,
    run_id,
)
from fedopt.protocol.rows import as_rows, from_bytes
from fedopt.solver.interface import Status
from fedopt.study.changes import START_AGAIN, fingerprint_without_limits
from fedopt.support.limits import MAX_ROUND

log = logging.getLogger("fedopt.party")

_MOST_UNAFFORDABLE_RUNS = 4


class PartyMachine:
    """`receive` raises MalformedError for a message to drop, and DeclinedError to refuse.

    With `new_run`, the first run that it opens takes the place of all unfinished ones.
    """

    def __init__(self, context: PartyContext, *, new_run: bool = False) -> None:
        self._context, self._may_start_over = context, new_run
        self._unaffordable: set[bytes] = set()  # The nonces of runs refused for value-ε.
        self._answer_seconds = context.party.policy.answer_seconds if context.party.policy else None
        self._keyring = Keyring(
            context.secret_key, list(context.study.roster.values()), context.index
        )
        self._terms = b""
        self._run_id = b""
        self._answerer: Answerer | None = None
        self._held_round = 0
        self._held_rows: Sequence[bytes] = []
        self._awake = 0
        self.nonce = b""
        self.run: Run | None = None
        self.protection: list[str] = []
        self.rejected = False
        self.ending: wire.Finish | None = None

    def receive(self, message: Message) -> Message | None:
        try:
            match message:
                case wire.Query():
                    return padded(lambda: self._on_query(message), self._answer_seconds)
                case wire.Welcome():
                    return self._on_welcome(message)
                case wire.Start() if self.run and message.nonce == self.nonce:
                    return self._on_start(message, self.run)
                case wire.Finish() if message.nonce == self.nonce:
                    return self._on_finish(message)
                case wire.Reject() if message.nonce == self.nonce:
                    raise self._rejection()
        except budget.BudgetError:
            # Value-ε depends on the values, so each further refusal would tell of them for free.
            if not isinstance(self._context.party.privacy, Gaussian) and self._is_answering():
                self._unaffordable.add(self.nonce)
            raise DeclinedError(Reason.BUDGET, "`fedopt ledger` shows on what.") from None
        raise MalformedError(f"a {type(message).__name__} is out of turn")

    def _on_welcome(self, welcome: wire.Welcome) -> Message:
        if len(welcome.nonce) != wire.NONCE_BYTES:
            raise MalformedError("its nonce has the wrong length")
        if self.run is None or (welcome.nonce, welcome.terms) != (self.nonce, self._terms):
            self.nonce, self._terms, self.run, self._answerer = *welcome, None, None
            check_terms(self._context.study, welcome.terms)
            check_fit(self._context.study, self._context.party)
            self.run = self._find_or_open_run()
        if self.run.status is not None:
            return wire.Bye(self.nonce)
        sealed = self._keyring.seal(self.run.contribution, self._binding(self.run.offer))
        return wire.Join(self.nonce, self.run.offer, sealed)

    def _find_or_open_run(self) -> Run:
        context = self._context
        runs = self._live_runs()
        fingerprint = context.study.fingerprint
        for run in reversed(runs):
            if run.coordinator_nonce == self.nonce:
                # Under other limits, even a run that has ended goes on.
                return run if run.fingerprint == fingerprint else replace(run, status=None)
        for run in context.ledger.runs():
            # A coordinator that continues a run takes new offers, so it would not notice.
            if (
                run.coordinator_nonce == self.nonce
                and run.rounds
                and run.fingerprint != fingerprint
            ):
                raise self._rejection()
        if self._may_start_over:
            self._may_start_over = False
            for run in [run for run in runs if run.status is None]:
                context.ledger.abandon(run)
        if context.ledger.spent(RHO) and not isinstance(context.party.privacy, Gaussian):
            log.warning(
                "This ledger has record-level runs. An exact run on the same data is outside "
                "their (epsilon, delta) guarantee."
            )
        allowance = budget.run_allowance(context.party.privacy, context.ledger)
        disagreement = context.party.disagreement
        objective = context.party.objective
        loss = objective.declared_loss if isinstance(objective, TableObjective) else ""
        nonce = naming_loss(context.entropy(32), loss)
        return context.ledger.open_run(
            study=context.study.name,
            fingerprint=fingerprint,
            basis=fingerprint_without_limits(context.study),
            objective=context.objective_fingerprint,
            source=context.source_fingerprint,
            coordinator_nonce=self.nonce,
            offer=make_offer(nonce, context.party.privacy, allowance).encode(),
            contribution=context.entropy(32),
            unit=budget.unit_of(context.party.privacy),
            allowance=allowance,
            disagreement=None if disagreement is None else float(disagreement),
        )

    def _rejection(self) -> StateError:
        self.rejected = True
        return StateError(
            "this party began the coordinator's run with other state, settings or code. Restore "
            f"them. {START_AGAIN}"
        )

    def _live_runs(self) -> list[Run]:
        runs = self._context.ledger.runs()
        return [run for run in runs if not run.abandoned and not changed(self._context, run)]

    def _binding(self, offer: bytes) -> bytes:
        return hashlib.sha256(self._terms).digest() + self.nonce + offer

    def _on_start(self, start: wire.Start, run: Run) -> Message:
        _check_round(start.round)
        identity = run_id(self._terms, self.nonce, start.offers)
        if self._answerer is None or identity != self._run_id:
            self._answerer = self._join_others(start, run, identity)
            self._run_id, self._held_round, self._held_rows = identity, 0, []
        return wire.Ready(identity, start.round, self._answerer.spread_asked(start.round))

    def _join_others(self, start: wire.Start, run: Run, identity: bytes) -> Answerer:
        context = self._context
        offers = read_offers(start.offers, len(context.study.roster))
        if offers[context.index].encode() != run.offer:
            raise MalformedError("it does not hold this party's offer")
        bindings = [self._binding(offer.encode()) for offer in offers]
        secret = self._keyring.common_secret(start.sealed, bindings)
        if secret is None:
            raise MalformedError("an offer does not come from the party on the roster")
        if isinstance(context.party.privacy, Gaussian):
            check_shared_noise(context.party.privacy, offers, context.index)
        if run.fingerprint != context.study.fingerprint:  # Everyone has agreed to the new limits.
            context.ledger.amend(run, fingerprint=context.study.fingerprint, status=None, x=None)
        self.protection = describe_protection(context.study, offers)
        log.info("All parties have joined. %s", " ".join(self.protection))
        masks = Masks(self._keyring, identity) if context.study.masked else None
        others = [each for each in self._live_runs() if each.status is None and each.id != run.id]
        # Not from the run id, which new limits change.
        own = self._keyring.derive(context.index, b"fedopt own" + self.nonce + run.offer)
        return Answerer(context, run, Quota(context, run, others), offers, masks, secret, own)

    def _on_query(self, query: wire.Query) -> Message | None:
        answerer, run = self._answerer, self.run
        if answerer is None or run is None or run.status is not None or query.run != self._run_id:
            raise MalformedError("the query belongs to another run")
        _check_round(query.round)
        if not self._is_answering():
            raise budget.BudgetError
        if query.base not in (0, self._held_round):
            return wire.Hello() if query.round > self._held_round else None
        before = self._held_rows if query.base else []
        asked = read_query(query, before, self._context.study, self._context.party.name)
        lanes = answerer.answer(asked)
        self._held_round, self._held_rows = query.round, asked.held
        self._awake = max(self._awake, len(asked.extras.tags))
        if lanes is not None:
            return wire.Answer(
                query.run, query.round, lanes, answerer.spread_asked(query.round + 1)
            )
        return None if answerer.awaits_public(query) else wire.Skip(query.run, run.last_round + 1)

    def _is_answering(self) -> bool:
        refused = self._unaffordable
        return self.nonce not in refused and len(refused) < _MOST_UNAFFORDABLE_RUNS

    def _on_finish(self, finish: wire.Finish) -> Message:
        study = self._context.study
        size = 8 * len(study.variables) * (len(study.weights) or 1)
        if finish.status not in list(Status) or len(finish.x) != size:
            raise MalformedError("its result does not fit the study")
        if self.run is not None:
            if finish.status == Status.CONVERGED and self._is_broken(self.run, finish.x):
                finish = finish._replace(status=int(Status.INFEASIBLE))
            for run in [*self._open_after(self.run), self.run]:
                self._context.ledger.finish(run, finish.status, finish.x)
        self.ending = finish
        self.protection = self.protection + describe_awake(study, self._awake)
        return wire.Bye(self.nonce)

    def _open_after(self, run: Run) -> list[Run]:
        """They end with it, or one would resume with a fresh limit and no --new-run."""
        runs = self._live_runs() if run.status is None else []
        return [each for each in runs if each.id > run.id and each.status is None]

    def _is_broken(self, run: Run, x: bytes) -> bool:
        """The party takes nobody's word that the result meets its own constraints."""
        study, name = self._context.study, self._context.party.name
        points = from_bytes(x).reshape(-1, len(study.variables))[:, study.used_by(name)]
        return any(breaches(self._context, run, as_rows(points + 0.0)))


def _check_round(round_number: int) -> None:
    if not 0 < round_number <= MAX_ROUND:
        raise MalformedError("its round is out of range")
