"""A coordinator that restarts, replays, opens new runs or tells the parties different things."""

import contextlib
import shutil
import sqlite3

import numpy as np
import pytest
from wiring import POINTS, Wiring, summed

import fedopt
from fedopt.party import ledger as ledger_module
from fedopt.party.consent import DeclinedError
from fedopt.party.ledger import RHO, VALUE_EPSILON
from fedopt.privacy import ring
from fedopt.protocol import messages as wire
from fedopt.protocol.offers import OFFER_BYTES
from fedopt.protocol.rows import to_bytes


def trio(folder, privacy, objective=lambda x: 1 + x @ x, **settings):
    return Wiring(folder, [fedopt.Party(name, objective, privacy, **settings) for name in "abc"])


def records(x):
    return np.arange(5.0) * x[0]


def test_no_single_answer_or_pair_of_answers_shows_a_difference(tmp_path):
    wiring = trio(tmp_path, None)
    first, second = wiring.play(), wiring.play()
    assert summed(first).tolist() == [0, 3, 27, 15]
    size = len(first["a"])
    for lanes in (
        first["a"],
        ring.combine(size, [first["a"], first["b"]]),
        ring.combine(size, [first["a"]], [second["a"]]),
    ):
        values = [int.from_bytes(lanes[i + 8 : i + 40], "little") for i in range(0, size - 40, 40)]
        assert min(abs(ring.to_float(value - values[0])) for value in values[1:]) > 1e25


@pytest.mark.parametrize(
    "privacy", [fedopt.Additive(), fedopt.Mixed(), fedopt.Gaussian(1, 1e-6, 1)]
)
def test_a_replayed_round_gets_the_identical_answer_at_no_charge(tmp_path, privacy):
    gaussian = isinstance(privacy, fedopt.Gaussian)
    wiring = trio(tmp_path, privacy, records if gaussian else np.sum)
    asked = {"share": 0.25, "public": [1, 2, 3, 4] if type(privacy) is fedopt.Mixed else None}
    answers = [wiring.play(**asked) for _ in range(3)]
    spent = wiring.ledgers["a"].runs()[0].spent
    wiring.restart_party("a")
    wiring.restart_coordinator(wiring.nonce)
    assert [wiring.play(**asked) for _ in range(3)] == answers
    assert wiring.ledgers["a"].runs()[0].spent == pytest.approx(spent)
    assert spent > 0


def test_failed_points_are_replayed_identically_too(tmp_path):
    wiring = trio(tmp_path, fedopt.Additive(), lambda x: [1, np.nan, -2e34][int(x[0])])
    answers = wiring.play()
    wiring.restart_party("a")
    wiring.restart_coordinator(wiring.nonce)
    assert wiring.play() == answers


def test_a_round_number_never_gets_a_second_answer(tmp_path):
    wiring = trio(tmp_path, fedopt.Additive())
    wiring.play()
    assert wiring.send("a", wiring.query(POINTS[:2])) == wire.Skip(wiring.run_id, 2)
    wiring.restart_coordinator(wiring.nonce)
    assert summed(wiring.play(POINTS[:2])).tolist() == [0, 3]
    assert wiring.coordinator.round == 3


@pytest.mark.parametrize(
    "other", [{"points": [POINTS[0]] * 4}, {"points": POINTS[::-1]}, {"round": 2}, {"share": 0.5}]
)
def test_different_queries_to_different_parties_sum_to_garbage(tmp_path, other):
    wiring = trio(tmp_path, None)
    queries = {"a": wiring.query(), "b": wiring.query(**other), "c": wiring.query(**other)}
    answers = {name: wiring.send(name, query).lanes for name, query in queries.items()}
    assert summed(answers) is None
    assert ring.unpack(ring.combine(len(answers["a"]), answers.values())) == [None] * 4


@pytest.mark.parametrize(
    ("privacy", "unit"),
    [
        (fedopt.Additive(1, scale=100, per_run=0.25), VALUE_EPSILON),
        (fedopt.Gaussian(1, 1e-6, 1, per_run=0.6), RHO),
    ],
)
def test_new_runs_and_restarts_get_no_more_than_the_budget(tmp_path, privacy, unit):
    wiring = trio(tmp_path, privacy, records if unit == RHO else lambda x: 1 + x @ x)
    answered = 0
    for _ in range(12):
        for name in wiring.parties:  # A process that has refused a few runs refuses all.
            wiring.restart_party(name)
        with contextlib.suppress(DeclinedError):
            wiring.restart_coordinator()
            while True:
                wiring.play(share=0.5)
                answered += 1
    if unit == RHO:
        assert 0.99 < privacy.epsilon_of(wiring.ledgers["a"].spent(RHO)) <= 1
        assert answered == 2 * np.ceil(privacy.total_rho() / privacy.run_rho())
    else:
        assert answered == 12  # Each costs 0.08.


