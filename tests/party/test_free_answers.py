"""A coordinator that tries to get more than the study and the budget allow."""

import contextlib
import dataclasses
import os
import shutil
import sqlite3
from types import SimpleNamespace

import numpy as np
import pytest
from wiring import POINTS, Wiring, summed

import fedopt
from fedopt.party import ledger as ledger_module
from fedopt.party import padding
from fedopt.party.consent import DeclinedError
from fedopt.party.earlier import settle_last_run
from fedopt.party.file import PartyFile
from fedopt.party.ledger import RHO
from fedopt.party.machine import PartyMachine
from fedopt.protocol import messages as wire
from fedopt.study.file import load_study
from fedopt.study.terms import Kind

GAUSSIAN = fedopt.Gaussian(1, 1e-6, 1)


def bowl(x):
    return 1 + x @ x


def records(x):
    return np.arange(5.0) * x[0]


def alone(folder, objective=bowl, privacy=None, policy=None, **terms):
    return Wiring(folder, [fedopt.Party("a", objective, privacy, policy=policy)], **terms)


def change(wiring, **settings):
    wiring.parties["a"] = dataclasses.replace(wiring.parties["a"], **settings)
    wiring.restart_party("a")
    wiring.hello("a")


def points_answered(wiring, start=0, tries=400):
    for count in range(tries):
        try:
            wiring.play([[start + count, 0]])
        except DeclinedError:
            return count
    return tries


def count(folder, table):
    with contextlib.closing(sqlite3.connect(folder / "a.sqlite")) as ledger:
        return ledger.execute(f"SELECT count(*) FROM {table}").fetchone()[0]


def test_a_changed_disagreement_does_not_resume_the_run(tmp_path):
    parties = [fedopt.Party(name, bowl, disagreement=20) for name in "ab"]
    wiring = Wiring(tmp_path, parties, kind=Kind.BARGAIN)
    wiring.play()
    with pytest.raises(fedopt.StateError, match="other state, settings"):
        with contextlib.suppress(wire.MalformedError):
            change(wiring, disagreement=30)
        wiring.pump()


def test_one_mask_never_covers_two_answers_whatever_changed(tmp_path):
    wiring = Wiring(tmp_path, [fedopt.Party(name, bowl) for name in "ab"])
    wiring.play()
    with contextlib.closing(sqlite3.connect(tmp_path / "a.sqlite")) as ledger, ledger:
        ledger.execute("UPDATE points SET value = 2 * value")
    change(wiring)
    assert wiring.send("a", wiring.query()) == wire.Skip(wiring.run_id, 2)


@pytest.mark.parametrize(
    ("terms", "most"),
    [
        ({}, 20),
        ({"standard_errors": True}, 178),
        ({"kind": Kind.PARETO, "weights": ((1.0,),) * 3}, 60),
        ({"kind": Kind.GAME}, 20),
    ],
)
def test_a_party_answers_at_most_twice_what_the_study_can_need(tmp_path, terms, most):
    assert points_answered(alone(tmp_path, options={"maxfev": 10}, **terms)) == most


def test_without_maxfev_the_solvers_default_holds(tmp_path):
    wiring = alone(tmp_path, pytest.fail)
    with pytest.raises(DeclinedError, match="2000 points that the study's maxfev allows"):
        wiring.play([[t, 0] for t in range(2001)])


def test_only_the_party_can_renew_the_limit(tmp_path):
    wiring = alone(tmp_path, options={"maxfev": 10})
    assert points_answered(wiring, tries=15) == 15
    wiring.restart_party("a")
    wiring.restart_coordinator()
    assert points_answered(wiring, start=100) == 5
    wiring.machines["a"] = PartyMachine(wiring.machines["a"]._context, new_run=True)
    for granted in (20, 0):
        wiring.restart_coordinator()
        assert points_answered(wiring, start=200) == granted


def test_neither_welcomes_nor_free_rounds_grow_the_ledger_without_end(tmp_path):
    wiring = alone(tmp_path, options={"maxfev": 1})
    for _ in range(20):
        wiring.send("a", wire.Welcome(os.urandom(32), wiring.study.encoded_terms()))
    assert count(tmp_path, "runs") == 1
    wiring.restart_coordinator()
    with pytest.raises(DeclinedError, match="rounds"):
        for _ in range(1100):
            wiring.play(POINTS[:1])
    with pytest.raises(wire.MalformedError):
        wiring.send("a", wire.Finish(wiring.nonce, 0, bytes(16_000)))


