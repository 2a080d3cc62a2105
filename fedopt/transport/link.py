"""The party's end: one DEALER socket that only connects outwards, and says why it cannot."""

import contextlib
import logging
import socket as system
import sys
import time
from enum import Enum

import zmq

from fedopt.errors import LinkError
from fedopt.support.limits import MAX_BYTES_TO_COORDINATOR, MAX_BYTES_TO_PARTY
from fedopt.transport.keys import public_key
from fedopt.transport.sockets import Address, configure, discard_rest

log = logging.getLogger("fedopt.party")

# One failed handshake may be a coordinator that was killed just then. This many are not.
_FAILED_HANDSHAKES = 5
_PATIENCE_SECONDS = 2.0
_REMINDER_SECONDS = 300.0
_REDIAL_SECONDS = 3.0


class Event(Enum):
    CONNECTED = "a handshake has succeeded, so the party must say hello"
    QUIET = "a tick has passed"


class Link:
    def __init__(self, address: Address, secret_key: bytes, coordinator_key: bytes) -> None:
        self._address = address
        self._public_key = public_key(secret_key)
        self._context = zmq.Context()
        self._socket = socket = self._context.socket(zmq.DEALER)
        configure(socket, largest_message=MAX_BYTES_TO_PARTY, ipv6=_needs_ipv6(address))
        socket.curve_secretkey = secret_key
        socket.curve_publickey = self._public_key
        socket.curve_serverkey = coordinator_key
        socket.immediate = True  # Nothing waits in a queue for a later coordinator.
        socket.sndtimeo = 1000
        socket.reconnect_ivl_max = 1000
        socket.connect_timeout = 10_000
        socket.monitor("inproc://monitor")
        self._monitor = self._context.socket(zmq.PAIR)
        # A full monitor queue would block all traffic during a long evaluation.
        self._monitor.rcvhwm = 0
        self._monitor.connect("inproc://monitor")
        self.connected = False
        self._ever_connected = False
        self._failed_handshakes = 0
        self._complain_at = time.monotonic() + _PATIENCE_SECONDS
        self._redial_at: float | None = None
        socket.connect(f"tcp://{address}")

    def receive(self) -> bytes | Event:
        if not self.connected:
            self._monitor.poll(100)
            if self._read_events():
                return Event.CONNECTED
            self._look_after_outage()
        try:
            frame = self._socket.recv(0 if self.connected else zmq.DONTWAIT, copy=False)
        except zmq.Again:
            return Event.CONNECTED if self._read_events() else Event.QUIET
        if frame.more:
            discard_rest(self._socket)
            return Event.QUIET
        return frame.bytes

    def send(self, data: bytes) -> None:
        """While the link is down a message is lost, and the next hello makes up for it."""
        if len(data) > MAX_BYTES_TO_COORDINATOR:
            raise LinkError(f"a message of {len(data)} bytes is too large to send.")
        with contextlib.suppress(zmq.Again):
            self._socket.send(data)

    def close(self) -> None:
        self._socket.disable_monitor()
        self._monitor.close(linger=0)
        self._socket.close(linger=None if self.connected else 0)
        self._context.term()

    def _read_events(self) -> bool:
        """Whether a handshake has succeeded since the last look."""
        greeted = False
        while self._monitor.poll(0):
            event = int.from_bytes(self._monitor.recv_multipart()[0][:2], sys.byteorder)
            self._redial_at = None
            if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                greeted = self.connected = self._ever_connected = True
                self._failed_handshakes = 0
                log.info("Connected to the coordinator at %s.", self._address)
            elif event == zmq.EVENT_DISCONNECTED:
                if self.connected:
                    self._complain_at = time.monotonic() + _PATIENCE_SECONDS
                greeted = self.connected = False
                self._redial_at = time.monotonic() + _REDIAL_SECONDS
            elif event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
                raise LinkError(
                    f"the coordinator at {self._address} refused this party's key, "
                    f"{self._public_key.hex()}: it is not on its roster. Its operator must add "
                    "the key with `fedopt add` and restart."
                )
            elif event in (
                zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL,
                zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL,
            ):
                self._failed_handshakes += 1
                self._redial_at = time.monotonic() + _REDIAL_SECONDS
        return greeted

    def _look_after_outage(self) -> None:
        now = time.monotonic()
        wrong_key = (
            f"whatever listens at {self._address} does not hold the coordinator key in this "
            "study. Check coordinator.key and coordinator.address against the coordinator's copy."
        )
        if self._failed_handshakes >= _FAILED_HANDSHAKES and not self._ever_connected:
            raise LinkError(wrong_key)
        if now >= self._complain_at:
            self._complain_at = now + _REMINDER_SECONDS
            if self._failed_handshakes >= _FAILED_HANDSHAKES:
                log.warning("Still trying, but %s", wrong_key)
            elif not (self._failed_handshakes and not self._ever_connected):
                log.warning("Nobody answers at %s. Still trying.", self._address)
        if self._redial_at is not None and now >= self._redial_at:
            # After an oversize frame or another protocol error, libzmq gives up for good.
            self._redial_at = None
            with contextlib.suppress(zmq.ZMQError):
                self._socket.disconnect(f"tcp://{self._address}")
            self._socket.connect(f"tcp://{self._address}")


def _needs_ipv6(address: Address) -> bool:
    """With IPv6 on, libzmq tries only a name's first address, so IPv4 is preferred."""
    try:
        found = system.getaddrinfo(address.host.strip("[]"), address.port)
    except (OSError, UnicodeError):
        return address.is_ipv6
    return all(family == system.AF_INET6 for family, *_ in found)
