"""Totals and a party's own constraints on the wire, under a solver that follows a script."""

import logging
import math
from unittest import mock

import numpy as np
import pytest
from federation import Federation, Killed
from scipy.optimize import OptimizeResult
from wiring import Wiring, rows_of

import fedopt
from fedopt import Outcome, Party
from fedopt.coordinator import gathering, resuming
from fedopt.coordinator.machine import Request
from fedopt.coordinator.sums import add_up
from fedopt.privacy import ring
from fedopt.protocol import messages as wire
from fedopt.protocol.extras import Extras
from fedopt.solver.interface import Solver
from fedopt.solver.parts.constraints import Readings

INSIDE = np.array([[0.1, 0.2], [0.7, 0.3], [0.4, 0.9]])
BEYOND = np.array([[0.7, 0.3], [1.3, 0.2], [0.2, 0.6]])


class Script(Solver):
    """Asks for the given rounds, and then says that the last one's first point is the answer."""

    def __init__(self, rounds):
        self.rounds, self.told = rounds, []

    @property
    def done(self):
        return len(self.told) == len(self.rounds)

    def ask(self):
        return self.rounds[len(self.told)]

    def tell(self, values):
        self.told.append(values)

    def result(self):
        return OptimizeResult(x=self.rounds[-1][0], success=self.done)


def play(federation, *rounds, **how):
    """The result, and what the solver was told of each round."""
    script = Script(rounds)
    with mock.patch.object(resuming, "make_solver", lambda *_, **__: script):
        return federation.run(**how), script.told


def trio(first, second=np.sum, privacy=None, **settings):
    objectives = {"a": first, "b": second, "c": np.linalg.norm}
    parties = [Party(name, each, privacy or fedopt.Additive()) for name, each in objectives.items()]
    return Federation(parties, [0, 0], **settings)


def capped(x):
    return Outcome(x @ x, inequalities=[x[0] - 1, x[1] - 1])


def assert_scaled(row, truth):
    scale = row @ truth / (truth @ truth)
    assert scale > 0
    assert row == pytest.approx(scale * truth, rel=1e-12)
    return scale


def test_a_constraint_that_never_wakes_changes_no_byte_on_the_wire():
    def transcript(*dormant):
        def first(x):
            return Outcome(x @ x, [x[0] - 1, *(g(x) for g in dormant)])

        def second(x):
            return Outcome(x.sum(), [g(x) for g in dormant])

        federation = trio(first, second)
        play(federation, INSIDE, BEYOND, INSIDE)
        return federation.sent, federation.heard

    assert transcript() == transcript(lambda x: x[1] - 1) == transcript(lambda x: -math.inf)


def test_until_one_wakes_the_run_is_that_of_plain_objectives_in_version_1():
    plain, dormant = trio(lambda x: x @ x), trio(lambda x: Outcome(x @ x, x - 100))
    assert plain.run().x.tolist() == dormant.run().x.tolist()
    assert (plain.sent, plain.heard) == (dormant.sent, dormant.heard)
    assert {data[1] for data in dormant.sent} == {1}


@pytest.mark.parametrize("privacy", [fedopt.Additive(), fedopt.Mixed()])
def test_an_inequality_wakes_with_all_of_the_rounds_values_under_one_scale(privacy, caplog):
    caplog.set_level(logging.INFO, "fedopt.party")
    federation = trio(capped, privacy=privacy)
    result, told = play(federation, INSIDE, BEYOND, INSIDE)
    assert not isinstance(told[0], Readings)
    [woken], [later] = told[1].inequalities, told[2].inequalities
    assert_scaled(np.r_[woken, later], np.r_[BEYOND[:, 0], INSIDE[:, 0]] - 1)
    assert len(federation.calls["a"]) == 5
    assert result.success
    assert result.rounds == len(federation.answers("a")) == 6  # Two to wake it, one to confirm.
    assert "sees 1 of the parties' own constraints" in result.protection
    assert [line for line in caplog.messages if "Awake" in line] == [
        "Awake in round 2: inequalities[0]. The coordinator sees each up to a positive scale."
    ]


def test_no_answer_shows_whose_a_constraint_is():
    federation = trio(capped, lambda x: Outcome(0, equalities=[x[0] - 0.1]))
    play(federation, INSIDE, BEYOND, INSIDE)
    for answers in zip(*map(federation.answers, "abc"), strict=True):
        assert len({len(answer.lanes) for answer in answers}) == 1
        for lanes in [answer.lanes for answer in answers]:
            assert np.frombuffer(lanes, np.uint32).all()  # A zero would show an unmasked part.
        assert add_up([answer.lanes for answer in answers[:2]]) is None


