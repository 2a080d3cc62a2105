"""When to commit work that comes in quick small pieces."""

import time

SECONDS = 0.05
_EAGER_SHARE = 0.05


class Batching:
    """A commit is due at once, and then not again until a kill would lose noticeable work."""

    def __init__(self) -> None:
        self._due_at = self._eager_until = 0.0
        self._last_piece_at = time.monotonic()

    def is_due(self) -> bool:
        now = time.monotonic()
        wait, self._last_piece_at = now - self._last_piece_at, now
        if wait > SECONDS:  # Pieces that ran side by side end together, yet each took that long.
            self._eager_until = max(self._eager_until, now + _EAGER_SHARE * wait)
        if self._eager_until < now < self._due_at:
            return False
        self._due_at = now + SECONDS
        return True
