"""A party's way out through a SOCKS5 or an HTTP proxy, which sees only encrypted bytes."""

from __future__ import annotations

import base64
import contextlib
import http.client
import socket
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from urllib.parse import unquote, urlsplit

from fedopt.errors import LinkError, SetupError
from fedopt.transport.sockets import CONNECT_SECONDS, UNACKNOWLEDGED_SECONDS, Address

_SCHEMES = ("socks5", "socks5h", "http")
_PAUSE_SECONDS = 1.0


@dataclass(frozen=True)
class Proxy:
    scheme: str
    address: Address
    user: str = ""
    password: str = field(default="", repr=False)

    @classmethod
    def parse(cls, url: str) -> Proxy:
        """The error never repeats the text, which may hold a password."""
        with contextlib.suppress(ValueError):
            parts = urlsplit(url.strip())
            if parts.scheme in _SCHEMES and not (parts.path.strip("/") or parts.query):
                address = Address.parse(parts.netloc.rpartition("@")[2])
                user, password = unquote(parts.username or ""), unquote(parts.password or "")
                return cls(parts.scheme, address, user, password)
        raise SetupError(
            'write it as "socks5://host:port" or "http://host:port", with "user:password@" before '
            "the host if need be. In a password, write / as %2F, # as %23 and ? as %3F."
        )

    def __str__(self) -> str:
        return f"the proxy at {self.address}"

    def connect(self, target: Address) -> socket.socket:
        """The proxy looks up the target's name. OSError may pass with time; LinkError will not."""
        return self._by_http(target) if self.scheme == "http" else self._by_socks(target)

    def _by_socks(self, target: Address) -> socket.socket:
        from python_socks import ProxyError, ProxyType
        from python_socks.sync import Proxy as Client

        client = Client(ProxyType.SOCKS5, *self.address.for_socket, self.user, self.password)
        try:
            return client.connect(*target.for_socket, timeout=CONNECT_SECONDS)
        except ProxyError as error:
            if "authentication" in str(error) and "Malformed" not in str(error):
                raise self._wrong_password() from None
            raise OSError(f"it says: {error}") from None

    def _by_http(self, target: Address) -> socket.socket:
        lines = [f"CONNECT {target} HTTP/1.1", f"Host: {target}"]
        if self.user:
            token = base64.b64encode(f"{self.user}:{self.password}".encode()).decode()
            lines.append(f"Proxy-Authorization: Basic {token}")
        with contextlib.ExitStack() as stack:
            stream = socket.create_connection(self.address.for_socket, CONNECT_SECONDS)
            stack.enter_context(stream).sendall("\r\n".join([*lines, "", ""]).encode())
            if (status := _read_status(stream)) == http.HTTPStatus.PROXY_AUTHENTICATION_REQUIRED:
                raise self._wrong_password()
            if status // 100 != 2:
                raise OSError(f"it says: HTTP {status} {http.client.responses.get(status, '')}")
            stack.pop_all()
        return stream

    def _wrong_password(self) -> LinkError:
        return LinkError(
            f"{self} wants {'another' if self.user else 'a'} user name and password. In "
            f'party.toml, write proxy = "{self.scheme}://user:password@{self.address}".'
        )


def _read_status(stream: socket.socket) -> int:
    # Unbuffered, unlike the HTTP libraries: the coordinator's greeting follows the reply at once.
    with stream.makefile("rb", buffering=0) as reply:
        try:
            status = int(reply.readline(1024).split()[1])
            http.client.parse_headers(reply)
        except (IndexError, ValueError, http.client.HTTPException):
            raise OSError("it does not speak HTTP") from None
    return status


class Forwarder:
    """A port on loopback that leads through the proxy to one target. ZeroMQ connects to it."""

    def __init__(self, proxy: Proxy, target: Address) -> None:
        self._proxy, self._target = proxy, target
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._closed = threading.Event()
        self.address = Address(*self._listener.getsockname())
        self.refusal: LinkError | None = None
        self._carrier: threading.Thread | None = None
        _in_background(self._accept)

    def close(self) -> None:
        self._closed.set()
        if self._carrier:  # The last message may still be on its way out.
            self._carrier.join(_PAUSE_SECONDS)
        with contextlib.suppress(OSError):  # Only a connection wakes `accept` on every system.
            socket.create_connection(self.address, CONNECT_SECONDS).close()

    def _accept(self) -> None:
        with self._listener:
            while self.refusal is None:  # A wrong password, repeated, may lock the account.
                try:
                    near = self._listener.accept()[0]
                    if self._closed.is_set():
                        return near.close()
                    self._join(near)
                except OSError:
                    self._closed.wait(_PAUSE_SECONDS)
                except LinkError as error:
                    self.refusal = error

    def _join(self, near: socket.socket) -> None:
        try:
            far = self._proxy.connect(self._target)
        except BaseException:
            near.close()
            raise
        far.settimeout(None)
        for end in (near, far):
            end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with contextlib.suppress(AttributeError, OSError):  # Only Linux has it.
            limit = 1000 * UNACKNOWLEDGED_SECONDS
            far.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, limit)
        self._carrier = _in_background(_carry_both_ways, near, far)


def _carry_both_ways(near: socket.socket, far: socket.socket) -> None:
    with near, far:
        back = _in_background(_carry, far, near)
        _carry(near, far)
        back.join()


def _carry(source: socket.socket, sink: socket.socket) -> None:
    with contextlib.suppress(OSError):
        while data := source.recv(1 << 16):
            sink.sendall(data)
    with contextlib.suppress(OSError):
        sink.shutdown(socket.SHUT_RDWR)


def _in_background(function: Callable[..., None], *ends: socket.socket) -> threading.Thread:
    thread = threading.Thread(target=function, args=ends, daemon=True)
    thread.start()
    return thread
