"""Parties that declare their variables, and stencils on the wire."""

import numpy as np
import pytest
from federation import Federation, Killed
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import fedopt
from fedopt.coordinator.solvers import make_solver
from fedopt.party.consent import DeclinedError, check_fit
from fedopt.protocol import messages as wire
from fedopt.protocol.extras import Extras
from fedopt.protocol.rows import as_rows
from fedopt.protocol.stencils import as_stencil, stencil_rows

quick = settings(max_examples=60, derandomize=True, deadline=None, database=None)


def chain(count, privacy=None, **settings):
    """Party j draws x[2j + 2], x[2j] and x[2j + 1], in that order, to their own indices."""

    def party(j):
        uses = [2 * j + 2, 2 * j, 2 * j + 1]
        return fedopt.Party(
            f"p{j}",
            lambda z: np.sum((z - uses) ** 2) + (z.sum() - sum(uses)) ** 2,
            privacy or fedopt.Additive(),
            uses=uses,
            **settings,
        )

    return [party(j) for j in range(count)]


@pytest.mark.parametrize("privacy", [fedopt.Additive(), fedopt.Mixed(either_or=True, scale=1.0)])
def test_a_party_gets_its_own_variables_and_each_point_of_them_once(privacy):
    federation = Federation(chain(4, privacy), np.zeros(9), lambda x: (x[0] - x[8] + 8) ** 2)
    result = federation.run()
    assert result.success
    assert result.x == pytest.approx(np.arange(9), abs=1e-5)
    counts = [len(calls) for calls in federation.calls.values()]
    assert counts == [len(set(calls)) for calls in federation.calls.values()]
    assert counts == [ledger.distinct_points for ledger in federation.ledgers.values()]
    assert result.busiest_nfev == max(counts) < result.nfev


@pytest.mark.parametrize("batch", [50, "full"])
def test_a_stencil_travels_and_is_journalled_as_its_changes(tmp_path, batch):
    calm = Federation(chain(10), np.zeros(21), batch=batch, maxfev=400)
    expected = calm.run()
    first = calm.queries()[0]
    assert Extras.decode(first.extras).is_stencil
    assert len(first.fresh) < len(stencil_rows(first.fresh, 21, [0])) * 21 * 8 / 2
    federation = Federation(chain(10), np.zeros(21), folder=tmp_path, batch=batch, maxfev=400)
    with pytest.raises(Killed):
        federation.run(kill_after=25)
    result = federation.run()
    assert (result.x.tolist(), result.rounds) == (expected.x.tolist(), expected.rounds)
    assert result.busiest_nfev == expected.busiest_nfev
    assert federation.calls == calm.calls


def test_max_points_counts_points_of_the_partys_own_variables():
    policy = fedopt.Policy(max_points=7, require_masking=False)
    federation = Federation(chain(5, policy=policy), np.zeros(11), batch=1, maxfev=23)
    assert federation.run().nfev == 23  # Each has the centre, and two on each of its three axes.


@pytest.mark.parametrize("box", [[(-9, 9), (-9, 0.1), (-9, 9)], [(-9, 0.1)] + [(-9, 9)] * 4])
def test_a_box_may_cover_the_partys_variables_or_all(box):
    parties = [chain(2, policy=fedopt.Policy(box=box, require_masking=False))[0], chain(2)[1]]
    with pytest.raises(DeclinedError, match=r"x\[0\] = 0.5 is not in \[-9, 0.1\]"):
        Federation(parties, np.zeros(5)).run()


@quick
@given(arrays(float, (9, 12), elements=st.floats(), fill=st.just(1.5)), st.permutations(range(12)))
def test_a_stencil_gives_back_any_partys_rows(points, order):
    points[:, 0] = range(9)
    if stencil := as_stencil(as_rows(points), []):
        assert stencil_rows(stencil, 12, order[:5]) == as_rows(points[:, order[:5]])


@quick
@given(st.binary(max_size=24), st.integers(0, 3), st.booleans())
def test_no_stencil_or_extras_crash_a_party(tail, count, as_extras):
    stencil = bytes([count, 0]) + bytes(24) + tail
    try:
        if as_extras:
            Extras.decode(bytes(22 - count) + tail).lanes(3)
        else:
            assert len(stencil_rows(stencil, 3, [2, 0])) == count
    except wire.MalformedError:
        pass


def test_only_a_study_that_uses_something_new_speaks_version_2():
    def versions(parties):
        federation = Federation(parties, np.zeros(21), maxfev=50)
        federation.run()
        return {data[1] for data in federation.sent}, {data[1] for _, data in federation.heard}

    assert versions(chain(10)) == ({2}, {1})
    assert versions([fedopt.Party(name, np.linalg.norm) for name in "ab"]) == ({1}, {1})


def test_the_protection_statement_names_what_the_pattern_shows():
    uses = {"a": [0, 1, 3], "b": [1, 2, 3], "c": [2, 3]}
    parties = [fedopt.Party(name, np.linalg.norm, uses=used) for name, used in uses.items()]
    text = Federation(parties, np.ones(4), maxfev=9).run().protection
    assert "whose slope the sum shows: x[0]." in text
    assert "each other's slopes: x[1], x[2]." in text
    assert "across pairs of variables" in text


def test_a_policy_refuses_variables_with_too_few_users():
    def check(name, **policy):
        uses = {"a": [0, 1], "b": [1, 2], "c": [2, 1]}
        parties = {
            each: fedopt.Party(each, sum, uses=used, policy=fedopt.Policy(**policy))
            for each, used in uses.items()
        }
        # f is no cover: the coordinator knows it.
        check_fit(Federation(parties.values(), np.ones(3), sum).study, parties[name])

    with pytest.raises(DeclinedError, match=r"No other party uses x\[0\]"):
        check("a")
    with pytest.raises(DeclinedError, match=r"Fewer than 3 parties use x\[2\]"):
        check("b", min_parties=3)
    check("a", require_masking=False)
    check("b", min_parties=2)


def test_a_variable_needs_a_user_and_an_index_a_variable():
    with pytest.raises(fedopt.SetupError, match=r"nobody uses x\[5\]"):
        fedopt.simulate(chain(2), np.zeros(6))
    make_solver(Federation(chain(2), np.zeros(6), sum).study)
    with pytest.raises(fedopt.SetupError, match=r"'p1' uses x\[4\], but x0 has 4"):
        fedopt.simulate(chain(2), np.zeros(4))
    for uses in ([], [0, 0], [-1], [0.5], "x", 3, [True, False], {0, 1}):
        with pytest.raises(fedopt.SetupError, match="list of indices"):
            fedopt.Party("a", sum, uses=uses)
