"""A listed peer that sends without end, while the other end is busy."""

import contextlib

from lab import wait_until
from links import greet, open_hub, open_link, until

from fedopt.coordinator.connections import Connections
from fedopt.coordinator.journal import Journal
from fedopt.coordinator.machine import CoordinatorMachine
from fedopt.protocol import messages as wire
from fedopt.transport import link as link_module
from fedopt.transport.inbox import Received

HALF_A_MEGABYTE = bytes(2**19)


def test_a_flood_is_dropped_and_costs_no_other_party_its_message():
    with open_hub() as hub, open_link(hub.address) as flood, open_link(hub.address, "b") as honest:
        greet(flood, hub), greet(honest, hub)
        read, seen = hub._inbox._read, []
        hub._inbox._read = lambda flags: seen.append(got := read(flags)) or got
        for _ in range(30):
            flood.send(HALF_A_MEGABYTE)
        wait_until(lambda: len(seen) == 30)
        honest.send(b"answer")
        wait_until(lambda: len(seen) == 31)
        assert [each.name for each in iter(hub.receive, None)] == [*"aaaab"]
        flood.send(b"calm again")
        assert until(hub.receive).data == b"calm again"


def test_a_busy_party_holds_no_more_than_about_its_largest_message(monkeypatch):
    monkeypatch.setattr(link_module, "MAX_BYTES_TO_PARTY", 2**20)
    with open_hub() as hub, open_link(hub.address) as link:
        route = greet(link, hub).route
        read, seen = link._inbox._read, []
        link._inbox._read = lambda flags: seen.append(got := read(flags)) or got
        for _ in range(10):
            hub.send([route], HALF_A_MEGABYTE)
        wait_until(lambda: len(seen) == 10)
        assert list(iter(link.receive, link_module.Event.QUIET)) == [HALF_A_MEGABYTE] * 2


def test_a_party_that_keeps_coming_back_does_not_fill_the_journal(tmp_path):
    class Returning:
        def __init__(self):
            self.routes = iter(range(5000))

        def receive(self):
            return Received("a", b"%d" % next(self.routes), wire.encode(wire.Hello()))

    machine = CoordinatorMachine(["a"], b"{}", bytes(32), b"", 1)
    with contextlib.closing(Journal(tmp_path / "journal")) as journal:
        connections = Connections(Returning(), machine, journal, 1)
        for _ in range(1100):
            connections.receive()
        assert journal._db.value("SELECT count(*) FROM events") == 1000
