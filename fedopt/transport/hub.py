"""The coordinator's end: one ROUTER socket that admits only the roster's keys."""

import contextlib
import errno
import logging
import threading
from collections.abc import Iterable, Mapping
from typing import Any

import zmq

from fedopt.errors import LinkError
from fedopt.support.descriptors import make_room_for
from fedopt.support.limits import MAX_BYTES_TO_COORDINATOR, MAX_BYTES_TO_PARTY
from fedopt.transport.inbox import Inbox, Received
from fedopt.transport.sockets import Address, Socket, configure, discard_rest

log = logging.getLogger("fedopt.coordinator")

_ZAP_ENFORCE_DOMAIN = 93
_MOST_STRANGERS_NAMED = 20
# To one party. An honest one reads each message before it asks for the next.
_MOST_UNSENT = 32
# Plain integers, and the backend's own send: pyzmq's enums and wrapper cost more than the call.
_LAST, _MORE = int(zmq.DONTWAIT), int(zmq.DONTWAIT | zmq.SNDMORE)
_send: Any = zmq.backend.Socket.send


class Hub:
    """Port 0 takes any free port; `address` then says which."""

    def __init__(self, address: Address, secret_key: bytes, roster: Mapping[str, bytes]) -> None:
        make_room_for(len(roster))
        self._names = {key.hex(): name for name, key in roster.items()}
        self._context = zmq.Context()
        # Without a ZAP handler, CURVE admits any key. So it starts first and stops last.
        doorman = self._context.socket(zmq.REP)
        doorman.bind("inproc://zeromq.zap.01")
        self._doorman = threading.Thread(target=self._admit, args=(doorman,), daemon=True)
        self._doorman.start()
        self._socket = socket = self._context.socket(zmq.ROUTER)
        try:
            configure(socket, largest_message=MAX_BYTES_TO_COORDINATOR)
            socket.curve_server = True
            socket.curve_secretkey = secret_key
            socket.zap_domain = b"fedopt"
            socket.set(_ZAP_ENFORCE_DOMAIN, 1)
            socket.router_mandatory = True
            socket.backlog = 1024
            socket.sndhwm = _MOST_UNSENT
            self.address = self._bind(address)
        except BaseException:
            self._close_sockets()
            raise
        self._inbox = Inbox(self._read, 2 * MAX_BYTES_TO_COORDINATOR)

    def _bind(self, address: Address) -> Address:
        # ZeroMQ takes "*" and the names of interfaces, but looks up no host.
        local = address if address.host == "*" else [*address.resolve(), address][0]
        self._socket.ipv6 = local.is_ipv6
        try:
            self._socket.bind(f"tcp://{local.host}:{address.port or '*'}")
        except zmq.ZMQError as error:
            if error.errno in (errno.EADDRINUSE, zmq.EADDRINUSE):
                advice = f"port {address.port} is in use. Stop what uses it, or choose another"
            else:
                advice = f"{error.strerror}. Give --listen an address of this machine"
            raise LinkError(f"cannot listen on {address}: {advice}.") from None
        endpoint = self._socket.get_string(zmq.LAST_ENDPOINT)
        return Address(address.host, int(endpoint.rpartition(":")[2]))

    def _admit(self, doorman: Socket) -> None:
        strangers: set[str] = set()
        with contextlib.closing(doorman), contextlib.suppress(zmq.ContextTerminated):
            while True:
                # Slices, not indices: an exception here would lock the listed parties out too.
                request = doorman.recv_multipart()
                key = b"".join(request[6:7]).hex()
                listed = request[5:6] == [b"CURVE"] and key in self._names
                status = b"200" if listed else b"400"
                reply = [b"1.0", b"".join(request[1:2]), status, b"", key.encode() * listed, b""]
                doorman.send_multipart(reply)
                if not listed and key not in strangers and len(strangers) < _MOST_STRANGERS_NAMED:
                    strangers.add(key)
                    with contextlib.suppress(Exception):
                        log.warning("Refused the key %s, which is not on the roster.", key)

    def receive(self) -> Received | None:
        """The next message; None after a tick without one."""
        try:
            return self._inbox.take()
        except zmq.Again:
            return None

    def _read(self, flags: int) -> Received | None:
        route = self._socket.recv(flags)
        frame = self._socket.recv(copy=False)
        if frame.more:
            discard_rest(self._socket)
            return None
        name = self._names.get(str(frame.get("User-Id")))
        return None if name is None else Received(name, route, frame.bytes)

    def send(self, routes: Iterable[bytes], data: bytes) -> None:
        """A message to a party that is gone is lost. The party says hello when it is back."""
        if len(data) > MAX_BYTES_TO_PARTY:
            raise LinkError(
                f"a message of {len(data)} bytes is over the {MAX_BYTES_TO_PARTY} limit."
            )
        for route in routes:
            try:
                with self._inbox.lock:
                    _send(self._socket, route, _MORE)
                    _send(self._socket, data, _LAST)
            except zmq.ZMQError as error:
                if error.errno not in (zmq.EHOSTUNREACH, zmq.EAGAIN):
                    raise

    def close(self) -> None:
        self._inbox.close()
        self._close_sockets()

    def _close_sockets(self) -> None:
        self._socket.close()
        self._context.term()
        self._doorman.join()
