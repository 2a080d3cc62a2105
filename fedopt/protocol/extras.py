"""What version 2 adds to a query, and where each part of the answer then lies.

An answer's lanes are the costs, the totals, the cells in which new constraints are announced, the
rows of the parties' own constraints, and the check. Each is masked alike.
"""

from __future__ import annotations

import hashlib
import struct
from typing import NamedTuple

from fedopt.privacy.ring import LANE_BYTES
from fedopt.protocol.messages import MalformedError
from fedopt.protocol.rows import split
from fedopt.support.limits import MAX_BYTES_TO_COORDINATOR

TAG_BYTES = 8
MOST_LANES = (MAX_BYTES_TO_COORDINATOR - 100) // LANE_BYTES  # The rest of an Answer is small.
VALUES_PER_LANE = LANE_BYTES // 8

_HEAD = struct.Struct("<??5I")
_CALLS = struct.Struct("<Q")
# Masks that fail to cancel give a larger count, but for once in 2**40.
_MOST_CALLS = 2**24
_ONE_IN_CELL = 1 << 128


class Extras(NamedTuple):
    """A tag stands for one awake constraint. Only its party knows whose it is.

    `totals` and `own` are the places, among the study's totals and the tags, of those that this
    query asks for. A `final` query asks whether its points satisfy each party's own constraints.
    """

    is_stencil: bool = False
    final: bool = False
    cells: int = 0
    totals: range = range(0)
    own: range = range(0)
    tags: tuple[bytes, ...] = ()

    def encode(self) -> bytes:
        """Empty if version 1 can ask the same."""
        if self == NO_EXTRAS:
            return b""
        spans = (self.totals.start, self.totals.stop, self.own.start, self.own.stop)
        return _HEAD.pack(self.is_stencil, self.final, self.cells, *spans) + b"".join(self.tags)

    @classmethod
    def decode(cls, data: bytes) -> Extras:
        if not data:
            return NO_EXTRAS
        count, odd = divmod(len(data) - _HEAD.size, TAG_BYTES)
        if odd or not 0 <= count <= MOST_LANES:
            raise MalformedError("its extras have the wrong length")
        is_stencil, final, cells, *spans = _HEAD.unpack_from(data)
        if not (spans[0] <= spans[1] and spans[2] <= spans[3] <= count):
            raise MalformedError("it asks for constraints that it does not list")
        tags = tuple(split(data[_HEAD.size :], TAG_BYTES))
        return cls(is_stencil, final, cells, range(*spans[:2]), range(*spans[2:]), tags)

    def lanes(self, points: int) -> int:
        """How many the answer has, with the check."""
        own = -(-len(self.own) * points // VALUES_PER_LANE)
        return points * (1 + len(self.totals)) + self.cells + own + 1


NO_EXTRAS = Extras()


def is_equality(tag: bytes) -> bool:
    return bool(tag[0] & 1)


def cell_of(tag: bytes, round_number: int, cells: int) -> int:
    """Another in each round, so that two tags that have met in a cell part again."""
    digest = hashlib.sha256(tag + struct.pack("<I", round_number)).digest()
    return int.from_bytes(digest[:8], "little") % cells


def announcement(tag: bytes) -> int:
    """What a tag adds to its cell. The upper half counts the tags there."""
    return _ONE_IN_CELL + int.from_bytes(tag, "little")


def announced(cell: int | None) -> bytes | None:
    """The tag in a cell that holds just one."""
    if cell is None or not 0 <= cell - _ONE_IN_CELL < 1 << 8 * TAG_BYTES:
        return None
    return (cell - _ONE_IN_CELL).to_bytes(TAG_BYTES, "little")


def with_own(lanes: bytes, rows: bytes, calls: int) -> bytes:
    """Puts own rows before the check lane, and in its flags the count of tags not yet listed."""
    if not rows and not calls:
        return lanes
    padding = bytes(-len(rows) % LANE_BYTES)
    check = _CALLS.pack(calls) + lanes[_CALLS.size - LANE_BYTES :]
    return b"".join([lanes[:-LANE_BYTES], rows, padding, check])


def calls_in(lanes: bytes) -> int | None:
    """How many tags a sum of answers says are not yet listed; None if its masks did not cancel."""
    calls: int = _CALLS.unpack_from(lanes, len(lanes) - LANE_BYTES)[0]
    return calls if calls <= _MOST_CALLS else None