def test_a_lowered_per_run_holds_on_resuming(tmp_path):
    wiring = alone(tmp_path, records, GAUSSIAN)
    wiring.play(share=0.01)
    lowered = dataclasses.replace(GAUSSIAN, per_run=0.3)
    change(wiring, privacy=lowered)
    with pytest.raises(DeclinedError, match="budget"):
        for _ in range(99):
            wiring.play(share=0.01)
    assert 0.25 < lowered.epsilon_of(wiring.ledgers["a"].spent(RHO)) <= 0.3


def test_power_cuts_do_not_forget_points(tmp_path, monkeypatch):
    monkeypatch.setattr(ledger_module, "_SLOW_SECONDS", 1e9)
    wiring = alone(tmp_path, policy=fedopt.Policy(max_points=40, require_masking=False))
    write = ledger_module.Database.write

    def write_to_disk(self, *statements, sync=True):
        write(self, *statements, sync=sync)
        if sync:
            with contextlib.closing(sqlite3.connect(tmp_path / "disk")) as disk:
                self._connection.backup(disk)

    monkeypatch.setattr(ledger_module.Database, "write", write_to_disk)
    answered = 0
    for boot in range(1, 9):
        answered += points_answered(wiring, start=100 * boot, tries=11)
        wiring.ledgers["a"].close()
        shutil.copy(tmp_path / "disk", tmp_path / "a.sqlite")
        monkeypatch.setattr(ledger_module, "_boot", lambda boot=boot: f"boot {boot}")
        wiring.restart_party("a")
        wiring.restart_coordinator()
    assert 34 <= answered <= 40


@pytest.mark.parametrize(("privacy", "credit"), [(GAUSSIAN, 0), (fedopt.Additive(), 1)])
def test_withholding_f_buys_at_most_one_round_of_work(tmp_path, privacy, credit):
    calls = []
    objective = records if privacy is GAUSSIAN else bowl
    parties = [fedopt.Party("a", lambda x: calls.append(x) or objective(x), privacy)]
    wiring = Wiring(tmp_path, [*parties, fedopt.Party("b", bowl, fedopt.Mixed())])
    for number in range(1, 6):
        assert wiring.send("a", wiring.query([[number, 0]], number, share=0.1)) is None
    assert len(calls) == credit


def test_a_gaussian_round_has_a_least_price(tmp_path):
    wiring = alone(tmp_path, pytest.fail, GAUSSIAN)
    with pytest.raises(wire.MalformedError, match="share"):
        wiring.play(share=1e-11)


def test_refusals_for_budget_do_not_measure_a_masked_partys_own_slope(tmp_path):
    parties = [fedopt.Party(name, bowl, fedopt.Additive(1, scale=1)) for name in "ab"]
    wiring = Wiring(tmp_path, parties)
    for step in (9, 0.1):  # Whether it can pay would tell if its own rise is above 1.
        with pytest.raises(DeclinedError, match="budget"):
            wiring.send("a", wiring.query([[0, 0], [step, 0]]))
    for step in (8, 7, 6, 0.1):  # Nor do new runs buy many more such answers.
        wiring.restart_coordinator()
        with pytest.raises(DeclinedError, match="budget"):
            wiring.send("a", wiring.query([[0, 0], [step, 0]]))


@pytest.mark.parametrize(
    ("weights", "policy"),
    [((1, 1e-300, 1e-300), fedopt.Policy()), ((1e9, 1e9, 1), fedopt.Policy(min_parties=3))],
)
def test_weights_cannot_take_the_others_out_of_the_sum(tmp_path, weights, policy):
    parties = [fedopt.Party(name, bowl, policy=policy) for name in "abc"]
    assert Wiring(tmp_path, parties, kind=Kind.PARETO, weights=((1, 0.001, 0.001),)).play()
    with pytest.raises(DeclinedError, match="In stage 2"):
        Wiring(tmp_path, parties, kind=Kind.PARETO, weights=((1, 1, 1), weights))


@pytest.mark.parametrize(("work", "due"), [(0.1, 1), (0.7, 1), (1.2, 2)])
@pytest.mark.parametrize("fails", [False, True])
def test_a_padded_answer_leaves_on_the_second(tmp_path, monkeypatch, caplog, work, due, fails):
    clock = [0.0]

    def sleep(seconds):
        clock[0] += seconds

    def slow(_):
        sleep(work)
        return None if fails else 1.0

    monkeypatch.setattr(padding, "time", SimpleNamespace(monotonic=lambda: clock[0], sleep=sleep))
    wiring = alone(tmp_path, slow, policy=fedopt.Policy(require_masking=False, answer_seconds=1))
    with pytest.raises(fedopt.ObjectiveError) if fails else contextlib.nullcontext():
        wiring.play(POINTS[:1])
    assert clock == [pytest.approx(due)]
    assert ("Raise answer_seconds" in caplog.text) == (due > 1)


