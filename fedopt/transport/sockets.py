"""Addresses, and the socket settings that both ends share."""

from __future__ import annotations

import re
import socket as system
from typing import NamedTuple, TypeAlias

import zmq

from fedopt.errors import SetupError

Socket: TypeAlias = "zmq.Socket[bytes]"

# How long a receive blocks before its caller gets to look at clocks and events.
TICK_MILLISECONDS = 100
CURVE_OVERHEAD_BYTES = 33
CONNECT_SECONDS = 10
HEARTBEAT_SECONDS = 5
# A heartbeat waits behind a large message, so silence proves little, and an hour lets the largest
# through at 20 kB/s. It is TCP that finds a dead link, when heartbeats go unacknowledged.
SILENCE_SECONDS = 3600
UNACKNOWLEDGED_SECONDS = 30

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

    @property
    def for_socket(self) -> tuple[str, int]:
        return self.host.strip("[]"), self.port

    def resolve(self) -> list[Address]:
        """The numeric addresses that the host has now, IPv4 first. ZeroMQ would try only one."""
        try:
            found = system.getaddrinfo(*self.for_socket, type=system.SOCK_STREAM)
        except (OSError, UnicodeError):
            return []
        hosts = [system.getnameinfo(place, system.NI_NUMERICHOST)[0] for *_, place in found]
        addresses = [Address(f"[{host}]" if ":" in host else host, self.port) for host in hosts]
        return sorted(dict.fromkeys(addresses), key=lambda address: address.is_ipv6)


def configure(socket: Socket, *, largest_message: int) -> None:
    socket.linger = 1000
    socket.maxmsgsize = largest_message + CURVE_OVERHEAD_BYTES
    socket.rcvtimeo = TICK_MILLISECONDS
    socket.heartbeat_ivl = int(1000 * HEARTBEAT_SECONDS)
    socket.heartbeat_timeout = 1000 * SILENCE_SECONDS
    # libzmq aborts if a heartbeat meets a full queue. An `Inbox` keeps the queue far below this.
    socket.rcvhwm = 100_000


def discard_rest(socket: Socket) -> None:
    """A message is one frame. One with more is dropped whole."""
    while socket.get(zmq.RCVMORE):
        socket.recv()
