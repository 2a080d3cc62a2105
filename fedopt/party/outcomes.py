"""How a party keeps an `Outcome`, and checks a point against its own constraints."""

from __future__ import annotations

import logging
import math
import struct
import zlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fedopt.errors import ObjectiveError, SetupError
from fedopt.objectives.evaluation import read_value
from fedopt.objectives.outcome import Outcome, cost_of
from fedopt.party.context import PartyContext
from fedopt.party.ledger_format import Run
from fedopt.privacy.dither import Dither, rounding_step
from fedopt.privacy.ring import LARGEST_VALUE, to_float
from fedopt.protocol.rows import from_bytes, to_bytes
from fedopt.study.terms import Kind, Study
from fedopt.support.arrays import Floats, Mask
from fedopt.support.limits import MAX_OWN_CONSTRAINTS
from fedopt.support.settings import suggest

log = logging.getLogger("fedopt.party")

_HEAD = struct.Struct("<IIII")
_TOLERANCE = 1e-6


class Counts(NamedTuple):
    inequalities: int = 0
    equalities: int = 0
    totals: int = 0

    def __str__(self) -> str:
        return ", ".join(f"{count} {name}" for name, count in self._asdict().items())

    def name_of(self, index: int) -> str:
        """Of one of the own constraints, which have the inequalities first."""
        later = index - self.inequalities
        return f"inequalities[{index}]" if later < 0 else f"equalities[{later}]"


_NONE = Counts()


class Parts(NamedTuple):
    """`shares` has one for each of the study's totals, and `steps` the widths of their dither.

    `names` is a checksum of those totals' names, so that another study does not reuse the shares.
    """

    counts: Counts
    names: int
    cost: float
    shares: Floats
    steps: Floats
    own: Floats

    def pack(self) -> bytes:
        numbers = np.concatenate([[self.cost], self.shares, self.steps, self.own])
        return _HEAD.pack(*self.counts, self.names) + to_bytes(numbers)

    @classmethod
    def unpack(cls, data: bytes) -> Parts:
        *sizes, names = _HEAD.unpack_from(data)
        counts, numbers = Counts(*sizes), from_bytes(data[_HEAD.size :])
        own_from = len(numbers) - counts.inequalities - counts.equalities
        shares, steps = numbers[1:own_from].reshape(2, -1)
        return cls(counts, names, float(numbers[0]), shares, steps, numbers[own_from:])


class Outcomes:
    """Reads what an objective returns in one run. `counts` are those of its first sound point."""

    def __init__(self, context: PartyContext, run: Run, *, has_gaussian: bool) -> None:
        self._study, self._has_gaussian = context.study, has_gaussian
        self._rounding = context.party.rounding
        self._dither = Dither(context.dither_key or context.secret_key)
        self._names = zlib.crc32("\n".join(self._study.totals).encode())
        self.counts: Counts | None = None
        for value in context.ledger.sound_values(run, most=1):
            self.note_stored(b"", value)

    def note_stored(self, row: bytes, value: float | bytes) -> None:
        """A value from the ledger must fit the run as a fresh one must."""
        if isinstance(value, bytes):
            self._note(row, Parts.unpack(value).counts)
        elif abs(value) <= LARGEST_VALUE:
            self._note(row, _NONE)

    def read(self, row: bytes, returned: Any) -> float | bytes:
        """A number, or packed `Parts` if there is more to keep."""
        outcome = returned if isinstance(returned, Outcome) else None
        cost = read_value(cost_of(returned))
        if not abs(cost) <= LARGEST_VALUE:
            return cost
        if outcome and has_failed(outcome):
            return math.nan
        counts = count_parts(outcome, self._study) if outcome else _NONE
        self._note(row, counts)
        return self._parts(row, outcome, counts).pack() if outcome and any(counts) else cost

    def _note(self, row: bytes, counts: Counts) -> None:
        if self.counts is None:
            check_own(counts, self._study, self._has_gaussian)
            self.counts = counts
        elif counts != self.counts:
            raise ObjectiveError(
                f"the objective returned {self.counts} at first, and {counts} at x = "
                f"{from_bytes(row)}. Return as many at every point, with NaN where it fails."
            )

    def _parts(self, row: bytes, outcome: Outcome, counts: Counts) -> Parts:
        given = [(outcome.totals or {}).get(name, 0.0) for name in self._study.totals]
        steps = np.array([self._step(share) for share in given])
        own = np.concatenate([outcome.inequalities, outcome.equalities], dtype=float)
        is_residue = _is_residue(own)
        if self._rounding or np.float32 in (outcome.inequalities.dtype, outcome.equalities.dtype):
            as_given = [*outcome.inequalities, *outcome.equalities]
            own[:] = [self._dithered(row, at, value) for at, value in enumerate(as_given)]
        own[is_residue] = 0.0
        return Parts(counts, self._names, float(outcome.cost), np.array(given, float), steps, own)

    def _step(self, given: Any) -> float:
        return rounding_step(float(given), self._rounding, given)

    def _dithered(self, row: bytes, index: int, given: Any) -> float:
        """A common divisor of coarse values would be the constraint's scale. The sign stays."""
        value, step = float(given), self._step(given)
        if not math.ulp(value) < step <= abs(value) <= LARGEST_VALUE:
            return value
        return value + to_float(self._dither(b"own %d " % index + row, value, step))


