"""When to commit work that comes in quick small pieces."""

import time

_SECONDS = 0.05


class Batching:
    """A commit is due at once, and then not again until a kill would lose noticeable work."""

    def __init__(self) -> None:
        self._due_at = 0.0

    def is_due(self) -> bool:
        if (now := time.monotonic()) < self._due_at:
            return False
        self._due_at = now + _SECONDS
        return True
