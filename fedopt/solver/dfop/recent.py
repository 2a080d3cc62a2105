"""The last points asked for, so that none is asked for again."""

from fedopt.solver.parts.driver import key_of
from fedopt.support.arrays import Floats


class RecentPoints:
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
