"""The party's end: one DEALER socket that only connects outwards, and says why it cannot."""

import contextlib
import logging
import sys
import time
from enum import Enum

import zmq

from fedopt.errors import LinkError
from fedopt.support.limits import MAX_BYTES_TO_COORDINATOR, MAX_BYTES_TO_PARTY
from fedopt.transport.diagnosis import diagnose
from fedopt.transport.inbox import Inbox, Received
from fedopt.transport.keys import public_key
from fedopt.transport.proxy import Forwarder, Proxy
from fedopt.transport.sockets import (
    CONNECT_SECONDS,
    UNACKNOWLEDGED_SECONDS,
    Address,
    configure,
    discard_rest,
)

log = logging.getLogger("fedopt.party")

# One failed handshake may be a coordinator that was killed just then. This many are not.
_FAILED_HANDSHAKES = 3
_PATIENCE_SECONDS = 2.0
_REMINDER_SECONDS = 300.0
_REDIAL_SECONDS = 2.0


class Event(Enum):
    CONNECTED = "a handshake has succeeded, so the party must say hello"
    QUIET = "a tick has passed"


class Link:
    """`trouble` is the last known reason why it is not connected."""

    def __init__(
        self,
        address: Address,
        secret_key: bytes,
        coordinator_key: bytes,
        proxy: Proxy | None = None,
    ) -> None:
        self._address, self._proxy = address, proxy
        self._forwarder = proxy and Forwarder(proxy, address)
        self._public_key = public_key(secret_key)
        self._context = zmq.Context()
        self._socket = socket = self._context.socket(zmq.DEALER)
        configure(socket, largest_message=MAX_BYTES_TO_PARTY)
        socket.curve_secretkey = secret_key
        socket.curve_publickey = self._public_key
        socket.curve_serverkey = coordinator_key
        socket.immediate = True  # Nothing waits in a queue for a later coordinator.
        socket.sndtimeo = 1000
        socket.reconnect_ivl_max = 1000
        socket.connect_timeout = 1000 * CONNECT_SECONDS
        socket.tcp_maxrt = 1000 * UNACKNOWLEDGED_SECONDS
        socket.monitor("inproc://monitor")
        self._monitor = self._context.socket(zmq.PAIR)
        # A full monitor queue would block all traffic during a long evaluation.
        self._monitor.rcvhwm = 0
        self._monitor.connect("inproc://monitor")
        self.connected = self._ever_connected = self._attempting = self._server_seen = False
        self.trouble = ""
        self._failed_handshakes = self._dials = 0
        self._explain_at = time.monotonic() + _PATIENCE_SECONDS
        self._endpoint = ""
        self._dial()
        self._inbox = Inbox(self._read, MAX_BYTES_TO_PARTY)

    def receive(self) -> bytes | Event:
        if not self.connected:
            self._monitor.poll(100)
            if self._read_events():
                return Event.CONNECTED
            with self._inbox.lock:
                self._look_after_outage()
        try:
            received = self._inbox.take(0 if self.connected else zmq.DONTWAIT)
        except zmq.Again:
            return Event.CONNECTED if self._read_events() else Event.QUIET
        return Event.QUIET if received is None else received.data

    def _read(self, flags: int) -> Received | None:
        frame = self._socket.recv(flags, copy=False)
        if frame.more:
            discard_rest(self._socket)
            return None
        return Received("coordinator", b"", frame.bytes)

    def send(self, data: bytes) -> None:
        """While the link is down a message is lost, and the next hello makes up for it."""
        if len(data) > MAX_BYTES_TO_COORDINATOR:
            raise LinkError(f"a message of {len(data)} bytes is too large to send.")
        with contextlib.suppress(zmq.Again), self._inbox.lock:
            self._socket.send(data)

    def close(self) -> None:
        self._inbox.close()
        self._socket.disable_monitor()
        self._monitor.close(linger=0)
        self._socket.close(linger=None if self.connected else 0)
        self._context.term()
        if self._forwarder:
            self._forwarder.close()

    def _read_events(self) -> bool:
        """Whether a handshake has succeeded since the last look."""
        greeted = False
        while self._monitor.poll(0):
            event = int.from_bytes(self._monitor.recv_multipart()[0][:2], sys.byteorder)
            self._attempting = event in (zmq.EVENT_CONNECT_DELAYED, zmq.EVENT_CONNECTED)
            if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                greeted = self.connected = self._ever_connected = True
                self._failed_handshakes, self._server_seen, self.trouble = 0, False, ""
                log.info("Connected to the coordinator at %s.", self._address)
            elif event in (zmq.EVENT_DISCONNECTED, zmq.EVENT_CONNECT_RETRIED) and self.connected:
                greeted = self.connected = False
                self._explain_at = time.monotonic() + _PATIENCE_SECONDS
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
        return greeted

    def _look_after_outage(self) -> None:
        if self._forwarder and self._forwarder.refusal:
            raise self._forwarder.refusal
        now = time.monotonic()
        if self._failed_handshakes >= _FAILED_HANDSHAKES or now >= self._explain_at:
            self._explain(remind=now >= self._explain_at)
        elif now >= self._redial_at and not self._attempting:
            self._dial()

    def _explain(self, *, remind: bool) -> None:
        trouble = diagnose(self._address, self._proxy)
        # A tunnel fails handshakes too. The key is to blame if a server was there all along.
        was_there, self._server_seen = self._server_seen, not trouble
        if self._failed_handshakes >= _FAILED_HANDSHAKES:
            self._failed_handshakes = 0
            if was_there and not trouble:
                trouble = (
                    f"whatever listens at {self._address} does not hold the coordinator key in "
                    "this study. Check coordinator.key and coordinator.address against the "
                    "coordinator's copy."
                )
                if not self._ever_connected:
                    raise LinkError(trouble)
        if remind or trouble != self.trouble:
            self._explain_at = time.monotonic() + _REMINDER_SECONDS
            if trouble:
                log.warning("%s Still trying.", trouble[0].upper() + trouble[1:])
        self.trouble = trouble

    def _dial(self) -> None:
        """Tries the host's next address. After a protocol error, libzmq would give up for good."""
        self._redial_at = time.monotonic() + _REDIAL_SECONDS
        choices = [self._forwarder.address] if self._forwarder else self._address.resolve()
        if not choices:
            return
        with contextlib.suppress(zmq.ZMQError):
            self._socket.disconnect(self._endpoint)
        chosen = choices[self._dials % len(choices)]
        self._dials += 1
        self._endpoint, self._socket.ipv6 = f"tcp://{chosen}", chosen.is_ipv6
        # libzmq backs off only from a refused connection, and a tunnel refuses none.
        self._socket.reconnect_ivl = 900 if self.trouble else 100
        self._socket.connect(self._endpoint)
