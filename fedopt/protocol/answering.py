"""How a party turns one query into lanes: evaluate, add noise, charge, mask."""

from __future__ import annotations

import hashlib
import operator
import struct
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

from fedopt.arrays import Floats
from fedopt.evaluation import read_value
from fedopt.games.cooperation import BARGAINING_STAGES, bargaining_cost
from fedopt.party import Party
from fedopt.privacy import budget, ring
from fedopt.privacy.entropy import Entropy, symmetric_uniform
from fedopt.privacy.gaussian import Gaussian
from fedopt.privacy.ledger import Ledger, Run
from fedopt.privacy.masks import Masks, common_draw
from fedopt.privacy.mechanisms import Mixed, spread_at
from fedopt.protocol.consent import Box, DeclinedError
from fedopt.protocol.messages import MalformedError, Query, Reason
from fedopt.protocol.offers import Noise, Offer, needs_public_values
from fedopt.protocol.rows import from_bytes, numbers
from fedopt.study import Kind, Study

Evaluate: TypeAlias = Callable[[Sequence[Floats]], Iterator[tuple[int, Any]]]
"""Yields each point's index and what the objective returned there, as each one finishes."""

_SETTINGS = struct.Struct("<IIddI")
_ORDER = operator.itemgetter(0)


@dataclass(frozen=True)
class Seat:
    """Everything that a party holds for as long as its process lives."""

    study: Study
    party: Party
    secret_key: bytes
    objective_fingerprint: str
    ledger: Ledger
    evaluate: Evaluate
    entropy: Entropy

    @property
    def index(self) -> int:
        return list(self.study.roster).index(self.party.name)


class _Known(NamedTuple):
    """A point of the current round. `fixed` is None if it failed, and under Gaussian."""

    order: int
    value: Any
    fixed: int | None


