"""Real messages, damaged, replayed and reordered at random. FEDOPT_FUZZ multiplies the seeds."""

import contextlib
import json
import math
import os
import random
import struct

import numpy as np
import pytest
from wiring import Wiring, rows_of

import fedopt
from fedopt.coordinator.machine import Request
from fedopt.party.budget import statement
from fedopt.party.consent import DeclinedError
from fedopt.privacy import ring
from fedopt.protocol import messages as wire
from fedopt.protocol import stencils
from fedopt.protocol.extras import NO_EXTRAS, Extras
from fedopt.protocol.rows import as_points
from fedopt.study.file import load_study
from fedopt.study.terms import Kind

SEEDS = range(int(os.environ.get("FEDOPT_FUZZ", "1")))
MAXFEV = 60
ODD = {
    int: [-1, 0, 1, 2, 9, 2**31 - 1, 2**31, 2**64 - 1, -(2**63)],
    float: [-1.0, -0.0, 5e-324, 1e-12, 0.3, 1.0, 2.0, 1e34, 1e308, math.nan, math.inf],
    str: ["", "\x1b[2J", "é" * 999],
}
JSON = [[[1, 2]], {"name": [[]] * 9}, {"\ud800": math.nan}, 7, None, {"variables": {}}]


def bowl(x):
    assert np.abs(x).max() <= 9, "evaluated outside the box"
    return 1 + math.exp(x[0]) + x[1] ** 2


def constrained(x):
    return fedopt.Outcome(bowl(x), inequalities=[x[0] - 1], equalities=[x[1]])


def records(x):
    return np.arange(3.0) * bowl(x)


# The first party's objective and noise, the second's noise, and the study's terms.
SCENES = {
    "additive": (bowl, fedopt.Additive(scale=3000, epsilon=1), None, {}),
    "mixed": (bowl, fedopt.Mixed(either_or=True, epsilon=99), fedopt.Mixed(), {}),
    "gaussian": (records, fedopt.Gaussian(1, 1e-6, 1), fedopt.Mixed(), {}),
    "bargain": (bowl, fedopt.Additive(), None, {"kind": Kind.BARGAIN}),
    "constrained": (constrained, fedopt.Additive(), None, {"uses": {"a": (1, 0)}}),
}


def stencil_of(rows):
    """With two variables a stencil saves no room, so the coordinator would never make one."""
    changes = np.array([(*at, x) for at, x in np.ndenumerate(as_points(rows))], stencils._CHANGE)
    return len(rows).to_bytes(stencils._COUNT_BYTES, "little") + bytes(16) + changes.tobytes()


def damaged_bytes(data, chance):
    at = chance.randrange(len(data) + 1)
    word = chance.choice([4, 8])
    aligned = at - at % word
    number = struct.pack("<d", chance.choice(ODD[float])) if word == 8 else None
    number = number or struct.pack("<i", chance.choice([-2, -1, 0, 1, 4096, 2**31 - 1]))
    return chance.choice(
        [
            data[:at],
            data + data[at:],
            data[:at] + chance.randbytes(1) + data[at + 1 :],
            data[:aligned] + number + data[aligned + word :],
            data[:aligned] + number + data[aligned + word :],
            json.dumps(chance.choice(JSON)).encode(),
        ]
    )


def damaged(message, chance):
    if not message:
        return message
    name, value = chance.choice([*message._asdict().items()])
    odd = damaged_bytes(value, chance) if type(value) is bytes else chance.choice(ODD[type(value)])
    return message._replace(**{name: odd})


