"""How a party turns one query into lanes: evaluate, add noise, charge, mask."""

import hashlib
import math
import struct
from collections.abc import Mapping, Sequence

from fedopt.games.cooperation import BARGAINING_STAGES
from fedopt.party import budget
from fedopt.party.context import PartyContext
from fedopt.party.ledger import Charge, Draw, Run
from fedopt.party.points import Known, Points
from fedopt.party.quota import Quota
from fedopt.privacy import ring
from fedopt.privacy.dither import within
from fedopt.privacy.entropy import symmetric_uniform
from fedopt.privacy.gaussian import Gaussian
from fedopt.privacy.gaussian_clipping import lattice_exponent
from fedopt.privacy.masks import Masks, common_draw
from fedopt.privacy.mechanisms import Additive, Mixed, spread_at
from fedopt.protocol.messages import MalformedError, Query
from fedopt.protocol.offers import Noise, Offer, any_with, needs_public_values
from fedopt.protocol.rows import numbers
from fedopt.study.terms import Kind

_SETTINGS = struct.Struct("<IIddI")


class Answerer:
    """Answers the queries of one run, among one set of offers."""

    def __init__(
        self,
        context: PartyContext,
        run: Run,
        quota: Quota,
        offers: Sequence[Offer],
        masks: Masks | None,
        secret: bytes,
    ) -> None:
        self._context, self._run, self._masks, self._secret = context, run, masks, secret
        self._privacy, study = context.party.privacy, context.study
        # Dither hides a term in a sum, and γ in a product. Turning masks off changes no iterate.
        is_summed = study.kind != Kind.GAME and len(offers) > 1
        dithered = is_summed or any_with(Noise.MIXED, offers)
        self._quota, self._points = quota, Points(context, run, quota, dithered=dithered)
        self._is_gaussian = isinstance(self._privacy, Gaussian)
        self._stages = BARGAINING_STAGES if study.kind == Kind.BARGAIN else len(study.weights) or 1
        self._needs_public = needs_public_values(study, offers)
        self._own_gamma = offers[context.index].own_gamma or study.kind == Kind.GAME
        common = [offer for offer in offers if offer.noise == Noise.MIXED and not offer.own_gamma]
        self._gamma_every_round = not all(offer.either_or for offer in common)

    def spread_asked(self, round_number: int) -> float:
        """The least u that this party wants for the common γ."""
        if isinstance(self._privacy, Mixed) and not self._own_gamma:
            return spread_at(self._privacy, round_number)
        return 0.0

    def awaits_public(self, query: Query) -> bool:
        return self._needs_public and not query.public

    def answer(self, query: Query, rows: Sequence[bytes]) -> bytes | None:
        """Masked lanes; None while f's values are awaited, or if the round's number is used up."""
        self._check(query, len(rows))
        settings = _SETTINGS.pack(query.round, len(rows), query.spread, query.share, query.stage)
        digest = hashlib.sha256(b"".join([query.run, settings, *rows, query.public])).digest()
        respond = self._repeat if query.round <= self._run.last_round else self._release
        try:
            lanes = respond(query, rows, digest)
        finally:
            self._context.ledger.flush()
        if lanes is None or self._masks is None:
            return lanes
        return self._masks.apply(lanes, digest)

    def _check(self, query: Query, count: int) -> None:
        if len(query.public) not in (0, 8 * count * self._needs_public):
            raise MalformedError("f's values do not fit the points")
        if not self.spread_asked(query.round) <= query.spread <= self._needs_public:
            raise MalformedError("its spread is not the largest that was asked for")
        if not 0 <= query.stage < self._stages:
            raise MalformedError("the study has no such stage")
        least, most = (budget.LEAST_SHARE, 1) if self._is_gaussian else (0, math.inf)
        if not least <= query.share <= most:
            raise MalformedError("its share of the budget is out of range")

    def _repeat(self, query: Query, rows: Sequence[bytes], digest: bytes) -> bytes | None:
        """The lanes that were sent under this query's mask, or None: others would unmask both."""
        draw = self._context.ledger.earlier_draw(self._run, query.round, digest)
        if draw is None or draw.lanes is not None:
            return draw and draw.lanes
        known = self._points.at(rows, query.round, query.stage)
        values = self._noisy(query, [known[row].fixed for row in rows], draw)
        lanes = ring.pack(values, self._context.entropy)
        return lanes if _digest_of(lanes) == draw.lanes_digest else None

    def _release(self, query: Query, rows: Sequence[bytes], digest: bytes) -> bytes | None:
        privacy, ledger = self._privacy, self._context.ledger
        self._quota.check_round()
        charge = Charge()
        if isinstance(privacy, Gaussian):
            # First, since unpaid evaluations would leak their timing.
            charge = Charge(budget.gaussian_cost(privacy, ledger, self._run, query.share))
        if self.awaits_public(query):
            # Working while the coordinator evaluates f is a credit of one round, and no more.
            if not (self._is_gaussian or ledger.has_unpaid_points):
                self._points.at(rows, query.round, query.stage)
            return None
        known = self._points.at(rows, query.round, query.stage)
        factor, gamma_only = self._draw_factor(query, digest)
        values, shift = [known[row].fixed for row in rows], 0
        if isinstance(privacy, Gaussian):
            released = privacy.release([known[row].value for row in rows], charge.cost)
            # Noise on a lattice leaves the digits below it to the other parties, as rounding does.
            step = math.ldexp(1.0, lattice_exponent(privacy.clip))
            values = [each + within(step, self._context.entropy(32)) for each in released]
        elif privacy is not None:
            shift, charge = self._draw_shift(privacy, query, rows, known, gamma_only)
        values = self._noisy(query, values, Draw(shift, factor))
        # Only these rounds hold randomness that the shift and the factor do not capture.
        irregular = self._is_gaussian or None in values
        sunk = irregular and not self._is_gaussian and _any_sunk(known)
        lanes = ring.pack(values, self._context.entropy, sunk=sunk)
        stored = Draw(lanes=lanes) if irregular else Draw(shift, factor, None, _digest_of(lanes))
        points_left = self._quota.distinct_points_left
        ledger.charge(self._run, query.round, digest, stored, charge, points_left)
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
            own = self._context.entropy(9)
            coin = bool(own[8] & 1)
            if coin or not self._privacy.either_or:
                factor *= 1 + spread_at(self._privacy, query.round) * symmetric_uniform(own[:8])
        return factor, coin and self._privacy.either_or and factor != 1.0

    def _draw_shift(
        self,
        privacy: Additive,
        query: Query,
        rows: Sequence[bytes],
        known: Mapping[bytes, Known],
        gamma_only: bool,
    ) -> tuple[int, Charge]:
        totals = None
        if isinstance(privacy, Mixed) and (privacy.either_or or privacy.scale == 0):
            shares = dict(zip(rows, self._public_shares(query, len(rows)), strict=True))
            sums = [point.value + shares[row] for row, point in known.items()]
            totals = [total for total in sums if abs(total) <= ring.LARGEST_VALUE]
        return budget.draw_laplace(
            privacy,
            self._context.ledger,
            self._run,
            query.round,
            [value for _, value, fixed in known.values() if fixed is not None],
            totals=totals,
            gamma_only=gamma_only,
            entropy=self._context.entropy,
        )

    def _public_shares(self, query: Query, count: int) -> list[float]:
        """f/J at each point; zeros in a game, which has no f."""
        parties = len(self._context.study.roster)
        return [value / parties for value in numbers(query.public)] or [0.0] * count

    def _noisy(self, query: Query, values: list[int | None], draw: Draw) -> list[int | None]:
        """v + γ (f/J + v), for v = l + η. Since γ comes after η, it costs no more budget."""
        shift = draw.shift
        values = [None if value is None else value + shift for value in values]
        if draw.factor == 1.0:
            return values
        top, bottom = draw.factor.as_integer_ratio()
        shares = map(ring.to_fixed, self._public_shares(query, len(values)))
        return [
            None if own is None or share is None else (own + share) * top // bottom - share
            for own, share in zip(values, shares, strict=True)
        ]


def _digest_of(lanes: bytes) -> bytes:
    return hashlib.sha256(lanes).digest()


def _any_sunk(known: Mapping[bytes, Known]) -> bool:
    return any(ring.has_sunk(point.value) for point in known.values())
