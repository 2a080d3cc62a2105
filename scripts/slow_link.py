"""Runs a study over a link of 20 kB/s; or sends the largest message over it, in 36 minutes.

python scripts/slow_link.py [--variables 250] [--largest]
"""

import argparse
import contextlib
import os
import tempfile
import time

from lab import COORDINATOR, Lab
from relay import Relay

from fedopt.support.limits import MAX_BYTES_TO_PARTY
from fedopt.transport.hub import Hub
from fedopt.transport.keys import public_key
from fedopt.transport.link import Event, Link
from fedopt.transport.sockets import Address

BYTES_PER_SECOND = 20_000


def run_study(variables):
    objectives = {"far": "return x @ x", "near": "return np.sum(np.cosh(x - 1))"}
    points = 2 * variables + 4
    with (
        tempfile.TemporaryDirectory() as folder,
        Lab(folder, objectives, [0] * variables, study=f"[solver]\nmaxfev = {points}") as lab,
        Relay(lab.address, bytes_per_second=BYTES_PER_SECOND) as relay,
    ):
        lab.edit("far", "study.toml", lab.address, relay.address)
        lab.start_all()
        result = lab.wait(COORDINATOR, seconds=3600).data
        assert result["nfev"] == points, result
        assert "is back" not in lab.log(COORDINATOR), "the link was cut"
    print(f"{result['rounds']} rounds and {points} points.")
    print(f"The points come to {8 * variables * points} bytes; the link carried {relay.carried}.")


def send_largest():
    ours, theirs = os.urandom(32), os.urandom(32)
    hub = Hub(Address("127.0.0.1", 0), ours, {"far": public_key(theirs)})
    with (
        contextlib.closing(hub),
        Relay(str(hub.address), bytes_per_second=BYTES_PER_SECOND) as relay,
        contextlib.closing(Link(Address.parse(relay.address), theirs, public_key(ours))) as link,
    ):
        while link.receive() is not Event.CONNECTED:
            pass
        link.send(b"hello")
        hub.send([next(filter(None, iter(hub.receive, ...))).route], bytes(MAX_BYTES_TO_PARTY))
        while (received := link.receive()) is Event.QUIET:
            assert link.connected, "the link was cut"
    print(f"{len(received)} bytes arrived in one message.")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--variables", type=int, default=250)
    parser.add_argument("--largest", action="store_true")
    arguments, began = parser.parse_args(), time.monotonic()
    if arguments.largest:
        send_largest()
    else:
        run_study(arguments.variables)
    print(f"It took {time.monotonic() - began:.0f} s.")


if __name__ == "__main__":
    main()