def _is_residue(values: Floats) -> Mask:
    """Tiny, and with few bits, as what rounding leaves of two equal numbers is.

    Without its scale, the coordinator would take a constraint that is nothing else for a real one.
    """
    leading_bits = np.ldexp(np.frexp(values)[0], 8)
    return np.asarray((np.abs(values) < 1e-9) & (leading_bits == np.round(leading_bits)))


def has_failed(outcome: Outcome) -> bool:
    sizes = np.abs([outcome.cost, *(outcome.totals or {}).values(), *outcome.equalities])
    return not np.all(np.concatenate([sizes, outcome.inequalities], dtype=float) <= LARGEST_VALUE)


def is_failure(returned: Any) -> bool:
    if isinstance(returned, Outcome):
        return has_failed(returned)
    return not read_value(returned) <= LARGEST_VALUE


def count_parts(outcome: Outcome, study: Study) -> Counts:
    given, wanted = outcome.totals or {}, study.totals
    missing = [name for name in wanted if name not in given]
    if missing and (unknown := [name for name in given if name not in wanted]):
        raise ObjectiveError(
            f"the study has no total {unknown[0]!r}. {suggest(str(unknown[0]), missing)} If this "
            f"party has no share of {missing[0]!r}, return 0 for it."
        )
    return Counts(len(outcome.inequalities), len(outcome.equalities), len(wanted) - len(missing))


def check_own(counts: Counts, study: Study, has_gaussian: bool = False) -> None:
    if (own := counts.inequalities + counts.equalities) > MAX_OWN_CONSTRAINTS:
        raise ObjectiveError(f"an objective may have at most {MAX_OWN_CONSTRAINTS} constraints.")
    for is_so, where, advice in (
        (study.kind == Kind.GAME, "a game", "Give the study bounds or shared linear constraints"),
        (has_gaussian, "a run with Gaussian noise", "Give the study bounds or linear constraints"),
        (study.standard_errors, "standard errors", "Turn standard_errors off"),
    ):
        if own and is_so:
            raise SetupError(f"a party's own constraints do not go with {where}. {advice}.")


def breaches(context: PartyContext, run: Run, rows: Sequence[bytes]) -> list[bool]:
    """Whether each point of its own variables breaks the party's constraints. The log says how."""
    ledger = context.ledger
    if not any(isinstance(value, bytes) for value in ledger.sound_values(run, most=1)):
        return [False] * len(rows)
    seen = [Parts.unpack(value).own for value in ledger.sound_values(run) if type(value) is bytes]
    # In the party's own units, unless those make all of a constraint's values small or large.
    largest = np.abs(np.nan_to_num(seen, neginf=0)).max(axis=0)
    tolerances = _TOLERANCE * np.clip(1.0, largest / 100, largest)
    found = [ledger.look_up(run, row)[0] for row in rows]
    problems = [_breach(stored and stored.value, tolerances) for stored in found]
    for problem in filter(None, problems):
        log.warning("The result breaks this party's own constraints: %s.", problem)
    return [*map(bool, problems)]


def _breach(value: Any, tolerances: Floats) -> str:
    if not isinstance(value, bytes):
        return "it has no values of them there" if len(tolerances) else ""
    counts, *_, own = Parts.unpack(value)
    own[counts.inequalities :] = np.abs(own[counts.inequalities :])
    broken = np.flatnonzero(own > tolerances).tolist()
    return ", ".join(f"{counts.name_of(at)} is off by {own[at]:.3g}" for at in broken)