class Answerer:
    """Answers the queries of one run, among one set of offers."""

    def __init__(
        self, seat: Seat, run: Run, offers: Sequence[Offer], masks: Masks | None, secret: bytes
    ) -> None:
        self._seat, self._run, self._masks, self._secret = seat, run, masks, secret
        self._privacy = seat.party.privacy
        self._box = Box(seat.study, seat.party)
        self._index = seat.index
        self._known: dict[bytes, _Known] = {}
        self._stage = 0
        self._needs_public = needs_public_values(seat.study, offers)
        own = offers[self._index]
        self._own_gamma = own.own_gamma or seat.study.kind == Kind.GAME
        common = [offer for offer in offers if offer.noise == Noise.MIXED and not offer.own_gamma]
        self._gamma_every_round = not all(offer.either_or for offer in common)

    def spread_asked(self, round_number: int) -> float:
        """The least u that this party wants for the common γ."""
        if isinstance(self._privacy, Mixed) and not self._own_gamma:
            return spread_at(self._privacy, round_number)
        return 0.0

    def answer(self, query: Query, rows: Sequence[bytes]) -> bytes | None:
        """Masked lanes; None while f's values are awaited, or if the round's number is used up."""
        self._check(query, len(rows))
        settings = _SETTINGS.pack(query.round, len(rows), query.spread, query.share, query.stage)
        digest = hashlib.sha256(b"".join([query.run, settings, *rows, query.public])).digest()
        ledger = self._seat.ledger
        if query.round <= self._run.last_round:
            lanes = ledger.earlier_answer(self._run, query.round, digest)
        else:
            if isinstance(self._privacy, Gaussian):  # Unpaid evaluations would leak their timing.
                budget.gaussian_cost(self._privacy, ledger, self._run, query.share)
            try:
                points = self._evaluate(query, rows)
                lanes = None if self.awaits_public(query) else self._release(query, points, digest)
            finally:
                ledger.flush()
        if lanes is None or self._masks is None:
            return lanes
        return self._masks.apply(lanes, digest)

    def awaits_public(self, query: Query) -> bool:
        return self._needs_public and not query.public

    def _check(self, query: Query, count: int) -> None:
        if len(query.public) not in (0, 8 * count * self._needs_public):
            raise MalformedError("f's values do not fit the points")
        if not self.spread_asked(query.round) <= query.spread <= self._needs_public:
            raise MalformedError("its spread is not the largest that was asked for")
        study = self._seat.study
        stages = BARGAINING_STAGES if study.kind == Kind.BARGAIN else max(len(study.weights), 1)
        if not 0 <= query.stage < stages:
            raise MalformedError("the study has no such stage")
        if not (0 < query.share <= 1 if isinstance(self._privacy, Gaussian) else query.share >= 0):
            raise MalformedError("its share of the budget is out of range")

    def _evaluate(self, query: Query, rows: Sequence[bytes]) -> list[_Known]:
        ledger, before = self._seat.ledger, self._known
        if query.stage != self._stage:
            before = {}
        known = before.copy()
        missing: dict[bytes, bool] = {}
        for row in [row for row in rows if row not in known]:
            self._box.check(row)
            stored, seen = ledger.look_up(self._run, row)
            if stored:
                known[row] = self._prepared(*stored, query.stage)
            else:
                missing[row] = not seen
        self._check_point_limit(sum(missing.values()))
        new = list(missing)
        read = self._privacy.read if isinstance(self._privacy, Gaussian) else read_value
        for done, (place, returned) in enumerate(self._seat.evaluate([*map(from_bytes, new)]), 1):
            row = new[place]
            stored = ledger.add_evaluation(
                self._run, query.round, row, read(returned), novel=missing[row]
            )
            known[row] = self._prepared(*stored, query.stage)
            if done < len(new):  # The last one shares the answer's commit.
                ledger.flush()
        points = [known[row] for row in rows]
        self._known, self._stage = dict(zip(rows, points, strict=True)), query.stage
        return points

    def _check_point_limit(self, novel: int) -> None:
        policy = self._seat.party.policy
        limit = policy.max_points if policy else None
        if novel and limit is not None and self._seat.ledger.distinct_points + novel > limit:
            raise DeclinedError(Reason.POINT_LIMIT, f"Its policy has max_points = {limit}.")

    def _prepared(self, order: int, value: Any, stage: int) -> _Known:
        if isinstance(self._privacy, Gaussian):
            return _Known(order, value, None)
        if self._seat.party.disagreement is not None:
            value = bargaining_cost(value, self._seat.party.disagreement, stage)
        if self._seat.study.weights:
            value *= self._seat.study.weights[stage][self._index]
        return _Known(order, value, ring.to_fixed(value))

    def _release(self, query: Query, points: Sequence[_Known], digest: bytes) -> bytes:
        seat = self._seat
        parties = len(seat.study.roster)
        public = [value / parties for value in numbers(query.public)]
        factor, gamma_only = self._draw_factor(query, digest)
        values, cost, scale, left = self._add_noise(query, points, public, gamma_only)
        if factor != 1.0:
            values = _scaled(values, public or [0.0] * len(values), factor)
        exact = not isinstance(self._privacy, Gaussian)
        sunk = exact and None in values and any(ring.has_sunk(point.value) for point in points)
        lanes = ring.pack(values, seat.entropy, sunk=sunk)
        seat.ledger.charge(self._run, query.round, digest, lanes, cost=cost, scale=scale, left=left)
        return lanes

    def _draw_factor(self, query: Query, digest: bytes) -> tuple[float, bool]:
        """1 + γ, and whether this is one of the party's rounds without η."""
        factor, coin = 1.0, False
        if query.spread:
            draw, coin = common_draw(self._secret, digest)
            if coin or self._gamma_every_round:
                factor += query.spread * draw
        if not isinstance(self._privacy, Mixed):
            return factor, False
        if self._own_gamma:
            own = self._seat.entropy(9)
            coin = bool(own[8] & 1)
            if coin or not self._privacy.either_or:
                factor *= 1 + spread_at(self._privacy, query.round) * symmetric_uniform(own[:8])
        return factor, coin and self._privacy.either_or and factor != 1.0

    def _add_noise(
        self, query: Query, points: Sequence[_Known], public: Sequence[float], gamma_only: bool
    ) -> budget.Release:
        privacy, ledger = self._privacy, self._seat.ledger
        if isinstance(privacy, Gaussian):
            cost = budget.gaussian_cost(privacy, ledger, self._run, query.share)
            return budget.Release([*privacy.release([p.value for p in points], cost)], cost)
        values = [point.fixed for point in points]
        if privacy is None:
            return budget.Release(values)
        totals = None
        if isinstance(privacy, Mixed) and (privacy.either_or or privacy.scale == 0):
            pairs = sorted(zip(points, public or [0.0] * len(points), strict=True))
            totals = [p.value + f for p, f in pairs if p.fixed is not None and f == f]
        return budget.release_laplace(
            privacy,
            ledger,
            self._run,
            query.round,
            values,
            [value for _, value, fixed in sorted(points, key=_ORDER) if fixed is not None],
            totals=totals,
            gamma_only=gamma_only,
            entropy=self._seat.entropy,
        )


def _scaled(values: list[int | None], public: Sequence[float], factor: float) -> list[int | None]:
    """l + γ (f/J + l). Applied to values that already hold η, so it costs no more budget."""
    numerator, denominator = factor.as_integer_ratio()
    return [
        None if own is None or share is None else (own + share) * numerator // denominator - share
        for own, share in zip(values, map(ring.to_fixed, public), strict=True)
    ]