def test_a_constraints_scale_and_tag_are_new_in_each_run():
    def seen(seed):
        federation = trio(capped, seed=seed)
        play(federation, BEYOND)
        query, answers = federation.queries()[2], [federation.answers(name)[2] for name in "abc"]
        extras, summed = Extras.decode(query.extras), add_up([each.lanes for each in answers])
        row = np.frombuffer(summed, "<f8", 3, (3 + extras.cells) * ring.LANE_BYTES)
        return extras.tags, math.log10(assert_scaled(row, BEYOND[:, 0] - 1))

    tags, scales = zip(*map(seen, range(8)), strict=True)
    assert len(set(tags)) == 8
    assert np.ptp(scales) > 15


def test_rounded_values_do_not_give_the_scale_away():
    points = np.random.default_rng(0).uniform(1.1, 9, (40, 2))
    party = Party("a", lambda x: Outcome(0, [round(x[0] - 1, 2)]), rounding="%.2f")
    _, [told] = play(Federation([party, Party("b", np.sum)], [0, 0]), points)
    ratios = told.inequalities[0] / np.round(points[:, 0] - 1, 2)
    assert 1e-4 < np.ptp(ratios) / ratios.mean() < 0.1


def test_many_constraints_at_many_points_come_in_several_answers_though_tags_collide():
    points = np.random.default_rng(0).uniform(1, 2, (1500, 2))
    angles = np.linspace(0.1, 1.4, 132)
    slopes = np.c_[np.cos(angles), np.sin(angles)]
    federation = trio(
        lambda x: Outcome(0, slopes[:114] @ x, totals={"t": x[0]}),
        lambda x: Outcome(0, equalities=slopes[114:] @ x),
        totals=dict.fromkeys(["t", *"abcdefghijklmnopq"], (None, None)),
    )
    with mock.patch.object(gathering, "_MOST_CELLS", 100):
        result, [told] = play(federation, points)
    assert result.totals["t"] == pytest.approx(points[0, 0])
    for rows, expected in ((told.inequalities, angles[:114]), (told.equalities, angles[114:])):
        found = np.linalg.lstsq(points, rows.T)[0]
        assert np.sort(np.arctan2(found[1], found[0])) == pytest.approx(expected)
    assert len(federation.calls["a"]) == 1500


@pytest.mark.parametrize("kill_after", range(2, 18, 3))
def test_a_kill_at_any_query_changes_nothing_that_the_solver_is_told(tmp_path, kill_after):
    _, expected = play(trio(capped), INSIDE, BEYOND, INSIDE)
    federation = trio(capped, folder=tmp_path)
    with pytest.raises(Killed):
        play(federation, INSIDE, BEYOND, INSIDE, kill_after=kill_after)
    result, told = play(federation, INSIDE, BEYOND, INSIDE)
    assert (result.success, result.rounds, len(federation.calls["a"])) == (True, 6, 5)
    for again, calm in zip(told[1:], expected[1:], strict=True):
        assert all(map(np.array_equal, again, calm))


def test_values_that_a_new_run_reuses_still_wake_their_constraints(tmp_path):
    federation = trio(capped, folder=tmp_path)
    play(federation, BEYOND, INSIDE)
    (tmp_path / "journal.sqlite").unlink()
    federation.seed += 1
    _, [told] = play(federation, BEYOND[[0, 1]])
    assert len(federation.calls["a"]) == 5 + 1  # One point confirms the others.
    assert_scaled(told.inequalities[0], BEYOND[:2, 0] - 1)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize(("miss", "holds"), [(1e-10, True), (1e-4, False)])
@pytest.mark.parametrize("kind", ["inequalities", "equalities"])
def test_success_needs_each_partys_word(unit, miss, holds, kind, caplog):
    sign = 1 if kind == "inequalities" else -1
    federation = trio(lambda x: Outcome(0, **{kind: [sign * unit * (x[0] - 1)]}))
    result, _ = play(federation, BEYOND, np.array([[1 + miss, 0]]))
    assert result.status == (fedopt.Status.CONVERGED if holds else fedopt.Status.INFEASIBLE)
    assert (f"{kind}[0] is off by" in caplog.text) != holds


def test_a_party_checks_the_result_whatever_the_coordinator_says(tmp_path):
    wiring = Wiring(tmp_path, [Party("a", capped), Party("b", np.sum)])
    wiring.play()
    for name in "ab":
        wiring.send(name, wire.Finish(wiring.nonce, 0, rows_of([[0, 3]])[0]))
    assert [each.ending.status for each in wiring.machines.values()] == [10, 0]


