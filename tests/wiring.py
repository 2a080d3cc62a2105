"""Both state machines joined in memory, so that a test can play a coordinator that misbehaves."""

import os

import numpy as np

from fedopt.coordinator.machine import CoordinatorMachine, Request
from fedopt.coordinator.sums import read_sum
from fedopt.objectives.evaluation import Evaluator
from fedopt.party.context import PartyContext
from fedopt.party.ledger import Ledger
from fedopt.party.machine import PartyMachine
from fedopt.protocol import messages as wire
from fedopt.protocol.rows import changes, to_bytes
from fedopt.study.terms import Study, Variable
from fedopt.transport.keys import public_key

POINTS = [[0.0, 0.0], [1.0, 0.0], [0.0, 3.0], [2.0, 1.0]]


def rows_of(points):
    return [to_bytes(point) for point in points]


def over_the_wire(message):
    return wire.decode(wire.encode(message))


class Wiring:
    def __init__(self, folder, parties, **terms):
        self.folder = folder
        self.parties = {party.name: party for party in parties}
        self.keys = {name: os.urandom(32) for name in self.parties}
        self.study = Study(
            name="wired",
            variables=(Variable("a", 0, -np.inf, np.inf), Variable("b", 0, -np.inf, np.inf)),
            roster={name: public_key(key) for name, key in self.keys.items()},
            **terms,
        )
        self.ledgers, self.machines = {}, {}
        for name in self.parties:
            self.restart_party(name)
        self.restart_coordinator()

    def restart_party(self, name):
        """As after a kill: nothing is settled on the way out."""
        if name in self.ledgers:
            self.ledgers[name].close()
        party = self.parties[name]
        ledger = self.ledgers[name] = Ledger(self.folder / f"{name}.sqlite")
        evaluate = Evaluator(party.objective)
        context = PartyContext(self.study, party, self.keys[name], "", ledger, evaluate, os.urandom)
        self.machines[name] = PartyMachine(context)

    def restart_coordinator(self, nonce=None, first_round=1):
        """With a new nonce, this opens a new run."""
        self.nonce = nonce or os.urandom(32)
        terms = self.study.encoded_terms()
        self.coordinator = CoordinatorMachine(
            list(self.parties), terms, self.nonce, b"", first_round
        )
        for name in self.parties:
            self.hello(name)

    def hello(self, name):
        self.coordinator.receive(name, wire.Hello())
        self.pump()

    def pump(self):
        while self.coordinator.outbox:
            names, message = self.coordinator.outbox.pop(0)
            for name in sorted(names):  # They may come from a set, whose order varies.
                if isinstance(message, wire.Start):
                    self.start = message
                reply = self.machines[name].receive(over_the_wire(message))
                if isinstance(reply, wire.Ready):
                    self.run_id = reply.run
                if reply is not None:
                    self.coordinator.receive(name, over_the_wire(reply))

    def play(self, points=POINTS, public=None, share=0.0):
        """An honest round. Returns each party's lanes."""
        sent = b"" if public is None else to_bytes(public)
        self.coordinator.ask(Request(rows_of(points), share=share, public=sent))
        self.pump()
        assert self.coordinator.all_answered()
        answers = dict(self.coordinator.answers)
        self.coordinator.advance()
        return answers

    def query(self, points=POINTS, round=1, **fields):
        kept, fresh = changes(rows_of(points), [])
        return wire.Query(self.run_id, round, 0, kept, fresh, b"", 0.0, 0.0, 0)._replace(**fields)

    def send(self, name, message):
        return self.machines[name].receive(over_the_wire(message))


def summed(answers, public=()):
    read = read_sum(list(answers.values()), public)
    return read and read[0]