def test_a_gaussian_party_keeps_no_old_losses_and_evaluates_nothing_unpaid(tmp_path):
    calls = []
    party = fedopt.Party(
        "a", lambda x: calls.append(x) or np.zeros(99), fedopt.Gaussian(1, 1e-6, 1)
    )
    wiring = Wiring(tmp_path, [party])
    wiring.play(share=0.5)
    wiring.restart_party("a")
    wiring.hello("a")
    wiring.play(share=0.5)
    with contextlib.closing(sqlite3.connect(tmp_path / "a.sqlite")) as ledger:
        assert ledger.execute("SELECT total(length(value)) FROM points").fetchone() == (0,)
    calls.clear()
    with pytest.raises(DeclinedError, match="budget"):
        wiring.play([[9, 9]], share=0.5)
    assert calls == []


def test_the_limit_on_points_counts_over_all_runs(tmp_path):
    wiring = trio(tmp_path, None, policy=fedopt.Policy(max_points=5))
    wiring.play()
    wiring.restart_party("a")
    wiring.restart_coordinator()
    wiring.play([*POINTS, [7, 7]])
    with pytest.raises(DeclinedError, match="limit on distinct points"):
        wiring.play([[8, 8]])


@pytest.mark.parametrize("others", [[], [[0, 0]]])
@pytest.mark.parametrize("point", [[1.5, 0], [-1e-9, 0], [0, np.nan], [0, np.inf]])
def test_a_point_outside_the_box_is_never_evaluated(tmp_path, point, others):
    wiring = trio(tmp_path, None, pytest.fail, policy=fedopt.Policy(box=[(0, 1), (None, None)]))
    with pytest.raises(DeclinedError, match="outside the box"):
        wiring.play([*others, point])


def test_the_coordinator_cannot_shrink_gamma(tmp_path):
    wiring = trio(tmp_path, fedopt.Mixed(spread=0.5))
    with pytest.raises(wire.MalformedError, match="spread"):
        wiring.send("a", wiring.query(public=to_bytes([0] * 4), spread=0.01))


def test_an_old_run_or_a_changed_offer_cannot_be_forced_on_a_party(tmp_path):
    wiring = trio(tmp_path, fedopt.Additive())
    old_start, old_query = wiring.start, wiring.query()
    wiring.restart_coordinator()
    offers = bytearray(wiring.start.offers)
    offers[OFFER_BYTES + 32] = 0  # Says that b adds no noise.
    for forged in (
        old_query,
        old_start._replace(nonce=wiring.nonce),
        wiring.start._replace(offers=bytes(offers)),
    ):
        with pytest.raises(wire.MalformedError):
            wiring.send("c", forged)
    assert summed(wiring.play()).tolist() == [0, 3, 27, 15]


@pytest.mark.parametrize("other", [fedopt.Additive(), fedopt.Gaussian(5, 1e-6, 1, trusted=2)])
def test_noise_is_shared_only_with_parties_that_add_their_part(tmp_path, other):
    sharing = fedopt.Party("a", records, fedopt.Gaussian(1, 1e-6, 1, trusted=2))
    with pytest.raises(DeclinedError, match="less noise"):
        Wiring(tmp_path, [sharing, fedopt.Party("b", records, other)])


def test_a_power_cut_loses_no_charge_and_frees_no_round_number(tmp_path, monkeypatch):
    monkeypatch.setattr(ledger_module, "_SLOW_SECONDS", 1e9)
    wiring = trio(tmp_path, fedopt.Additive(100, scale=100))
    wiring.play()
    # The disk as it was at the last sync, which the later commits never reached.
    with (
        contextlib.closing(sqlite3.connect(tmp_path / "a.sqlite")) as live,
        contextlib.closing(sqlite3.connect(tmp_path / "disk")) as disk,
    ):
        live.backup(disk)
    for _ in range(9):
        wiring.play()
    wiring.ledgers["a"].close()
    shutil.copy(tmp_path / "disk", tmp_path / "a.sqlite")
    monkeypatch.setattr(ledger_module, "_boot", lambda: "after the cut")
    wiring.restart_party("a")
    wiring.hello("a")
    assert 10 * 0.08 <= wiring.ledgers["a"].spent(VALUE_EPSILON) <= 5.01
    assert isinstance(wiring.send("a", wiring.query(POINTS[:2], round=5)), wire.Skip)
    assert summed(wiring.play()).tolist() == [0, 3, 27, 15]
