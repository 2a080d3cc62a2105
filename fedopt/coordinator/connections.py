"""Carries messages between the hub and the coordinator's state machine."""

import collections
import logging
import time

from fedopt.coordinator.journal import Journal
from fedopt.coordinator.machine import CoordinatorMachine
from fedopt.protocol import messages as wire
from fedopt.transport.hub import Hub

log = logging.getLogger("fedopt.coordinator")

_MOST_COMPLAINTS = 10
_MOST_ARRIVALS_NOTED = 1000


class Connections:
    def __init__(
        self, hub: Hub, machine: CoordinatorMachine, journal: Journal, version: int
    ) -> None:
        self._hub, self._machine, self._journal = hub, machine, journal
        self._version = version
        self._routes: dict[str, bytes] = {}
        self._heard_at: dict[str, float] = {}
        self._complaints: collections.Counter[str] = collections.Counter()
        self._arrivals: collections.Counter[str] = collections.Counter()

    def send(self) -> None:
        for names, message in self._machine.outbox:
            routes = [self._routes[name] for name in names if name in self._routes]
            self._hub.send(routes, wire.encode(message, self._version))
        self._machine.outbox.clear()

    def receive(self) -> None:
        """Handles one message, or waits a tick for it. Replies wait for `send`."""
        received = self._hub.receive()
        if received is None:
            return
        name, route, data = received
        try:
            message = wire.decode(data)
            if type(message) is wire.Probe or self._is_only_waiting(name, route, message):
                self._hub.send([route], wire.encode(self._machine.welcome, self._version))
                return
            if type(message) is wire.Hello:
                self._connect(name, route)
            self._heard_at[name] = time.monotonic()
            self._machine.receive(name, message)
        except wire.MalformedError as error:
            if isinstance(error, wire.VersionError):  # Our version, so that it can say so too.
                self._hub.send([route], wire.encode(self._machine.welcome, self._version))
            self._complaints[name] += 1
            if self._complaints[name] <= _MOST_COMPLAINTS:
                log.warning("Dropped a message from %s: %s.", name, error)

    def _is_only_waiting(self, name: str, route: bytes, message: wire.Message) -> bool:
        """A party that waits for slower ones says hello too. It has lost none of its points."""
        return (
            type(message) is wire.Hello
            and self._routes.get(name) == route
            and name not in self._machine.waiting_for()
        )

    def _connect(self, name: str, route: bytes) -> None:
        if self._routes.get(name) == route:
            return
        is_back = name in self._routes
        # A sender picks its own route, and may pick one that another party has left.
        self._routes = {other: old for other, old in self._routes.items() if old != route}
        self._routes[name] = route
        self._arrivals[name] += 1
        if self._arrivals[name] > _MOST_ARRIVALS_NOTED:
            return
        if is_back:
            self._journal.add_event("rejoined", name, time.monotonic() - self._heard_at[name])
            log.info("%s is back.", name)
        else:
            self._journal.add_event("joined", name)
            log.info("%s has connected.", name)
        self._journal.flush()
