"""Puts a party's own constraints into its answers, under tags and scales that only it knows.

A constraint is awake once the coordinator lists its tag. Nobody can guess a tag, so the list shows
that the party announced it, and the party needs to remember nothing.
"""

import hashlib
import logging
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from fedopt.party.asked import Asked
from fedopt.party.outcomes import Counts
from fedopt.party.points import Known
from fedopt.privacy.entropy import symmetric_uniform
from fedopt.protocol.extras import TAG_BYTES, announcement, cell_of
from fedopt.protocol.rows import to_bytes

log = logging.getLogger("fedopt.party")

_SCALE_BITS = 100


class OwnPart(NamedTuple):
    """The cells and the rows of an answer, and how many tags the party calls to have listed."""

    cells: list[int]
    rows: bytes
    calls: int


_NOTHING = OwnPart([], b"", 0)


class OwnRows:
    """`secret` is the party's alone, and the same throughout a run."""

    def __init__(self, secret: bytes) -> None:
        self._secret, self._counts = secret, Counts()
        self._tags: list[bytes] = []
        self._scales: list[float] = []
        self._logged: set[int] = set()
        self._called_in = 0

    def part(self, asked: Asked, known: Mapping[bytes, Known], counts: Counts | None) -> OwnPart:
        if counts is not None and counts != self._counts:
            self._draw(counts)
        if not (self._tags or asked.query.extras):
            return _NOTHING
        extras, round_number = asked.extras, asked.query.round
        cells, calls = [0] * extras.cells, 0
        if not self._tags:
            return OwnPart(cells, bytes(8 * len(extras.own) * len(asked.rows)), calls)
        failed = np.full(len(self._tags), np.nan)
        parts = [known[row].parts for row in asked.rows]
        values = np.array([each.own if each else failed for each in parts]).T
        is_equality = np.arange(len(self._tags)) >= self._counts.inequalities
        is_due = is_equality | np.any(values > 0, axis=1)
        places = {tag: place for place, tag in enumerate(extras.tags)}
        rows = np.zeros((len(extras.own), len(parts)))
        for index, tag in enumerate(self._tags):
            if places.get(tag, -1) in extras.own:
                rows[places[tag] - extras.own.start] = self._scales[index] * values[index]
            elif is_due[index] and tag not in places:
                calls += 1
                if cells:
                    cells[cell_of(tag, round_number, len(cells))] += announcement(tag)
        self._log(np.flatnonzero(is_due).tolist(), round_number)
        if calls and not cells:
            self._note_call(round_number)
        return OwnPart(cells, to_bytes(rows), calls)

    def _draw(self, counts: Counts) -> None:
        self._counts = counts
        for index in range(counts.inequalities + counts.equalities):
            draw = hashlib.blake2s(counts.name_of(index).encode(), key=self._secret).digest()
            is_equality = index >= counts.inequalities
            self._tags.append(bytes([draw[0] & 0xFE | is_equality]) + draw[1:TAG_BYTES])
            power = round(_SCALE_BITS * symmetric_uniform(draw[8:16]))
            self._scales.append(2.0**power * 2.0 ** symmetric_uniform(draw[16:24]))

    def _log(self, due: list[int], round_number: int) -> None:
        if new := [index for index in due if index not in self._logged]:
            self._logged.update(new)
            log.info(
                "Awake in round %d: %s. The coordinator sees each up to a positive scale.",
                round_number,
                ", ".join(map(self._counts.name_of, new)),
            )

    def _note_call(self, round_number: int) -> None:
        """Only the log may say this: a refusal would show whose the constraint is."""
        if round_number == self._called_in:
            log.warning(
                "The coordinator asks again, with no room for this party's constraints. If it "
                "now stops at a failed check, its fedopt is too old for them: have it upgrade."
            )
        self._called_in = round_number
