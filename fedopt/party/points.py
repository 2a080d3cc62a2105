"""A party's values at a round's points: remembered, read from its ledger, or evaluated once."""

import logging
import math
import operator
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from fedopt.errors import SetupError
from fedopt.games.cooperation import bargaining_cost
from fedopt.objectives.evaluation import Vectorised, read_value
from fedopt.objectives.outages import Outages
from fedopt.objectives.outcome import Outcome, cost_of
from fedopt.party.consent import answering_region, check_inside
from fedopt.party.context import PartyContext
from fedopt.party.earlier import EarlierValues
from fedopt.party.ledger import RHO
from fedopt.party.ledger_format import Evaluation, Run
from fedopt.party.outcomes import Outcomes, Parts, is_failure
from fedopt.party.quota import Quota
from fedopt.privacy import ring
from fedopt.privacy.dither import Dither, rounding_step
from fedopt.privacy.gaussian import Gaussian
from fedopt.protocol.rows import as_points, from_bytes, numbers
from fedopt.support.batching import Batching

log = logging.getLogger("fedopt.party")

_SHORT_VALUES_BEFORE_WARNING = 12


class Known(NamedTuple):
    """`value` is the party's term of the sum. `fixed` is None if it failed, and under Gaussian.

    `parts` is the rest of its `Outcome`, and `shares` has its totals in fixed point.
    """

    order: int
    value: Any
    fixed: int | None
    parts: Parts | None = None
    shares: Sequence[int | None] = ()


