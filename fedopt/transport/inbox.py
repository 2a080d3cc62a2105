"""Keeps a peer from filling the memory of a process that is busy with something else.

ZeroMQ's own limit counts messages, not bytes, and it aborts the process if a heartbeat meets a
full queue. So a thread empties that queue into one that drops what no honest peer would send.
"""

import collections
import threading
from collections.abc import Callable
from typing import NamedTuple

import zmq

_LOOK_SECONDS = 0.1
_MESSAGES_PER_LOOK = 10_000
_BYTES_PER_MESSAGE = 256  # About what Python adds to each.


class Received(NamedTuple):
    """`name` comes from the authenticated key. `route` is chosen by the sender: never trust it."""

    name: str
    route: bytes
    data: bytes


class Inbox:
    """`read` takes ZeroMQ's flags. Whoever else uses its socket must hold `lock`."""

    def __init__(self, read: Callable[[int], Received | None], bytes_per_sender: int) -> None:
        self.lock = threading.RLock()
        self._read, self._most = read, bytes_per_sender
        self._waiting: collections.deque[Received] = collections.deque()
        self._held: collections.Counter[str] = collections.Counter()
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._keep_up, daemon=True)
        self._thread.start()

    def take(self, flags: int = 0) -> Received | None:
        """Raises zmq.Again if nothing comes."""
        with self.lock:
            if not self._waiting:
                return self._read(flags)
            received = self._waiting.popleft()
            self._held[received.name] -= len(received.data) + _BYTES_PER_MESSAGE
            return received

    def close(self) -> None:
        self._closing.set()
        self._thread.join()

    def _keep_up(self) -> None:
        pause = _LOOK_SECONDS
        while not self._closing.wait(pause):
            try:
                for _ in range(_MESSAGES_PER_LOOK):
                    self._hold_one()
                pause = 0.0
            except zmq.Again:
                pause = _LOOK_SECONDS

    def _hold_one(self) -> None:
        with self.lock:
            received = self._read(zmq.DONTWAIT)
            if received and self._held[received.name] < self._most:
                self._held[received.name] += len(received.data) + _BYTES_PER_MESSAGE
                self._waiting.append(received)
