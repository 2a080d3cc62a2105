"""A round's points as their changes from a centre, for when each changes few variables."""

from collections.abc import Sequence

import numpy as np

from fedopt.protocol.messages import MalformedError
from fedopt.protocol.rows import as_points, as_rows
from fedopt.support.limits import MAX_POINTS_PER_ROUND

_COUNT_BYTES = 2
_CHANGE = np.dtype([("point", "<u2"), ("variable", "<u2"), ("value", "<f8")])


def as_stencil(rows: Sequence[bytes], before: Sequence[bytes]) -> bytes:
    """Empty unless it takes under half the room of the rows that were not in the round before."""
    fresh = len(set(rows).difference(before))
    if fresh <= 2:
        return b""
    points = as_points(rows)
    bits = points.view("<u8")  # So that NaN equals NaN.
    # The centre need not be among the points. Most of any few agree with it in each variable.
    centre = np.sort(bits[np.arange(1, 6) * len(rows) // 6], axis=0)[2]
    changed = bits != centre
    if 2 * (centre.nbytes + _CHANGE.itemsize * np.count_nonzero(changed)) >= fresh * centre.nbytes:
        return b""
    places = np.nonzero(changed)
    changes = np.rec.fromarrays([*places, points[places]], dtype=_CHANGE)
    return b"".join([len(rows).to_bytes(_COUNT_BYTES, "little"), centre.data, changes.tobytes()])


def stencil_rows(stencil: bytes, size: int, used: Sequence[int]) -> list[bytes]:
    """Each point's row of the variables `used`, in that order, of the study's `size`."""
    count, head = int.from_bytes(stencil[:_COUNT_BYTES], "little"), _COUNT_BYTES + 8 * size
    is_whole = len(stencil) >= head and (len(stencil) - head) % _CHANGE.itemsize == 0
    if not is_whole or not 0 < count <= MAX_POINTS_PER_ROUND:
        raise MalformedError("its stencil has the wrong length")
    changes = np.frombuffer(stencil, _CHANGE, offset=head)
    point, variable = changes["point"].astype(int), changes["variable"]
    in_order = (np.diff(point * size + variable) > 0).all()
    if not in_order or (variable >= size).any() or (point >= count).any():
        raise MalformedError("its stencil does not fit the study")
    column = np.full(size, -1)
    column[used] = range(len(used))
    points = np.tile(np.frombuffer(stencil, "<f8", size, _COUNT_BYTES)[used], (count, 1))
    own = column[variable] >= 0
    points[point[own], column[variable[own]]] = changes["value"][own]
    return as_rows(points)