def test_nan_in_a_constraint_fails_the_point_and_wakes_nothing():
    federation = trio(lambda x: Outcome(0, [math.nan if x[0] > 1 else -1, x[0] - 1]))
    _, [told] = play(federation, BEYOND)
    assert np.isnan(told).tolist() == [False, True, False]


@pytest.mark.parametrize("later", [Outcome(0, [-1]), Outcome(0, [-1], [0]), 0.5])
def test_a_changed_count_is_the_partys_error_also_after_a_restart(tmp_path, later):
    wiring = Wiring(tmp_path, [Party("a", lambda x: later if x[0] > 5 else capped(x / 10))])
    wiring.play()
    wiring.restart_party("a")
    wiring.hello("a")
    with pytest.raises(fedopt.ObjectiveError, match=r"2 inequalities, 0 equalities.* at first"):
        wiring.play([[6, 0]])


def test_totals_are_summed_with_their_level_whatever_the_noise():
    federation = trio(
        lambda x: Outcome(0, totals={"co2": 1e6 + math.exp(x[0]), "rows": 3, "unasked": 1}),
        lambda x: Outcome(0, totals={"co2": math.sin(x[1]) / 7}),
        fedopt.Mixed(),
        totals={"co2": (None, None), "rows": (None, None)},
    )
    result, _ = play(federation, INSIDE)
    assert result.totals == {
        "co2": pytest.approx(1e6 + math.exp(0.1) + math.sin(0.2) / 7, 1e-15),
        "rows": 3,
    }
    summed = ring.unpack(add_up([federation.answers(name)[0].lanes for name in "abc"]))
    # The digits below the large share's last are not the small share's.
    for total, x in zip(summed[3:6], INSIDE, strict=True):
        assert abs((total - ring.to_fixed(math.sin(x[1]) / 7) + 2**94) % 2**95 - 2**94) > 2**80


def test_a_misspelt_total_is_an_error():
    federation = trio(lambda x: Outcome(0, totals={"CO2": 1}), totals={"co2": (None, None)})
    with pytest.raises(fedopt.ObjectiveError, match=r"no total 'CO2'. Did you mean 'co2'"):
        federation.run()


def test_a_query_gets_no_total_that_the_study_lacks_and_no_answer_too_large(tmp_path):
    wiring = Wiring(tmp_path, [Party("a", lambda x: Outcome(0, totals={"secret": 1}))])
    for extras in (Extras(totals=range(1)), Extras(cells=2**20)):
        with pytest.raises(wire.MalformedError):
            wiring.send("a", wiring.query(extras=extras.encode()))


def test_other_extras_get_another_mask_and_are_charged(tmp_path):
    wiring = Wiring(tmp_path, [Party("a", capped), Party("b", np.sum)])
    wiring.play()
    assert isinstance(wiring.send("a", wiring.query(extras=Extras(cells=9).encode())), wire.Skip)
    spent = wiring.ledgers["a"].runs()[0].spent
    wiring.coordinator.ask(Request(rows_of([[0, 0], [0, 3]]), extras=Extras(cells=9)))
    wiring.pump()
    assert wiring.ledgers["a"].runs()[0].spent > spent


@pytest.mark.parametrize(
    ("settings", "where"),
    [
        ({"standard_errors": True}, "standard errors"),
        ({"entry": fedopt.equilibrium, "blocks": {"a": [0], "b": [1]}}, "a game"),
    ],
)
def test_own_constraints_are_refused_where_they_have_no_meaning(settings, where):
    with pytest.raises(fedopt.SetupError, match=f"do not go with {where}"):
        Federation([Party("a", capped), Party("b", np.sum)], [0, 0], **settings).run()


@pytest.mark.parametrize(
    "parts",
    [{"cost": [1, 2]}, {"inequalities": [True]}, {"equalities": "1"}, {"totals": [1]}],
    ids=str,
)
def test_an_outcome_takes_only_numbers(parts):
    with pytest.raises(fedopt.ObjectiveError, match=f"Outcome's {next(iter(parts))}"):
        Outcome(**{"cost": 0} | parts)


def test_a_stored_share_is_never_reused_under_another_totals_name(tmp_path):
    def plant(x):  # The two agree at the last point, which is the one that confirms the others.
        return Outcome(x @ x, totals={"wages": max(x[0], 1), "co2": 1})

    for seed, name in enumerate(("wages", "co2")):
        federation = trio(plant, totals={name: (None, 9)}, folder=tmp_path, seed=seed)
        _, [told] = play(federation, BEYOND)
        (tmp_path / "journal.sqlite").unlink()
    assert told.levels.tolist() == [[1, 1, 1]]
