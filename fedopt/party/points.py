"""A party's values at a round's points: remembered, read from its ledger, or evaluated once."""

import logging
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from fedopt.games.cooperation import bargaining_cost
from fedopt.objectives.evaluation import read_value
from fedopt.party.consent import answering_region, check_inside
from fedopt.party.context import PartyContext
from fedopt.party.ledger import Evaluation, Run
from fedopt.party.quota import Quota
from fedopt.privacy import ring
from fedopt.privacy.dither import Dither, rounding_step
from fedopt.privacy.gaussian import Gaussian
from fedopt.protocol.rows import from_bytes, numbers

log = logging.getLogger("fedopt.party")

_SHORT_VALUES_BEFORE_WARNING = 12


class Known(NamedTuple):
    """`value` is the party's term of the sum. `fixed` is None if it failed, and under Gaussian."""

    order: int
    value: Any
    fixed: int | None


class Points:
    def __init__(self, context: PartyContext, run: Run, quota: Quota, *, dithered: bool) -> None:
        self._context, self._run, self._quota = context, run, quota
        self._dither = Dither(context.dither_key or context.secret_key) if dithered else None
        self._region = answering_region(context.study, context.party)
        self._index = context.index
        self._known: dict[bytes, Known] = {}
        self._stage = 0
        self._short_values: set[float] = set()
        privacy = context.party.privacy
        self._read = privacy.read if isinstance(privacy, Gaussian) else read_value

    def at(self, rows: Sequence[bytes], round_number: int, stage: int) -> dict[bytes, Known]:
        """Just those rows, in the order of their evaluation. The caller flushes the ledger."""
        if stage != self._stage:
            self._known, self._stage = {}, stage
        known, ledger = self._known, self._context.ledger
        for row in known.keys() - rows:
            del known[row]
        missing: dict[bytes, bool] = {}
        for row in [row for row in rows if row not in known]:
            check_inside(self._context.study, self._region, from_bytes(row))
            stored, seen = ledger.look_up(self._run, row)
            if stored:
                self._remember(row, stored)
            else:
                missing[row] = not seen
        self._evaluate(missing, round_number)
        return self._known

    def _evaluate(self, is_novel: dict[bytes, bool], round_number: int) -> None:
        if not is_novel:
            return
        self._quota.check_points(len(is_novel), sum(is_novel.values()))
        ledger, rows = self._context.ledger, list(is_novel)
        for done, (place, returned) in enumerate(
            self._context.evaluate([*map(from_bytes, rows)]), 1
        ):
            row, value = rows[place], self._read(returned)
            step = self._step(row, value, returned) if isinstance(value, float) else 0.0
            stored = ledger.add_evaluation(
                self._run, round_number, row, value, step, novel=is_novel[row]
            )
            self._remember(row, stored)
            if done < len(rows):  # The last one shares the answer's commit.
                ledger.flush()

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

    def _remember(self, row: bytes, stored: Evaluation) -> None:
        latest = next(reversed(self._known.values()), None)
        self._known[row] = self._as_known(row, stored)
        if latest and latest.order > stored.order:
            self._known = dict(sorted(self._known.items(), key=lambda item: item[1].order))

    def _as_known(self, row: bytes, stored: Evaluation) -> Known:
        order, value, step = stored
        if isinstance(self._context.party.privacy, Gaussian):
            return Known(order, value, None)
        term = self._term(value)
        fixed = ring.to_fixed(term)
        if fixed is not None and self._dither:
            fixed += sum(self._dither(row, term, gap) for gap in self._gaps(value, step, term))
        return Known(order, term, fixed)

    def _term(self, value: float) -> float:
        party, weights = self._context.party, self._context.study.weights
        if party.disagreement is not None:
            return bargaining_cost(value, party.disagreement, self._stage)
        return value * weights[self._stage][self._index] if weights else value

    def _gaps(self, value: float, step: float, term: float) -> list[float]:
        """What rounding leaves in a term: the value's step, to scale, and then the term's own."""
        if term == value:
            return [step]
        # Downwards, where a bargain's term is finite, and far enough to get past its rounding.
        run = max(step, 1024 * math.ulp(value))
        scaled = step / run * abs(self._term(value - run) - term)
        return [scaled if scaled <= ring.LARGEST_VALUE else 0.0, rounding_step(term)]
