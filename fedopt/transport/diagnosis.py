"""Finds out, over a plain connection, why the coordinator's address gives no handshake."""

import contextlib
import socket

from fedopt.transport.proxy import Proxy
from fedopt.transport.sockets import Address

_WAIT_SECONDS = 2.0
_GREETING = b"\xff"  # A ZeroMQ server speaks first, and begins with this.


def diagnose(address: Address, proxy: Proxy | None) -> str:
    """What stands in the way, and what to do about it. Empty if a ZeroMQ server answers."""
    try:
        if proxy:
            stream = proxy.connect(address)
        else:
            stream = socket.create_connection(address.for_socket, _WAIT_SECONDS)
    except (OSError, UnicodeError) as error:
        return _unreachable(address, proxy, error)
    with stream:
        heard = _first_words(stream)
    if heard is not None and heard.startswith(_GREETING):
        return ""
    if heard == b"":
        return (
            f"{address} accepts a connection and closes it. Either it is a tunnel or a load "
            "balancer whose coordinator is not running yet, or coordinator.address or "
            "coordinator.key differs from the coordinator's copy of the study."
        )
    if heard is None:
        return (
            f"{address} accepts a connection and says nothing. The coordinator may be suspended, "
            "or another program may have the port: check coordinator.address."
        )
    other = "a web server" if heard.startswith((b"HTTP/", b"\x15\x03")) else "another program"
    return (
        f"{other} answers at {address}, not a coordinator. Check coordinator.address. A load "
        "balancer must pass plain TCP, not HTTP or TLS."
    )


def _unreachable(address: Address, proxy: Proxy | None, error: Exception) -> str:
    reason = getattr(error, "strerror", None) or error
    if proxy:
        return (
            f"cannot reach {address} through {proxy} ({reason}). Start the coordinator, and check "
            "that the proxy runs and allows that port."
        )
    if isinstance(error, socket.gaierror | UnicodeError):
        return f"the name {address.host} is not known here ({reason}). Check coordinator.address."
    return (
        f"nobody answers at {address} ({reason}). Start the coordinator, and check the address "
        "and the firewalls on the way. If this site leaves only through a proxy, set proxy in "
        "party.toml."
    )


def _first_words(stream: socket.socket) -> bytes | None:
    """Empty if the other end hangs up; None if it stays silent."""
    stream.settimeout(_WAIT_SECONDS)
    try:
        with contextlib.suppress(TimeoutError):
            return stream.recv(16)
        stream.sendall(b"HEAD / HTTP/1.0\r\n\r\n")  # A web server waits to be asked.
        return stream.recv(16)
    except TimeoutError:
        return None
    except OSError:
        return b""
