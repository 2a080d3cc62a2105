"""Slow links, proxies, tunnels and names. Every server here is the test's own, on loopback."""

import base64
import contextlib
import http.server
import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from lab import COORDINATOR, Lab, free_port
from links import greet, open_hub, open_link, until
from relay import Relay

import fedopt
from fedopt.deployment import listening_address
from fedopt.party import loop
from fedopt.study.terms import Study
from fedopt.transport import diagnosis, link, sockets
from fedopt.transport.proxy import Proxy
from fedopt.transport.sockets import Address

needs_ipv6 = pytest.mark.skipif(not socket.has_dualstack_ipv6(), reason="needs IPv6")
# Only the proxies know this name.
FAR_AWAY = "coordinator.invalid"


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(link, "_PATIENCE_SECONDS", 0.2)
    monkeypatch.setattr(link, "_REDIAL_SECONDS", 0.2)
    monkeypatch.setattr(diagnosis, "_WAIT_SECONDS", 0.5)


class FakeProxy(Relay):
    """Leads only to its own target, and notes where it was asked to go."""

    def __init__(self, scheme, target, login=None):
        self.scheme, self.login, self.asked, self.logins = scheme, login, set(), 0
        super().__init__(target)

    def dial(self, near):
        with near.makefile("rb", buffering=0) as request:
            return (self._http if self.scheme == "http" else self._socks)(near, request)

    def _http(self, near, request):
        lines = [line.decode().strip() for line in iter(request.readline, b"\r\n")]
        self.asked.add(lines[0].split()[1])
        token = base64.b64encode((self.login or "").encode()).decode()
        self.logins += 1
        if self.login and f"Proxy-Authorization: Basic {token}" not in lines:
            self._refuse(near, b"HTTP/1.1 407 Who are you\r\n\r\n")
        far = self._reach(near, b"HTTP/1.1 503 Down\r\n\r\n")
        # The coordinator's first bytes share a packet with the reply.
        near.sendall(b"HTTP/1.1 200 OK\r\nVia: test\r\n\r\n" + far.recv(10))
        return far

    def _socks(self, near, request):
        def counted():
            return request.read(request.read(1)[0])

        request.read(1), counted()
        near.sendall(b"\5\2" if self.login else b"\5\0")
        if self.login:
            request.read(1)
            self.logins += 1
            if (counted() + b":" + counted()).decode() != self.login:
                self._refuse(near, b"\1\1")
            near.sendall(b"\1\0")
        assert request.read(4) == b"\5\1\0\3"
        self.asked.add(f"{counted().decode()}:{int.from_bytes(request.read(2))}")
        far = self._reach(near, b"\5\5\0\1" + bytes(6))
        near.sendall(b"\5\0\0\1" + bytes(6))
        return far

    def _reach(self, near, refusal):
        with contextlib.suppress(OSError):
            return super().dial(near)
        self._refuse(near, refusal)

    def _refuse(self, near, reply):
        near.sendall(reply)
        raise OSError


def run_in_threads(lab):
    with ThreadPoolExecutor() as pool:
        for name in lab.parties:
            pool.submit(fedopt.run_party, lab.path(name, "party.toml"))
        return fedopt.run_coordinator(lab.path(COORDINATOR, "study.toml"), deadline=100)


def test_a_query_that_arrives_slowly_is_sent_once_and_answered(tmp_path, monkeypatch):
    monkeypatch.setattr(loop, "_FIRST_NUDGE_SECONDS", 0.15)
    monkeypatch.setattr(sockets, "HEARTBEAT_SECONDS", 0.05)
    size, slow = 40, "time.sleep(0.3 * (len(set(x)) > 2))\n"
    objectives = {"far": "return x @ x", "near": slow + "return np.sum(np.cosh(x - 1))"}
    lab = Lab(tmp_path, objectives, np.zeros(size), study="[solver]\nmaxfev = 85")
    first_query = (2 * size + 1) * size * 8
    with Relay(lab.address, bytes_per_second=first_query) as relay:
        lab.edit("far", "study.toml", lab.address, relay.address)
        result = run_in_threads(lab)
    assert (result.status, result.nfev) == (fedopt.Status.MAXFEV, 85)
    # The answers come to 20 kB, and the terms, which each hello fetches, to 4 kB.
    assert relay.carried < 4 * first_query


def test_the_heartbeat_lets_the_largest_message_through_the_slowest_link():
    with open_hub() as hub, open_link(hub.address) as party:
        patience = [end._socket.heartbeat_timeout / 1000 for end in (hub, party)]
    assert min(patience) > link.MAX_BYTES_TO_PARTY / 20_000