class Unreliable(Wiring):
    """Delivers to `victim` what a hostile peer might, and checks each answer that results."""

    def __init__(self, folder, scene, chance):
        objective, privacy, other, terms = SCENES[scene]
        settings = {
            "policy": fedopt.Policy(box=[(-9, 9)] * 2),
            "disagreement": 50 if "kind" in terms else None,
        }
        self.scene, self.chance, self.victim = scene, chance, None
        self.seen, self.lanes, self.calls = {"party": [], "coordinator": []}, {}, 0

        def counted(x):
            self.calls += 1
            return objective(x)

        parties = [fedopt.Party("a", counted, privacy, **settings)]
        parties.append(fedopt.Party("b", bowl, other, **settings))
        self.seen["party"] += [wire.Reject(bytes(32)), wire.Finish(bytes(32), 0, bytes(16))]
        super().__init__(folder, parties, options={"maxfev": MAXFEV}, **terms)
        self.seen["coordinator"] += [wire.Decline(self.nonce, 6, ""), wire.Skip(self.run_id, 3)]

    def on_the_way(self, receiver, message):
        self.seen[receiver].append(message)
        if receiver != self.victim or self.chance.random() < 0.6:
            return [message]
        old = self.chance.choice(self.seen[receiver])
        extra = [damaged(message, self.chance), damaged(old, self.chance), old, message, message]
        return self.chance.sample(extra, self.chance.randrange(4))

    def pump(self):
        for _ in range(50):  # A replayed hello can keep the two talking.
            if not self.coordinator.outbox:
                return
            names, message = self.coordinator.outbox.pop(0)
            for name in names:
                for arrived in self.on_the_way("party", message):
                    self.deliver(name, arrived)

    def deliver(self, name, message):
        reply = None
        with contextlib.suppress(wire.MalformedError, DeclinedError):
            try:
                reply = self.send(name, message)
            except fedopt.StateError:
                assert type(message) is wire.Reject
        if type(reply) is wire.Ready:
            self.run_id = reply.run
        if type(reply) is wire.Answer:
            first = self.lanes.setdefault((name, reply.run, reply.round), reply.lanes)
            assert reply.lanes == first, "two answers under one round's number"
        for arrived in [] if reply is None else self.on_the_way("coordinator", reply):
            with contextlib.suppress(wire.MalformedError):
                self.coordinator.receive(name, wire.decode(wire.encode(arrived)))

    def try_round(self):
        chance, coordinator = self.chance, self.coordinator
        points = [[chance.randrange(9) / 3, chance.randrange(3) / 7] for _ in range(4)]
        rows, stencil, extras = [*dict.fromkeys(rows_of(points))], b"", NO_EXTRAS
        if self.scene == "constrained":
            stencil, tags = chance.choice([b"", stencil_of(rows)]), (chance.randbytes(8),)
            extras = Extras(bool(stencil), chance.random() < 0.2, 4, own=range(1), tags=tags)
        public = bytes(8 * len(rows) * (self.scene in ("mixed", "gaussian")))
        coordinator.ask(Request(rows, 0.02, 0, public, stencil, extras))
        self.pump()
        for name in coordinator.waiting_for():
            self.hello(name)
        if not coordinator.all_answered():
            return False
        sizes = {len(lanes) for lanes in coordinator.answers.values()}
        assert sizes == {ring.LANE_BYTES * extras.lanes(len(rows))}
        coordinator.advance()
        return True


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("victim", ["party", "coordinator"])
@pytest.mark.parametrize("scene", SCENES)
def test_no_stream_of_messages_crashes_a_side_or_breaks_a_limit(tmp_path, scene, victim, seed):
    wiring = Unreliable(tmp_path, scene, random.Random(f"{scene} {victim} {seed}"))
    assert wiring.try_round()
    wiring.victim = victim
    for _ in range(60):
        if not wiring.try_round() and wiring.chance.random() < 0.5:
            wiring.restart_party(wiring.chance.choice("ab"))
            wiring.restart_coordinator(wiring.chance.choice([wiring.nonce, None]))
    account = statement(wiring.parties["a"].privacy, wiring.ledgers["a"])
    assert 0 < account["spent"] <= account["budget"]
    assert wiring.calls <= 2 * MAXFEV * (19 if scene == "bargain" else 1)


@pytest.mark.parametrize("seed", SEEDS)
def test_any_bytes_are_refused_or_are_a_well_typed_message(tmp_path, seed):
    chance = random.Random(seed)
    wiring = Unreliable(tmp_path, "constrained", chance)
    wiring.try_round()
    genuine = [wire.encode(each) for side in wiring.seen.values() for each in side]
    for _ in range(10_000):
        data = chance.choice(genuine)
        head = chance.choice([4, len(data)])  # Most of a message's structure is in its first bytes.
        try:
            message = wire.decode(damaged_bytes(data[:head], chance) + data[head:])
        except wire.MalformedError:
            continue
        assert [*map(type, message)] == [*type(message).__annotations__.values()]


@pytest.mark.parametrize("seed", SEEDS)
def test_any_study_file_is_read_or_refused_in_one_plain_line(make_lab, seed):
    chance = random.Random(seed)
    rest = """y = { start = 1, lower = 0, upper = 2, scale = 1 }
        [solver]\nmaxfev = 9\nbatch = 2\nrhoend = 1e-3
        [[constraints]]\ncoefficients = { y = 1 }\nupper = 1\n"""
    top = 'name = "n"\nkind = "pareto"\nweights = [[1, 2]]'
    file = make_lab(top=top, public="return 0", study=rest).path("north", "study.toml")
    lines = file.read_text().splitlines()
    odd = ["nan", "-inf", "-1", "9" * 400, "true", "[]", "[[]]", "[{}]", "{}", "1979-05-27", '""']
    odd += ['"\\u001b[2J\\n"', '"~x/y.py:f"', '"\\u0000.py:f"', '["y", 1]', '{ "\\r" = [1] }']
    for _ in range(500):
        changed, at = [*lines], chance.randrange(len(lines))
        keys, value = changed[at].split("="), chance.choice(odd)
        kept = "=".join(keys[: chance.randint(1, max(len(keys) - 1, 1))])
        changed[at] = chance.choice([f"{kept}= {value}" + "}" * ("{" in kept), f"{value} = 1", ""])
        file.write_text("\n".join(changed))
        try:
            assert load_study(file).fingerprint
        except fedopt.SetupError as error:
            assert str(error).isprintable()