def test_a_renamed_party_does_not_start_an_empty_ledger(lab):
    file = lab.path("north", "party.toml")
    study = load_study(lab.path("north", "study.toml"))
    spent = lab.path("north", "state", "nort", "ledger.sqlite")
    spent.parent.mkdir(parents=True)
    spent.touch()
    with pytest.raises(fedopt.SetupError, match='set state = "state/nort" to keep'):
        PartyFile.read(file).load(study)
    lab.path("north", "neighbour.toml").write_text('name = "nort"\nkey = "other.key"')
    assert PartyFile.read(file).load(study).name == "north"
    lab.path("north", "neighbour.toml").unlink()
    file.write_text('state = "state/nort"\n' + file.read_text())
    assert PartyFile.read(file).load(study).name == "north"


def test_no_file_keeps_the_losses_of_an_answered_round(tmp_path):
    wiring = alone(tmp_path, lambda x: np.full(999, 1234.5678), GAUSSIAN)
    for start in (0, 100):
        wiring.play([[start + t, 0] for t in range(30)], share=0.1)
        stored = b"".join(file.read_bytes() for file in tmp_path.iterdir())
        assert np.float64(1234.5678).tobytes() not in stored


def test_a_gaussian_round_cut_short_keeps_its_evaluations(tmp_path):
    calls = []

    def fails_once(x):
        calls.append(x)
        assert len(calls) != 3
        return records(x)

    wiring = alone(tmp_path, fails_once, GAUSSIAN)
    with pytest.raises(fedopt.ObjectiveError):
        wiring.play(share=0.1)
    change(wiring)
    assert wiring.coordinator.all_answered()
    assert len(calls) == len(POINTS) + 1


def test_a_party_that_accepts_such_weights_is_told_what_they_show(tmp_path):
    parties = [fedopt.Party(name, bowl) for name in "abc"]
    wiring = Wiring(tmp_path, parties, kind=Kind.PARETO, weights=((1e-300, 1, 1e-300),))
    assert "Stage 1 weighs b so heavily" in " ".join(wiring.machines["b"].protection)


def test_a_gaussian_party_answers_where_f_has_failed(tmp_path):
    parties = [fedopt.Party("a", records, GAUSSIAN), fedopt.Party("b", bowl, fedopt.Mixed())]
    public = [0, np.nan, 0, 0]
    told = summed(Wiring(tmp_path, parties).play(public=public, share=0.1), public)
    assert np.isnan(told).tolist() == [False, True, False, False]


def test_weights_and_uses_together_cannot_leave_a_party_alone(tmp_path):
    # Only b shares a's first variable, and only c is heavy enough to hide a.
    terms = {"kind": Kind.PARETO, "weights": ((1, 1e-300, 1),), "uses": {"c": (1,)}}
    parties = [fedopt.Party(name, bowl) for name in "abc"]
    told = Wiring(tmp_path, parties, **terms).machines["a"].protection
    assert "Stage 1 weighs a so heavily" in " ".join(told)
    parties[0] = fedopt.Party("a", bowl, policy=fedopt.Policy())
    with pytest.raises(DeclinedError, match=r"In stage 1 .* sum over 1"):
        Wiring(tmp_path, parties, **terms)


def test_ending_an_older_run_does_not_leave_a_newer_one_a_fresh_limit(tmp_path):
    wiring = alone(tmp_path, options={"maxfev": 10})
    first = wiring.nonce
    assert points_answered(wiring) == 20
    wiring.restart_coordinator()
    wiring.restart_coordinator(first)
    wiring.send("a", wire.Finish(first, 0, bytes(16)))
    wiring.restart_party("a")
    assert settle_last_run(wiring.machines["a"]._context, new_run=False)


@pytest.mark.parametrize("in_last_run", [0, 1])
def test_an_edit_that_changes_no_value_does_not_renew_the_limit(tmp_path, in_last_run):
    wiring = alone(tmp_path, options={"maxfev": 10})

    def restart(source):
        wiring.restart_party("a")
        context = dataclasses.replace(
            wiring.machines["a"]._context, objective_fingerprint="same", source_fingerprint=source
        )
        settle_last_run(context, new_run=False)
        wiring.machines["a"] = PartyMachine(context)
        wiring.restart_coordinator()

    restart("as written")
    points_answered(wiring, tries=19)
    wiring.restart_coordinator()
    points_answered(wiring, start=100, tries=in_last_run)
    restart("with a comment")
    assert points_answered(wiring, start=200) == 1 - in_last_run