@pytest.mark.parametrize("scheme", ["socks5", "http"])
def test_a_party_waits_connects_and_reconnects_through_a_proxy(scheme, caplog):
    port = free_port()
    with FakeProxy(scheme, f"127.0.0.1:{port}", login="me:p@ss/word") as server:
        proxy = Proxy.parse(f"{scheme}://me:p@ss%2Fword@{server.address}")
        with open_link(Address(FAR_AWAY, port), proxy=proxy) as party:
            until(party.receive, lambda _: f"through the proxy at {server.address}" in caplog.text)
            with open_hub(port=port) as hub:
                for _ in range(2):
                    hub.send([greet(party, hub).route], bytes(300_000))
                    assert until(party.receive) == bytes(300_000)
                    server.cut()
    assert server.asked == {f"{FAR_AWAY}:{port}"}
    assert "p@ss" not in caplog.text + repr(proxy)


@pytest.mark.parametrize("scheme", ["socks5", "http"])
def test_a_wrong_password_is_named_and_not_tried_again_and_again(scheme):
    with open_hub() as hub, FakeProxy(scheme, str(hub.address), login="me:right") as server:
        proxy = Proxy.parse(f"{scheme}://me:wrong@{server.address}")
        with (
            open_link(Address(FAR_AWAY, 7460), proxy=proxy) as party,
            pytest.raises(fedopt.LinkError, match="another user name and password"),
        ):
            until(party.receive)
    assert server.logins <= 2


def test_a_party_file_names_its_proxy(lab):
    with FakeProxy("http", lab.address) as server:
        lab.edit("north", "study.toml", "127.0.0.1", FAR_AWAY)
        lab.edit(
            "north", "party.toml", "objective.", f'proxy="http://{server.address}"\nobjective.'
        )
        assert run_in_threads(lab).x == pytest.approx([1, 1], abs=1e-4)


@pytest.mark.parametrize(
    "url",
    ["host:3128", "https://me:secret@host:443", "http://me:secret@host", "http://a:secret/@h:1"],
)
def test_a_wrong_proxy_is_refused_without_showing_its_password(lab, url):
    lab.edit("north", "party.toml", "objective.", f'proxy = "{url}"\nobjective.')
    with pytest.raises(fedopt.SetupError, match="proxy: write it as") as caught:
        fedopt.run_party(lab.path("north", "party.toml"))
    assert "secret" not in str(caught.value)


def test_behind_a_tunnel_a_party_may_start_first_and_a_wrong_key_is_still_found(caplog):
    port = free_port()
    with Relay(f"127.0.0.1:{port}") as tunnel:
        address = Address.parse(tunnel.address)
        with open_link(address) as party:
            until(party.receive, lambda _: tunnel.connections > 10)
            assert caplog.text.count("Still trying") == 1
            assert "tunnel" in caplog.text
            assert "coordinator.key" in caplog.text
            with open_hub(port=port) as hub:
                assert greet(party, hub).name == "a"
        with (
            open_hub(port=port),
            open_link(address, server="b") as party,
            pytest.raises(fedopt.LinkError, match="does not hold the coordinator key"),
        ):
            until(party.receive)


def test_a_web_server_is_named(caplog):
    handler = http.server.BaseHTTPRequestHandler
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        with open_link(Address(*server.server_address)) as party:
            until(party.receive, lambda _: "Still trying" in caplog.text)
        server.shutdown()
    assert "A web server answers at" in caplog.text


@needs_ipv6
@pytest.mark.parametrize("hosts", [["::1"], ["127.0.0.1", "::1"]])
def test_a_name_is_tried_at_each_of_its_addresses_once_it_has_any(hosts, monkeypatch, caplog):
    known, look_up = [], socket.getaddrinfo

    def names(host, *others, **options):
        found = known if host == FAR_AWAY else [host]
        if not found:
            raise socket.gaierror(socket.EAI_NONAME, "unknown")
        return [entry for each in found for entry in look_up(each, *others, **options)]

    monkeypatch.setattr(socket, "getaddrinfo", names)
    with open_hub("[::1]") as hub, open_link(Address(FAR_AWAY, hub.address.port)) as party:
        until(party.receive, lambda _: f"The name {FAR_AWAY} is not known" in caplog.text)
        known += hosts
        assert greet(party, hub).name == "a"


@needs_ipv6
def test_a_coordinator_with_a_name_listens_on_both_kinds_of_address():
    study = Study(name="", variables=(), roster={}, address=f"{FAR_AWAY}:7460")
    with open_hub(listening_address(study, None).host) as hub:
        for host in ("127.0.0.1", "[::1]"):
            with open_link(Address(host, hub.address.port)) as party:
                assert greet(party, hub).name == "a"


CROWD = """
import os, resource, sys
from fedopt.transport.hub import Hub
from fedopt.transport.sockets import Address
resource.setrlimit(resource.RLIMIT_NOFILE, (256, int(sys.argv[1])))
hub = Hub(Address("127.0.0.1", 0), os.urandom(32), {str(i): os.urandom(32) for i in range(260)})
files = [open(os.devnull) for _ in range(260)]
hub.close()
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX limits")
def test_the_limit_on_open_files_is_raised_or_named():
    def crowd(hard):
        return subprocess.run([sys.executable, "-c", CROWD, hard], capture_output=True, text=True)

    assert crowd("400").returncode == 0
    assert "ulimit -n" in crowd("256").stderr
