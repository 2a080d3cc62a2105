"""Points as rows of little-endian float64 bytes, sent as changes to the round before."""

import struct
from collections.abc import Sequence

import numpy as np

from fedopt.protocol.messages import MalformedError
from fedopt.support.arrays import Floats
from fedopt.support.limits import MAX_POINTS_PER_ROUND


def to_bytes(values: Floats | Sequence[float]) -> bytes:
    return np.asarray(values, "<f8").tobytes()


def from_bytes(data: bytes) -> Floats:
    """A copy, which an objective may change freely."""
    return np.frombuffer(data, "<f8").astype(np.float64)


def numbers(data: bytes) -> tuple[float, ...]:
    return struct.unpack(f"<{len(data) // 8}d", data)


def split(data: bytes, width: int) -> list[bytes]:
    return [data[start : start + width] for start in range(0, len(data), width)]


def as_points(rows: Sequence[bytes]) -> Floats:
    """One point per row of an array that cannot be changed."""
    return np.frombuffer(b"".join(rows), "<f8").reshape(len(rows), -1)


def as_rows(points: Floats) -> list[bytes]:
    whole = np.ascontiguousarray(points, "<f8")
    rows: list[bytes] = whole.view(f"V{8 * whole.shape[1]}").ravel().tolist()
    return rows


def changes(rows: Sequence[bytes], before: Sequence[bytes]) -> tuple[bytes, bytes]:
    """A query's `kept` and `fresh`."""
    place = {row: index for index, row in enumerate(before)}
    kept = [place.get(row, -1) for row in rows]
    fresh = b"".join([row for row in rows if row not in place])
    return struct.pack(f"<{len(kept)}i", *kept), fresh


def rebuild(kept: bytes, fresh: bytes, before: Sequence[bytes], width: int) -> list[bytes]:
    count, odd = divmod(len(kept), 4)
    if odd or not 0 < count <= MAX_POINTS_PER_ROUND:
        raise MalformedError(f"a query must have 1 to {MAX_POINTS_PER_ROUND} points")
    places = struct.unpack(f"<{count}i", kept)
    if min(places) < -1 or max(places) >= len(before) or places.count(-1) * width != len(fresh):
        raise MalformedError("the query's points do not fit the study or the round before")
    new = iter(split(fresh, width))
    return [before[place] if place >= 0 else next(new) for place in places]
