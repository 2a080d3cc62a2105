import contextlib
import subprocess
import sys
import tracemalloc
import typing

import msgpack
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from wiring import POINTS, Wiring, rows_of, summed

import fedopt
from fedopt.coordinator.machine import Request
from fedopt.party.consent import DeclinedError
from fedopt.protocol import messages as wire

quick = settings(max_examples=80, derandomize=True, deadline=None, database=None)
ODD = {
    int: st.sampled_from([-1, 0, 1, 2, 2**31, 2**63]),
    float: st.sampled_from([-1.0, 0.0, 0.5, 2.0, float("nan"), float("inf")]),
    bytes: st.sampled_from([b"", b"{}", b"[" * 9999, bytes(8), bytes(32), b"\xff" * 4, bytes(51)]),
    str: st.just("\x1b[2J"),
}


def pair(folder):
    return Wiring(folder, [fedopt.Party(name, lambda x: x @ x) for name in "ab"])


@st.composite
def odd_messages(draw, wiring):
    """Well typed, and often with the right nonce or run, so that they get past the first checks."""
    kind = draw(st.sampled_from(typing.get_args(wire.Message)))
    right = {"nonce": wiring.nonce, "run": wiring.run_id, **wiring.query()._asdict()}
    return kind(
        *(
            right[name] if name in right and draw(st.integers(0, 3)) else draw(ODD[field_type])
            for name, field_type in typing.get_type_hints(kind).items()
        )
    )


@pytest.mark.parametrize(
    "data",
    [
        b"",
        b"\xc1",
        msgpack.packb({}),
        msgpack.packb(b"\x01\x00"),
        msgpack.packb([1]),
        msgpack.packb([1, 99]),
        msgpack.packb([1, -1, b""]),
        msgpack.packb([True, 0]),
        msgpack.packb([1, 0, "extra"]),
        msgpack.packb([1, 12, "text, not bytes"]),
        msgpack.packb([1, 12, [[[]] * 30] * 30]),
        msgpack.packb([1, 12, {"a": 1}]),
        msgpack.packb([1, 12, msgpack.ExtType(1, b"x")]),
        msgpack.packb([1, 0]) + b"tail",
        b"\x91" * 100_000,
        b"\xdd\xff\xff\xff\xff",
    ],
    ids=range(16),
)
def test_malformed_bytes_are_refused(data):
    with pytest.raises(wire.MalformedError):
        wire.decode(data)


@quick
@given(st.data())
def test_no_message_crashes_a_party(tmp_path_factory, data):
    wiring = pair(tmp_path_factory.mktemp("party"))
    for _ in range(4):
        with contextlib.suppress(wire.MalformedError, DeclinedError, fedopt.StateError):
            wiring.send("a", data.draw(odd_messages(wiring)))
    wiring.restart_coordinator()
    assert summed(wiring.play()).tolist() == [0, 2, 18, 10]


@quick
@given(st.data())
def test_no_message_crashes_the_coordinator_or_enters_a_sum(tmp_path_factory, data):
    wiring = pair(tmp_path_factory.mktemp("coordinator"))
    wiring.coordinator.ask(Request(rows_of(POINTS)))
    for _ in range(4):
        with contextlib.suppress(wire.MalformedError):
            wiring.coordinator.receive("a", data.draw(odd_messages(wiring)))
    wiring.coordinator.outbox.clear()
    for name in "ab":
        wiring.hello(name)
    assert summed(wiring.coordinator.answers).tolist() == [0, 2, 18, 10]


@pytest.mark.parametrize("terms", [b"[[1,2]]", b'[["name","x"]]', b"7", b"\xff"])
def test_terms_that_are_no_object_are_dropped(tmp_path, terms):
    with pytest.raises(wire.MalformedError, match="not a JSON object"):
        pair(tmp_path).send("a", wire.Welcome(bytes(32), terms))


def test_a_huge_welcome_is_refused_unparsed(tmp_path):
    party = pair(tmp_path).machines["a"]
    welcome = wire.Welcome(bytes(32), b'{"a":[' + b"[]," * 2**20 + b"0]}")
    tracemalloc.start()
    try:
        with pytest.raises(DeclinedError, match="far larger"):
            party.receive(welcome)
        assert tracemalloc.get_traced_memory()[1] < len(welcome.terms)
    finally:
        tracemalloc.stop()


def test_stale_and_duplicate_answers_are_ignored(tmp_path):
    wiring = pair(tmp_path)
    stale = wire.Answer(wiring.run_id, 1, wiring.play()["a"], 0.0)
    wiring.coordinator.ask(Request(rows_of(POINTS[::-1])))
    wiring.coordinator.receive("a", stale)
    wiring.coordinator.receive("a", stale._replace(round=2, run=bytes(32)))
    assert wiring.coordinator.waiting_for() == ["a", "b"]
    wiring.pump()
    wiring.coordinator.receive("a", stale._replace(round=2))
    assert summed(wiring.coordinator.answers).tolist() == [10, 18, 2, 0]


def test_a_kept_point_travels_by_its_place_and_is_evaluated_once(tmp_path):
    calls = []
    wiring = Wiring(tmp_path, [fedopt.Party("a", lambda x: calls.append(x.tolist()) or 0)])
    wiring.play()
    wiring.coordinator.ask(Request(rows_of([*POINTS[1:], [5, 5]])))
    assert wiring.coordinator.outbox[0][1].fresh == rows_of([[5, 5]])[0]
    wiring.pump()
    wiring.coordinator.advance()
    wiring.play([POINTS[0], [6, 6], [6, 6]])
    assert calls == [*POINTS, [5, 5], [6, 6]]


def test_the_protocol_imports_no_socket():
    sides = "import sys, fedopt.party.machine, fedopt.coordinator.machine"
    subprocess.run([sys.executable, "-c", f"{sides}; assert 'zmq' not in sys.modules"], check=True)
