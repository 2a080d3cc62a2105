"""Addresses, and the socket settings that both ends share."""

from __future__ import annotations

import re
from typing import NamedTuple, TypeAlias

import zmq

from fedopt.errors import SetupError

Socket: TypeAlias = "zmq.Socket[bytes]"

# How long a receive blocks before its caller gets to look at clocks and events.
TICK_MILLISECONDS = 100
CURVE_OVERHEAD_BYTES = 33

_ADDRESS = re.compile(r"(?:tcp://)?(\[[0-9a-fA-F:.]+(?:%\w+)?\]|\w[\w.-]*|\*):(\d{1,5})", re.ASCII)


class Address(NamedTuple):
    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> Address:
        found = _ADDRESS.fullmatch(text.strip())
        if not found or not 0 < int(found[2]) < 2**16:
            raise SetupError(
                f'{text!r} is not an address. Write "host:port", such as "example.org:7460", '
                'or "[::1]:7460" for IPv6.'
            )
        return cls(found[1], int(found[2]))

    def __str__(self) -> str:
        return f"{self.host}:{self.port}"

    @property
    def is_ipv6(self) -> bool:
        return self.host.startswith("[")


def configure(socket: Socket, *, largest_message: int, ipv6: bool) -> None:
    socket.ipv6 = ipv6
    socket.linger = 1000
    socket.maxmsgsize = largest_message + CURVE_OVERHEAD_BYTES
    socket.rcvtimeo = TICK_MILLISECONDS
    socket.heartbeat_ivl = 5_000
    socket.heartbeat_timeout = 30_000
    # libzmq aborts if a heartbeat meets a full queue. The protocol keeps the queue short instead.
    socket.rcvhwm = 0


def discard_rest(socket: Socket) -> None:
    """A message is one frame. One with more is dropped whole."""
    while socket.get(zmq.RCVMORE):
        socket.recv()