class Points:
    def __init__(
        self, context: PartyContext, run: Run, quota: Quota, outcomes: Outcomes, *, dithered: bool
    ) -> None:
        self._context, self._run, self._quota = context, run, quota
        self._dither = Dither(context.dither_key or context.secret_key) if dithered else None
        self._region = answering_region(context.study, context.party)
        self._lower, self._upper = self._region.lower.tolist(), self._region.upper.tolist()
        self._index = context.index
        self._known: dict[bytes, Known] = {}
        self._stage = 0
        self._short_values: set[float] = set()
        self._outcomes, self._total_count = outcomes, len(context.study.totals)
        self._commits = Batching()
        self._earlier = EarlierValues(context, run)
        self._call = context.evaluate
        # A table needs nothing that could be down, and Gaussian's records fail one by one.
        if not isinstance(context.party.objective, Vectorised) and run.unit != RHO:
            runs = filter(None, [run, self._earlier.run])
            worked = (from_bytes(x) for each in runs for x, _ in context.ledger.sample_points(each))
            self._call = Outages(
                context.evaluate,
                is_failure,
                worked=next(worked, None),
                seconds=context.outage_seconds,
                store=context.ledger.flush,
            ).evaluate

    def at(self, rows: Sequence[bytes], round_number: int, stage: int) -> dict[bytes, Known]:
        """Just those rows, in the order of their evaluation. The caller flushes the ledger."""
        if stage != self._stage:
            self._known, self._stage = {}, stage
        known, ledger = self._known, self._context.ledger
        for row in known.keys() - rows:
            del known[row]
        if not (new := [*dict.fromkeys([row for row in rows if row not in known])]):
            return known
        if len(new) > 1 or not self._is_inside(numbers(new[0])):
            party = self._context.party.name
            check_inside(self._context.study, party, self._region, as_points(new))
        missing: dict[bytes, bool] = {}
        for row in new:
            stored, seen = ledger.look_up(self._run, row)
            if stored:
                known[row] = self._as_known(row, stored)
            else:
                missing[row] = not seen
        if len(missing) < len(new):
            self._known = dict(sorted(known.items(), key=lambda item: item[1].order))
        self._evaluate(missing, round_number)
        return self._known

    def _is_inside(self, x: Sequence[float]) -> bool:
        """Quicker than NumPy for one point."""
        return all(map(operator.le, self._lower, x)) and all(map(operator.le, x, self._upper))

    def _evaluate(self, is_novel: dict[bytes, bool], round_number: int) -> None:
        if not is_novel:
            return
        self._quota.check_points(len(is_novel), sum(is_novel.values()))
        ledger = self._context.ledger
        for done, (row, value, step) in enumerate(self._values(is_novel), 1):
            stored = ledger.add_evaluation(
                self._run, round_number, row, value, step, novel=is_novel[row]
            )
            self._known[row] = self._as_known(row, stored)
            if done < len(is_novel) and self._commits.is_due():  # The last shares a commit.
                ledger.flush()

    def _values(self, is_novel: dict[bytes, bool]) -> Iterator[tuple[bytes, float | bytes, float]]:
        """Each point with what the ledger keeps of it: from an earlier run, or else evaluated."""
        seen = [row for row, novel in is_novel.items() if not novel]
        reused = self._earlier.at(seen) if seen else {}
        for row, (_, value, step) in reused.items():
            if isinstance(value, float):  # Release 1 kept no step.
                step = step or rounding_step(value, self._context.party.rounding, value)
            self._outcomes.note_stored(row, value)
            yield row, value, step
        rows = [row for row in is_novel if row not in reused]
        for place, returned in self._call([*map(from_bytes, rows)]):
            yield rows[place], *self._read(rows[place], returned)

    def _read(self, row: bytes, returned: Any) -> tuple[float | bytes, float]:
        """What the ledger keeps of a point, and the width of its cost's dither."""
        privacy, cost = self._context.party.privacy, cost_of(returned)
        if not isinstance(privacy, Gaussian):
            return self._outcomes.read(row, returned), self._step(row, read_value(cost), cost)
        if isinstance(returned, Outcome):
            raise SetupError(
                "under Gaussian an objective returns one loss per record, and no Outcome. Give "
                "the study bounds or linear constraints in place of its own."
            )
        return privacy.read(returned), 0.0

    def _step(self, row: bytes, value: float, returned: Any) -> float:
        """Also warns, once, of an objective that seems to round without saying so."""
        rounding, short = self._context.party.rounding, self._short_values
        step = rounding_step(value, rounding, returned)
        if rounding or not self._dither or len(short) >= _SHORT_VALUES_BEFORE_WARNING:
            return step
        if step:
            short.clear()
        elif math.isfinite(value) and any(map(rounding_step, numbers(row))):
            short.add(value)
            if len(short) == _SHORT_VALUES_BEFORE_WARNING:
                log.warning(
                    "The objective's values have few digits, so the sum's further digits show the "
                    'other parties\' values. If it rounds, say how, as in rounding = "%.6g" or '
                    '"float32". If not, set rounding = "exact".'
                )
        return step

    def _as_known(self, row: bytes, stored: Evaluation) -> Known:
        order, value, step = stored
        if isinstance(self._context.party.privacy, Gaussian):
            return Known(order, value, None)
        parts = Parts.unpack(value) if isinstance(value, bytes) else None
        value = parts.cost if parts else value
        term = self._term(value)
        fixed = ring.to_fixed(term)
        if fixed is not None and self._dither:
            dither = self._dither(row, value, step)
            if term != value:  # One draw serves all stages, or they would average it out.
                dither = int(dither * self._slope(value, step, term))
                dither += self._dither(row, term, rounding_step(term))
            fixed += dither
        return Known(order, term, fixed, parts, self._shares(row, value, step, parts))

    def _shares(
        self, row: bytes, cost: float, step: float, parts: Parts | None
    ) -> list[int | None]:
        if parts is None:
            return [0 if abs(cost) <= ring.LARGEST_VALUE else None] * self._total_count
        dithers = [0] * len(parts.shares)
        if self._dither and dithers:
            values, steps = [cost, *parts.shares], [step, *parts.steps]
            dithers = self._dither.together(row, values, steps)[1:]
        pairs = zip(parts.shares, dithers, strict=True)
        return [(ring.to_fixed(share) or 0) + dither for share, dither in pairs]

    def _term(self, value: float) -> float:
        party, weights = self._context.party, self._context.study.weights
        if party.disagreement is not None:
            return bargaining_cost(value, party.disagreement, self._stage)
        return value * weights[self._stage][self._index] if weights else value

    def _slope(self, value: float, step: float, term: float) -> float:
        """How the term follows the value. It looks down, where a bargain's term is finite."""
        run = max(step, 1024 * math.ulp(value))  # Far enough to get past the term's own rounding.
        rise = term - self._term(value - run)
        return rise / run if abs(rise) <= ring.LARGEST_VALUE and run < 1e200 else 0.0
