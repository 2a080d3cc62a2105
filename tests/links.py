"""A hub and links to it, on real sockets."""

import contextlib
import os
import time

from fedopt.transport.hub import Hub
from fedopt.transport.keys import public_key
from fedopt.transport.link import Event, Link
from fedopt.transport.sockets import Address

KEYS = {name: os.urandom(32) for name in ("hub", "a", "b", "stranger")}
ROSTER = {name: public_key(KEYS[name]) for name in "ab"}


def open_hub(host="127.0.0.1", port=0):
    return contextlib.closing(Hub(Address(host, port), KEYS["hub"], ROSTER))


def open_link(address, name="a", server="hub", proxy=None):
    return contextlib.closing(Link(address, KEYS[name], public_key(KEYS[server]), proxy))


def until(receive, wanted=lambda got: got not in (None, Event.QUIET)):
    give_up = time.monotonic() + 60
    while not wanted(got := receive()):
        assert time.monotonic() < give_up
    return got


def greet(link, hub):
    until(link.receive, lambda got: got is Event.CONNECTED)
    link.send(b"hello")
    return until(hub.receive)
