"""A party's values at a round's points: remembered, read from its ledger, or evaluated once."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from fedopt.games.cooperation import bargaining_cost
from fedopt.objectives.evaluation import read_value
from fedopt.party.consent import DeclinedError, answering_region, check_inside
from fedopt.party.context import PartyContext
from fedopt.party.ledger import Evaluation, Run
from fedopt.privacy import ring
from fedopt.privacy.gaussian import Gaussian
from fedopt.protocol.messages import Reason
from fedopt.protocol.rows import from_bytes


class Known(NamedTuple):
    """`value` is the party's term of the sum. `fixed` is None if it failed, and under Gaussian."""

    order: int
    value: Any
    fixed: int | None


class Points:
    def __init__(self, context: PartyContext, run: Run) -> None:
        self._context, self._run = context, run
        self._region = answering_region(context.study, context.party)
        self._index = context.index
        self._known: dict[bytes, Known] = {}
        self._stage = 0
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
        ledger, policy = self._context.ledger, self._context.party.policy
        limit = policy.max_points if policy else None
        if limit is not None and sum(is_novel.values()) > max(limit - ledger.distinct_points, 0):
            raise DeclinedError(Reason.POINT_LIMIT, f"Its policy has max_points = {limit}.")
        rows = list(is_novel)
        for done, (place, returned) in enumerate(
            self._context.evaluate([*map(from_bytes, rows)]), 1
        ):
            row, value = rows[place], self._read(returned)
            stored = ledger.add_evaluation(self._run, round_number, row, value, novel=is_novel[row])
            self._remember(row, stored)
            if done < len(rows):  # The last one shares the answer's commit.
                ledger.flush()

    def _remember(self, row: bytes, stored: Evaluation) -> None:
        latest = next(reversed(self._known.values()), None)
        self._known[row] = self._as_term(*stored)
        if latest and latest.order > stored.order:
            self._known = dict(sorted(self._known.items(), key=lambda item: item[1].order))

    def _as_term(self, order: int, value: Any) -> Known:
        party, weights = self._context.party, self._context.study.weights
        if isinstance(party.privacy, Gaussian):
            return Known(order, value, None)
        if party.disagreement is not None:
            value = bargaining_cost(value, party.disagreement, self._stage)
        if weights:
            value *= weights[self._stage][self._index]
        return Known(order, value, ring.to_fixed(value))
