"""Keeps BLAS on one thread while the solver works.

NumPy and SciPy each bring a pool of threads that spin between calls. On matrices this small they
cost more than they give, take cores from the objective, and make rounding depend on their number.
"""

import functools
import threading
from typing import Any

from threadpoolctl import ThreadpoolController


class _OneThread:
    """A context that solvers in several threads may share: the last to leave restores the pools."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._to_restore: list[tuple[Any, int]] = []

    def __enter__(self) -> None:
        with self._lock:
            self._users += 1
            for pool in _pools():
                if (count := pool.get_num_threads() or 1) > 1:
                    pool.set_num_threads(1)
                    self._to_restore.append((pool, count))

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            while self._to_restore and not self._users:
                pool, count = self._to_restore.pop()
                pool.set_num_threads(count)


@functools.cache
def _pools() -> list[Any]:
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


one_blas_thread = _OneThread()
