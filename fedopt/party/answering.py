"""How a party turns one query into lanes: evaluate, add noise, charge, mask."""

import hashlib
import math
from collections.abc import Mapping, Sequence

from fedopt.games.cooperation import BARGAINING_STAGES
from fedopt.party import budget
from fedopt.party.asked import Asked
from fedopt.party.context import PartyContext
from fedopt.party.ledger_format import Charge, Draw, Run
from fedopt.party.model_guard import check_model_round
from fedopt.party.outcomes import Outcomes, breaches
from fedopt.party.own_rows import OwnRows
from fedopt.party.points import Known, Points
from fedopt.party.quota import Quota
from fedopt.privacy import ring
from fedopt.privacy.dither import within
from fedopt.privacy.entropy import symmetric_uniform
from fedopt.privacy.gaussian import Gaussian
from fedopt.privacy.gaussian_clipping import lattice_exponent
from fedopt.privacy.masks import Masks, common_draw
from fedopt.privacy.mechanisms import Additive, Mixed, spread_at
from fedopt.protocol.extras import with_own
from fedopt.protocol.messages import MalformedError, Query
from fedopt.protocol.offers import Noise, Offer, any_with, needs_public_values
from fedopt.protocol.rows import numbers
from fedopt.solver.regression import CURVATURE_STAGE
from fedopt.study.terms import Kind


class Answerer:
    """Answers the queries of one run, among one set of offers.

    All parties share `secret`, and none has this one's `own_secret`.
    """

    def __init__(
        self,
        context: PartyContext,
        run: Run,
        quota: Quota,
        offers: Sequence[Offer],
        masks: Masks | None,
        secret: bytes,
        own_secret: bytes,
    ) -> None:
        self._context, self._run, self._masks, self._secret = context, run, masks, secret
        self._privacy, study = context.party.privacy, context.study
        # Dither hides a term in a sum, and γ in a product. Turning masks off changes no iterate.
        is_summed = study.kind != Kind.GAME and len(offers) > 1
        dithered = is_summed or any_with(Noise.MIXED, offers)
        has_gaussian = any_with(Noise.GAUSSIAN, offers)
        self._outcomes = outcomes = Outcomes(context, run, has_gaussian=has_gaussian)
        self._quota, self._points = quota, Points(context, run, quota, outcomes, dithered=dithered)
        self._own_rows = OwnRows(own_secret)
        self._total_count = 0 if has_gaussian else len(study.totals)
        self._is_gaussian = isinstance(self._privacy, Gaussian)
        self._stages = BARGAINING_STAGES if study.kind == Kind.BARGAIN else len(study.weights) or 1
        if study.model and has_gaussian:
            self._stages = CURVATURE_STAGE + 1
        self._has_gaussian = has_gaussian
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

    def answer(self, asked: Asked) -> bytes | None:
        """Masked lanes; None while f's values are awaited, or if the round's number is used up."""
        self._check(asked)
        respond = self._repeat if asked.query.round <= self._run.last_round else self._release
        try:
            lanes = respond(asked)
        finally:
            self._context.ledger.flush()
        if lanes is None or self._masks is None:
            return lanes
        return self._masks.apply(lanes, asked.digest)

    def _check(self, asked: Asked) -> None:
        query = asked.query
        if asked.extras.totals.stop > self._total_count:
            raise MalformedError("it asks for a total that this run does not have")
        if len(query.public) not in (0, 8 * len(asked.rows) * self._needs_public):
            raise MalformedError("f's values do not fit the points")
        if not self.spread_asked(query.round) <= query.spread <= self._needs_public:
            raise MalformedError("its spread is not the largest that was asked for")
        if not 0 <= query.stage < self._stages:
            raise MalformedError("the study has no such stage")
        least, most = (budget.LEAST_SHARE, 1) if self._is_gaussian else (0, math.inf)
        if not least <= query.share <= most:
            raise MalformedError("its share of the budget is out of range")

    def _repeat(self, asked: Asked) -> bytes | None:
        """The lanes that were sent under this query's mask, or None: others would unmask both."""
        query, rows = asked.query, asked.rows
        draw = self._context.ledger.earlier_draw(self._run, query.round, asked.digest)
        if draw is None or draw.lanes is not None:
            return draw and draw.lanes
        known = self._points.at(rows, query.round, query.stage)
        values = self._noisy(query, [known[row].fixed for row in rows], draw)
        lanes, _ = self._pack(asked, values, known)
        return lanes if _digest_of(lanes) == draw.lanes_digest else None

    def _release(self, asked: Asked) -> bytes | None:
        query, rows, digest = asked.query, asked.rows, asked.digest
        privacy, ledger = self._privacy, self._context.ledger
        self._quota.check_round()
        if not self._is_gaussian:
            check_model_round(self._context.study, rows, self._quota.rounds, self._has_gaussian)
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
            evaluations, paired = [known[row].value for row in rows], query.stage == CURVATURE_STAGE
            released = privacy.release(evaluations, charge.cost, paired=paired)
            # Noise on a lattice leaves the digits below it to the other parties, as rounding does.
            step = math.ldexp(1.0, lattice_exponent(privacy.clip))
            values = [each + within(step, self._context.entropy(32)) for each in released]
        elif privacy is not None:
            shift, charge = self._draw_shift(privacy, query, rows, known, gamma_only)
        values = self._noisy(query, values, Draw(shift, factor))
        lanes, has_failures = self._pack(asked, values, known)
        # Only these rounds hold randomness that the shift and the factor do not capture.
        irregular = self._is_gaussian or has_failures
        stored = Draw(lanes=lanes) if irregular else Draw(shift, factor, None, _digest_of(lanes))
        points_left = self._quota.distinct_points_left
        ledger.charge(self._run, query.round, digest, stored, charge, points_left)
        return lanes

    def _pack(
        self, asked: Asked, values: list[int | None], known: Mapping[bytes, Known]
    ) -> tuple[bytes, bool]:
        """The lanes before their masks, and whether any of them has failed."""
        extras, rows = asked.extras, asked.rows
        if extras.final:
            is_broken = breaches(self._context, self._run, rows)
            values = [None if bad else value for value, bad in zip(values, is_broken, strict=True)]
        shares = [known[row].shares[at] for at in extras.totals for row in rows]
        own = self._own_rows.part(asked, known, self._outcomes.counts)
        lanes = [*values, *shares, *own.cells]
        has_failures = None in lanes
        sunk = has_failures and not self._is_gaussian and _any_sunk(known)
        packed = ring.pack(lanes, self._context.entropy, sunk=sunk)
        return with_own(packed, own.rows, own.calls), has_failures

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
            pairs = zip(
                map(known.__getitem__, rows), self._public_shares(query, len(rows)), strict=True
            )
            in_order = sorted(pairs, key=lambda pair: pair[0].order)
            sums = [point.value + share for point, share in in_order]
            totals = [total for total in sums if abs(total) <= ring.LARGEST_VALUE]
        return budget.draw_laplace(
            privacy,
            self._context.ledger,
            self._run,
            query.round,
            [point.value for point in known.values() if point.fixed is not None],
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
