"""The real coordinator and parties in one process, with a queue in place of the sockets."""

import collections
import contextlib
import dataclasses
from unittest import mock

from fedopt.coordinator.journal import Journal
from fedopt.coordinator.loop import Controls, Coordinator
from fedopt.objectives.evaluation import Evaluator
from fedopt.party.budget import statement
from fedopt.party.context import PartyContext
from fedopt.party.ledger import Ledger
from fedopt.party.machine import PartyMachine
from fedopt.privacy.entropy import seeded
from fedopt.protocol import messages as wire
from fedopt.simulation import api
from fedopt.support.limits import MAX_BYTES_TO_COORDINATOR
from fedopt.transport.keys import public_key


class Killed(Exception):
    pass


def study_of(entry, parties, *args, **settings):
    """The study that `simulate`, or one of its kin, would run."""
    with mock.patch.object(api, "run_locally", lambda study, *_, **__: study):
        return entry(parties, *args, **settings)


class Federation:
    """`sent` and `heard` have the coordinator's messages. `calls` has each objective's points."""

    def __init__(self, parties, x0, *args, entry=api.simulate, folder=None, seed=0, **settings):
        self.parties = {party.name: party for party in parties}
        self.folder, self.seed, self.starts = folder, seed, 0
        self.keys = {name: seeded(seed, name)(32) for name in self.parties}
        roster = {name: public_key(key) for name, key in self.keys.items()}
        study = study_of(entry, parties, x0, *args, **settings)
        self.study = dataclasses.replace(study, roster=roster)
        self.sent, self.heard = [], []
        self.calls = {name: [] for name in self.parties}

    def run(self, kill_after=None, callback=None):
        """Starts everyone. After `kill_after` answers, all stop with nothing more stored."""
        self.starts += 1
        self._answers_left = kill_after
        hello = wire.encode(wire.Hello())
        self._inbox = collections.deque((name, name.encode(), hello) for name in self.parties)
        with contextlib.ExitStack() as stack:
            self.ledgers = {
                name: stack.enter_context(contextlib.closing(Ledger(self._path(name))))
                for name in self.parties
            }
            self.machines = {name: self._machine(name) for name in self.parties}
            journal = stack.enter_context(contextlib.closing(Journal(self._path("journal"))))
            self._journal = journal
            controls = Controls(entropy=seeded(self.seed, "coordinator"), callback=callback)
            result = Coordinator(self.study, self, journal, controls).run()
            result.budgets = {
                name: statement(party.privacy, self.ledgers[name])
                for name, party in self.parties.items()
            }
            return result

    def queries(self):
        return [each for each in map(wire.decode, self.sent) if isinstance(each, wire.Query)]

    def answers(self, name):
        messages = [wire.decode(data) for sender, data in self.heard if sender == name]
        return [each for each in messages if isinstance(each, wire.Answer)]

    def send(self, routes, data):
        self.sent += [data] * bool(routes)
        for route in routes:
            if (reply := self.machines[route.decode()].receive(wire.decode(data))) is not None:
                self._inbox.append((route.decode(), route, wire.encode(reply)))

    def receive(self):
        name, route, data = self._inbox.popleft()
        assert len(data) <= MAX_BYTES_TO_COORDINATOR
        if self._answers_left is not None and isinstance(wire.decode(data), wire.Answer):
            self._answers_left -= 1
            if self._answers_left < 0:
                self._journal.flush = lambda **_: None
                raise Killed
        self.heard.append((name, data))
        return name, route, data

    def _path(self, name):
        return self.folder and self.folder / f"{name}.sqlite"

    def _machine(self, name):
        party = self.parties[name]

        def noted(x):
            self.calls[name].append(tuple(x))
            return party.objective(x)

        entropy = seeded(self.seed, f"{name}/{self.starts}")
        copy, ledger = self.study.for_parties(""), self.ledgers[name]
        return PartyMachine(
            PartyContext(copy, party, self.keys[name], name, ledger, Evaluator(noted), entropy)
        )
