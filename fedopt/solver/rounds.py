"""What passes between the algorithm, which is written as a generator, and its driver."""

from __future__ import annotations

from collections.abc import Generator
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from fedopt.arrays import Floats

T = TypeVar("T")
Indices: TypeAlias = NDArray[np.intp]


class Round(NamedTuple):
    """Points to evaluate. The first len(repeated) are those rows of the round before."""

    points: Floats
    repeated: Indices


# Yields rounds, is sent each one's values (NaN for a failed point), and returns a T.
Rounds: TypeAlias = Generator[Round, Floats, T]


def key_of(point: Floats) -> bytes:
    return (point + 0.0).tobytes()  # Adding 0 turns -0.0 into 0.0.


class RecentPoints:
    """The last points asked for, so that none is asked for again. Its size is bounded."""

    def __init__(self, capacity: int) -> None:
        self._keys: dict[bytes, None] = {}
        self._capacity = capacity

    def __contains__(self, point: Floats) -> bool:
        return key_of(point) in self._keys

    def add(self, point: Floats) -> bool:
        """Whether the point is new."""
        key = key_of(point)
        if key in self._keys:
            return False
        self._keys[key] = None
        if len(self._keys) > self._capacity:
            del self._keys[next(iter(self._keys))]
        return True
