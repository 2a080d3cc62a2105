"""Fixed-point lanes, in which noise and masks of any size cost no accuracy.

An answer has one lane per point and a last, check lane. A lane is a 320-bit little-endian
integer: 64 flag bits, then a 256-bit value of which 128 bits are fraction. The flag bits are zero
unless the point failed; then the whole lane is random, which also hides the others' sum there.
The check lane's flag bits are zero. So is its value, unless a point has sunk out of the range.
"""

import functools
import itertools
import math
import struct
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from fedopt.privacy.entropy import Entropy

FRACTION_BITS = 128
LANE_BYTES = 40
# Differences of sums over the most parties, each scaled by up to 4, stay below 2**127.
LARGEST_VALUE = 1e34

_LANE = struct.Struct("<Q32s")
_NO_FLAGS = bytes(8)
_DIGIT_BITS = np.array(32)  # NumPy would convert a plain integer anew at every use.
_VALUE_BITS = (1 << 256) - 1
_HALF = 1 << 255
_UNIT = 2.0**FRACTION_BITS
# Up to this many bytes in all, Python's integers add faster than NumPy starts up.
_FEW_BYTES = 12_000


def to_fixed(value: float) -> int | None:
    """None stands for a failed point: NaN, infinite or out of range."""
    return int(value * _UNIT) if abs(value) <= LARGEST_VALUE else None


def has_sunk(value: float) -> bool:
    """Just below the range, where a fall without end leaves it. Far below is a failure code."""
    return -1e100 < value < -LARGEST_VALUE


def to_float(fixed: int) -> float:
    """The value of a lane, read as a signed number."""
    return (((fixed + _HALF) & _VALUE_BITS) - _HALF) / _UNIT


def answer_size(points: int) -> int:
    return (points + 1) * LANE_BYTES


def pack(values: Sequence[int | None], entropy: Entropy, *, sunk: bool = False) -> bytes:
    lanes = [
        entropy(LANE_BYTES)
        if value is None
        else _NO_FLAGS + (value & _VALUE_BITS).to_bytes(32, "little")
        for value in values
    ]
    return b"".join([*lanes, _NO_FLAGS, entropy(32) if sunk else bytes(32)])


def checks_out(lanes: bytes) -> bool:
    """Whether the masks in a sum have cancelled."""
    return lanes.startswith(_NO_FLAGS, len(lanes) - LANE_BYTES)


def reports_sinking(lanes: bytes) -> bool:
    return not lanes.endswith(bytes(32))


def unpack(lanes: bytes) -> list[int | None]:
    pairs = _LANE.iter_unpack(lanes[:-LANE_BYTES])
    return [None if flags else int.from_bytes(value, "little") for flags, value in pairs]


def combine(size: int, plus: Sequence[bytes], minus: Sequence[bytes] = ()) -> bytes:
    """Adds and subtracts answers or masks of `size` bytes, each lane modulo 2**320.

    A carry that crossed into the next lane would show how many parties' values were negative.
    """
    if size * (len(plus) + len(minus)) <= _FEW_BYTES:
        return _combine_few(size, plus, minus)
    totals = _digit_sums(size, plus)
    if minus:
        totals -= _digit_sums(size, minus)
    digits = totals.reshape(-1, LANE_BYTES // 4).T
    for lower, higher in itertools.pairwise(digits):
        higher += lower >> _DIGIT_BITS
    return totals.astype("<u4").tobytes()


def _combine_few(size: int, plus: Sequence[bytes], minus: Sequence[bytes]) -> bytes:
    """Even and odd lanes add apart, so that each one's carries fall where they are cut off."""
    even, odd, ones = _patterns(size)
    terms = [int.from_bytes(term, "little") for term in plus]
    if minus:  # In each lane, -v is its complement and 1.
        terms += [int.from_bytes(term, "little") ^ (even | odd) for term in minus]
        terms.append(len(minus) * ones)
    of_even = sum([term & even for term in terms])
    return (of_even & even | (sum(terms) - of_even) & odd).to_bytes(size, "little")


@functools.lru_cache(maxsize=64)
def _patterns(size: int) -> tuple[int, int, int]:
    """All bits of the even lanes, all of the odd ones, and a 1 in each lane."""
    full, empty, one = b"\xff" * LANE_BYTES, bytes(LANE_BYTES), (1).to_bytes(LANE_BYTES, "little")
    even, odd, ones = (
        int.from_bytes((pair * (size // len(pair) + 1))[:size], "little")
        for pair in (full + empty, empty + full, one)
    )
    return even, odd, ones


def _digit_sums(size: int, terms: Sequence[bytes]) -> NDArray[np.int64]:
    digits = np.frombuffer(b"".join(terms), "<u4").reshape(-1, size // 4)
    sums: NDArray[np.int64] = np.add.reduce(digits, 0, np.int64)
    return sums


def above_least(values: Sequence[int | None]) -> tuple[list[float], float]:
    """Each value less the least one, and that least one; NaN for a failed point.

    The subtraction happens in the ring, so a shift common to all lanes drops out exactly.
    """
    first = next((value for value in values if value is not None), None)
    if first is None:
        return [math.nan] * len(values), math.nan
    shift = _HALF - first
    centred = [None if value is None else (value + shift) & _VALUE_BITS for value in values]
    least = min(value for value in centred if value is not None)
    above = [math.nan if value is None else (value - least) / _UNIT for value in centred]
    return above, to_float(least - shift)
