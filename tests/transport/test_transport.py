"""ZeroMQ's traps, on real sockets."""

import contextlib

import pytest
import zmq
from lab import free_port
from links import KEYS, greet, open_hub, open_link, until

from fedopt import LinkError
from fedopt.support.limits import MAX_BYTES_TO_COORDINATOR, MAX_BYTES_TO_PARTY
from fedopt.transport.keys import public_key
from fedopt.transport.sockets import Address


@contextlib.contextmanager
def raw_client(hub, name, route=None):
    with zmq.Context() as context, context.socket(zmq.DEALER) as client:
        client.linger = 0
        if name:
            client.curve_secretkey, client.curve_publickey = KEYS[name], public_key(KEYS[name])
            client.curve_serverkey = public_key(KEYS["hub"])
        if route:
            client.routing_id = route
        client.connect(f"tcp://{hub.address}")
        yield client


@pytest.fixture
def hub():
    with open_hub() as opened:
        yield opened


def test_an_unlisted_key_is_refused_and_told_so(hub, caplog):
    with open_link(hub.address, "stranger") as link, pytest.raises(LinkError, match="not on its"):
        until(link.receive)
    with open_link(hub.address) as link:
        assert greet(link, hub).name == "a"
    assert public_key(KEYS["stranger"]).hex() in caplog.text


@pytest.mark.parametrize("name", ["stranger", None])
def test_nothing_arrives_from_an_unlisted_or_unencrypted_client(hub, name):
    with raw_client(hub, name) as client:
        client.send(b"let me in")
        assert [hub.receive() for _ in range(5)] == [None] * 5


def test_a_party_that_takes_anothers_route_still_speaks_as_itself(hub):
    with raw_client(hub, "b", route=b"a") as impostor:
        impostor.send(b"I am a")
        assert until(hub.receive) == ("b", b"a", b"I am a")


def test_a_live_route_cannot_be_taken_over(hub):
    with raw_client(hub, "a", route=b"one") as owner:
        owner.send(b"hello")
        until(hub.receive)
        with raw_client(hub, "b", route=b"one") as thief:
            thief.send(b"mine now")
            assert [hub.receive() for _ in range(3)] == [None] * 3
            hub.send([b"one"], b"for a")
            assert owner.recv() == b"for a"
            assert not thief.poll(100)


def test_a_wrong_coordinator_key_is_named(hub):
    with (
        open_link(hub.address, server="b") as link,
        pytest.raises(LinkError, match="coordinator key"),
    ):
        until(link.receive)


def test_a_party_names_a_dead_address_and_greets_each_new_coordinator(caplog, monkeypatch):
    monkeypatch.setattr("fedopt.transport.link._PATIENCE_SECONDS", 0.1)
    address = Address("127.0.0.1", free_port())
    with open_link(address) as link:
        until(link.receive, lambda _: f"Nobody answers at {address}" in caplog.text)
        for _ in range(2):
            link.send(b"stale")
            with open_hub(port=address.port) as hub:
                assert greet(link, hub).data == b"hello"
            until(link.receive, lambda _: not link.connected)


def test_a_port_in_use_is_named(hub):
    with pytest.raises(LinkError, match=f"port {hub.address.port} is in use"):
        open_hub(port=hub.address.port)


def test_oversize_and_multipart_messages_are_dropped(hub):
    with raw_client(hub, "a") as client:
        client.send_multipart([b"one", b"two", b"three"])
        client.send(bytes(MAX_BYTES_TO_COORDINATOR))
        assert len(until(hub.receive).data) == MAX_BYTES_TO_COORDINATOR
        client.send(bytes(MAX_BYTES_TO_COORDINATOR + 1))
        assert [hub.receive() for _ in range(3)] == [None] * 3
    with open_link(hub.address) as link:
        route = greet(link, hub).route
        with pytest.raises(LinkError, match="too large"):
            link.send(bytes(MAX_BYTES_TO_COORDINATOR + 1))
        with pytest.raises(LinkError, match="limit"):
            hub.send([route], bytes(MAX_BYTES_TO_PARTY + 1))


def test_a_party_reconnects_after_an_oversize_frame(hub):
    with open_link(hub.address) as link:
        route = greet(link, hub).route
        hub._socket.send_multipart([route, bytes(MAX_BYTES_TO_PARTY + 100)])
        assert greet(link, hub).route != route


def test_a_long_queue_and_a_vanished_party_stop_nobody(hub):
    with open_link(hub.address) as link:
        route = greet(link, hub).route
        for _ in range(5000):
            link.send(b"unread")
        assert all(until(hub.receive).data == b"unread" for _ in range(5000))
    for _ in range(3000):
        hub.send([route, b"never seen"], b"lost")
    with open_link(hub.address) as link:
        assert greet(link, hub).name == "a"
