"""The coordinator's state machine: messages in, and an outbox of messages to send."""

import time
from collections.abc import Sequence
from dataclasses import dataclass

from fedopt.privacy import ring
from fedopt.privacy.masks import SEALED_BYTES
from fedopt.protocol import messages as wire
from fedopt.protocol.extras import NO_EXTRAS, Extras
from fedopt.protocol.messages import MalformedError, Message, Reason
from fedopt.protocol.offers import OFFER_BYTES, read_offers, run_id
from fedopt.protocol.rows import changes, split
from fedopt.support.limits import MAX_ROUND


@dataclass
class Request:
    """What the solver wants to know. `public` stays empty until f is needed and known.

    `stencil` has the same points as `rows`, if `extras` say that they travel so.
    """

    rows: Sequence[bytes]
    share: float = 0.0
    stage: int = 0
    public: bytes = b""
    stencil: bytes = b""
    extras: Extras = NO_EXTRAS


class CoordinatorMachine:
    """Brings every party, whenever it says hello, to the current round.

    `offers` holds all offers once a run has begun; a party that brings another is rejected.
    """

    def __init__(
        self, names: Sequence[str], terms: bytes, nonce: bytes, offers: bytes, first_round: int
    ) -> None:
        self.names = list(names)
        self.welcome = wire.Welcome(nonce, terms)
        self.offers = offers
        self.round = first_round
        self.outbox: list[tuple[Sequence[str], Message]] = []
        self.answers: dict[str, bytes] = {}
        self.seconds: dict[str, float] = {}
        self.declined: tuple[str, Reason, str] | None = None
        self.untold: set[str] = set()
        self._terms, self._nonce = terms, nonce
        self._run_id = b""
        self._joins: dict[str, wire.Join] = {}
        self._spreads: dict[str, float] = {}
        self._next_spreads: dict[str, float] = {}
        self._request: Request | None = None
        self._query: wire.Query | None = None
        self._asked_at = 0.0
        self._answer_bytes = 0
        # Who is ready, and who among them holds the points of the last query.
        self._ready: set[str] = set()
        self._holding: set[str] = set()
        # Who was sent the query. Its answer counts even if it said hello while that was under way.
        self._asked: set[str] = set()
        self._held: tuple[int, Sequence[bytes]] = (0, [])
        self._finish: wire.Finish | None = None

    def waiting_for(self) -> list[str]:
        if self._finish:
            return [name for name in self.names if name in self.untold]
        done = self.answers if self._query else self._spreads if self._run_id else self._joins
        return [name for name in self.names if name not in done]

    def all_ready(self) -> bool:
        return len(self._spreads) == len(self.names)

    def all_answered(self) -> bool:
        return len(self.answers) == len(self.names)

    def ask(self, request: Request) -> None:
        """Sends the query as soon as every party is ready. Asking again adds f's values."""
        self._request = request
        self.answers.clear()
        if not self.all_ready():
            return
        if self._query is None:
            self._asked_at = time.monotonic()
        if request.stencil:  # A party takes only its own variables from it, and so holds no rows.
            base, kept, fresh = 0, b"", request.stencil
        else:
            base, before = self._held
            kept, fresh = changes(request.rows, before)
        spread = max(self._spreads.values())
        self._query = wire.Query(
            self._run_id,
            self.round,
            base,
            kept,
            fresh,
            request.public,
            spread,
            request.share,
            request.stage,
            request.extras.encode(),
        )
        self._answer_bytes = request.extras.lanes(len(request.rows)) * ring.LANE_BYTES
        self._held = (self.round, [] if request.stencil else request.rows)
        self._asked = set(self._holding)
        self.outbox.append((list(self._holding), self._query))
        if len(self._holding) < len(self._ready):
            self._send_whole_query([*self._ready - self._holding])

    def advance(self) -> None:
        """Closes a round that everyone has answered."""
        self.round += 1
        self._spreads, self._next_spreads = self._next_spreads, {}
        self._request = self._query = None
        self.answers = {}

    def finish(self, status: int, x: bytes, untold: Sequence[str]) -> None:
        self._finish = wire.Finish(self._nonce, status, x)
        self._request = self._query = None
        self.untold = set(untold)
        self.outbox.append((untold, self._finish))

    def receive(self, name: str, message: Message) -> None:
        """Ignores what is stale or repeated, and raises MalformedError for what is senseless."""
        match message:
            case wire.Answer():
                self._on_answer(name, message)
            case wire.Hello():
                self._ready.discard(name)
                self._holding.discard(name)
                self._send(name, self.welcome)
            case wire.Join() | wire.Decline() | wire.Bye() if message.nonce != self._nonce:
                pass
            case wire.Join() | wire.Decline() if self._finish:
                self._send(name, self._finish)
            case wire.Join():
                self._on_join(name, message)
            case wire.Decline():
                if message.reason not in list(Reason):
                    raise MalformedError("it declines for no known reason")
                self.declined = (name, Reason(message.reason), message.where)
            case wire.Bye():
                self.untold.discard(name)
            case wire.Ready() | wire.Skip() if not self._run_id or message.run != self._run_id:
                pass
            case wire.Ready():
                self._on_ready(name, message)
            case wire.Skip():
                self._on_skip(message)
            case _:
                raise MalformedError(f"a party does not send a {type(message).__name__}")

    def _send(self, name: str, message: Message) -> None:
        self.outbox.append(([name], message))

    def _on_join(self, name: str, join: wire.Join) -> None:
        read_offers(join.offer, 1)
        if len(join.sealed) != SEALED_BYTES * len(self.names):
            raise MalformedError("its sealed parts have the wrong length")
        if self.offers and join.offer != split(self.offers, OFFER_BYTES)[self.names.index(name)]:
            self._send(name, wire.Reject(self._nonce))
            raise MalformedError("the party's state is not the one with which the run began")
        self._joins[name] = join
        if self._run_id:
            self._send_start([name])
        elif len(self._joins) == len(self.names):
            self.offers = b"".join(self._joins[each].offer for each in self.names)
            self._run_id = run_id(self._terms, self._nonce, self.offers)
            self._send_start(self.names)

    def _send_start(self, names: Sequence[str]) -> None:
        for name in names:
            first = self.names.index(name) * SEALED_BYTES
            parts = [self._joins[each].sealed[first : first + SEALED_BYTES] for each in self.names]
            self._send(name, wire.Start(self._nonce, self.offers, b"".join(parts), self.round))

    def _on_ready(self, name: str, ready: wire.Ready) -> None:
        _check_spread(ready.spread)
        if self._finish:
            self._send(name, self._finish)
        elif ready.round == self.round - 1:  # The round closed while it was rejoining.
            self._send_start([name])
        elif ready.round == self.round and name not in self._ready:
            self._ready.add(name)
            wants_more = self._query is not None and ready.spread > self._query.spread
            self._spreads[name] = max(ready.spread, self._spreads.get(name, 0.0))
            if self._request and (self._query is None or wants_more):
                self.ask(self._request)
            elif self._query and name not in self.answers:
                self._send_whole_query([name])

    def _send_whole_query(self, names: list[str]) -> None:
        query = self._query
        assert query is not None
        if query.base:
            kept, fresh = changes(self._held[1], [])
            query = query._replace(base=0, kept=kept, fresh=fresh)
        self.outbox.append((names, query))
        self._holding.update(names)
        self._asked.update(names)

    def _on_answer(self, name: str, answer: wire.Answer) -> None:
        query = self._query
        if query is None or answer.round != query.round or answer.run != query.run:
            return
        if name in self.answers or name not in self._asked:
            return
        if len(answer.lanes) != self._answer_bytes:
            raise MalformedError("its answer has the wrong length")
        _check_spread(answer.next_spread)
        self._ready.add(name)
        self._holding.add(name)
        self.answers[name] = answer.lanes
        self.seconds[name] = time.monotonic() - self._asked_at
        self._next_spreads[name] = answer.next_spread

    def _on_skip(self, skip: wire.Skip) -> None:
        if skip.round > MAX_ROUND:
            raise MalformedError("its round is out of range")
        if skip.round <= self.round or self._finish:
            return
        self.round = skip.round
        self._query = None
        self.answers.clear()
        self._spreads.clear()
        self._ready.clear()
        self._holding.clear()
        self._send_start(self.names)


def _check_spread(spread: float) -> None:
    if not 0 <= spread <= 1:
        raise MalformedError("its spread is out of range")
