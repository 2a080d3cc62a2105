import math
import subprocess
import sys
from fractions import Fraction

import dp_accounting
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from fedopt import Gaussian
from fedopt.errors import ObjectiveError, SetupError
from fedopt.privacy.gaussian import discrete_gaussian
from fedopt.privacy.gaussian_clipping import clipped_sum, lattice_exponent
from fedopt.solver.noisy.gauge import Gauge

PRIVACY = Gaussian(1.0, 1e-6, 1.0)
ANY_LOSS = st.one_of(st.floats(), st.floats(-2, 2), st.sampled_from([0.0, 1.0, 1e300]))
ANY_CLIP = st.one_of(st.floats(1e-20, 1e20), st.floats(0.1, 10))


def before_noise(table, clip=1.0, ids=None):
    """`table` has a row for each record and a column for each point. Exact, in units of loss."""
    returned = [column if ids is None else (column, ids) for column in np.asarray(table).T]
    return exact_sum(returned, clip)


def exact_sum(returned, clip):
    steps = clipped_sum([PRIVACY.read(each) for each in returned], clip)
    return np.array([int(step) * Fraction(2) ** lattice_exponent(clip) for step in steps])


def squared_length(vector):
    return sum(entry * entry for entry in vector)


@st.composite
def tables(draw):
    table = draw(
        arrays(float, (draw(st.integers(1, 7)), draw(st.integers(1, 12))), elements=ANY_LOSS)
    )
    if draw(st.booleans()):  # Half of the batches ask for the gauge.
        table[:, -3:] = table[:, -1:]
    return table


@settings(derandomize=True, deadline=None, max_examples=300)
@given(tables(), ANY_CLIP, st.data())
def test_one_record_moves_the_answer_by_at_most_the_clip(table, clip, data):
    others = np.delete(table, data.draw(st.integers(0, len(table) - 1)), axis=0)
    change = before_noise(table, clip) - before_noise(others, clip)
    assert squared_length(change) <= Fraction(clip) ** 2


@settings(derandomize=True, deadline=None, max_examples=300)
@given(tables(), ANY_CLIP, st.data())
def test_one_person_does_too_though_records_come_and_go_between_points(table, clip, data):
    ids = data.draw(arrays(int, len(table), elements=st.integers(0, 3)))
    present = data.draw(arrays(bool, table.shape)) | data.draw(st.booleans())

    def answer(kept):
        columns = zip(table.T, present.T, strict=True)
        return exact_sum([(loss[has & kept], ids[has & kept]) for loss, has in columns], clip)

    change = answer(ids >= 0) - answer(ids != ids[0])
    assert squared_length(change) <= Fraction(clip) ** 2


def test_the_bound_is_reached_and_holds_across_blocks_of_records():
    table = np.random.default_rng(0).normal(size=(9000, 23))
    change = before_noise(table, 0.3) - before_noise(table[1:], 0.3)
    assert 0.2999**2 < squared_length(change) <= Fraction(0.3) ** 2


def test_small_differences_add_up_exactly_and_the_level_is_left_out():
    table = np.random.default_rng(0).uniform(0, 0.2, size=(50, 6))
    expected = table.sum(axis=0) - table.sum() / 6
    assert before_noise(table + 1000).astype(float) == pytest.approx(expected, abs=1e-6)


def test_a_persons_records_are_added_before_they_are_clipped():
    table = np.array([[0, 0.6], [0, 0.2], [0, 0.6], [0, 0.6]])
    low, high = before_noise(table, ids=["ann", "bo", "ann", "ann"])
    assert float(high - low) == pytest.approx(math.sqrt(2) + 0.2)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf, None])
def test_a_record_without_a_loss_fails_no_point(bad):
    returned = [[0.1, 0.2], [0.3, bad], [0.0, 0.1]]
    values = PRIVACY.release([PRIVACY.read(each) for each in returned], 1e6)
    assert all(isinstance(value, int) and abs(value / 2**128) < 2 for value in values)
    assert not before_noise([[bad, bad, bad]]).any()


@pytest.mark.parametrize("records", [0, 1, 500])
def test_any_number_of_records_gets_noise_of_the_stated_size_and_no_telltale_low_bits(records):
    privacy = Gaussian(1.0, 1e-6, 0.7)
    values = privacy.release([privacy.read(np.ones(records))] * 2000, 0.02)
    noise = np.array([value / 2**128 for value in values])
    assert noise.std() == pytest.approx(0.7 / math.sqrt(2 * 0.02), rel=0.1)
    assert abs(noise.mean()) < 0.15 * noise.std()
    step = 2 ** (128 + lattice_exponent(0.7))
    assert {value % (2 * step) for value in values} == {0, step}


def test_the_gauge_tells_how_much_of_the_clip_is_used():
    table = np.tile([0.1, -0.1, 0.0, 0.0, 0.0], (400, 1))
    values = before_noise(table).astype(float)
    gauge = Gauge(1, noise=0.1, clip=1.0)
    gauge.read(values, noise=0.1)
    assert gauge.summed_lengths == pytest.approx(400 * math.hypot(0.1, 0.1), rel=0.1)
    assert values[0] - values[1] == pytest.approx(80)


@pytest.mark.parametrize(("epsilon", "delta"), [(0.1, 1e-5), (1, 1e-6), (10, 1e-9)])
def test_the_accounting_agrees_with_dp_accounting(epsilon, delta):
    privacy = Gaussian(epsilon, delta, 2.5)
    shares = [0.01, 0.09, 0.2, 0.7]
    rounds = dp_accounting.ComposedDpEvent(
        [
            dp_accounting.GaussianDpEvent(privacy.noise_for(share * privacy.total_rho()) / 2.5)
            for share in shares
        ]
    )
    renyi = dp_accounting.rdp.RdpAccountant(np.geomspace(1.1, 1000, 2000)).compose(rounds)
    assert renyi.get_epsilon(delta) == pytest.approx(epsilon, rel=1e-3)
    exact = dp_accounting.pld.PLDAccountant(value_discretization_interval=epsilon / 1000)
    assert 0.85 * epsilon < exact.compose(rounds).get_epsilon(delta) <= epsilon
    assert 0.999 * epsilon < privacy.epsilon_of(privacy.total_rho()) <= epsilon


@pytest.mark.parametrize("clip", [1e-20, 0.1, 1.0, 3e7])
def test_opendp_charges_an_answer_no_more_than_the_ledger_does(clip):
    step = 2.0 ** lattice_exponent(clip)
    measurement = discrete_gaussian(Gaussian(1, 1e-6, clip).noise_for(0.01) / step)
    assert 0.00999 < measurement.map(math.floor(clip / step)) <= 0.01


def test_caps_shared_noise_and_extreme_budgets():
    assert Gaussian(3, 1e-6, 1, per_run=1).run_rho() == PRIVACY.total_rho()
    assert Gaussian(1, 1e-6, 1, trusted=4).noise_for(0.1) == PRIVACY.noise_for(0.1) / 2
    for epsilon in (1e-6, 1e9):
        privacy = Gaussian(epsilon, 1e-12, 1)
        assert 0.99 * epsilon < privacy.epsilon_of(privacy.total_rho()) <= epsilon


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("epsilon", 0),
        ("epsilon", math.inf),
        ("epsilon", "1"),
        ("delta", 0),
        ("delta", 1),
        ("clip", math.nan),
        ("clip", True),
        ("per_run", 2),
        ("trusted", 0),
        ("trusted", 1.5),
    ],
)
def test_a_bad_setting_is_named(name, value):
    with pytest.raises(SetupError, match=f"^{name} must be"):
        Gaussian(**{"epsilon": 1, "delta": 1e-6, "clip": 1, name: value})


@pytest.mark.parametrize(
    "returned",
    [
        73.5,
        None,
        ["secret 73"],
        [73j],
        np.full((73, 2), 73.0),
        (73.0, 73.0),
        (np.ones(73), np.ones(74)),
        (np.ones(73),) * 3,
    ],
)
def test_a_wrong_return_is_explained_without_quoting_it(returned):
    with pytest.raises(ObjectiveError, match="one loss per record") as caught:
        PRIVACY.read(returned)
    assert "73" not in str(caught.value)
    assert caught.value.__cause__ is None


def test_records_that_cannot_be_lined_up_are_refused():
    with pytest.raises(ObjectiveError, match="different records at different points"):
        PRIVACY.release([PRIVACY.read([1.0, 2.0]), PRIVACY.read([2.0])], 0.1)


def test_a_missing_opendp_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "opendp.combinators", None)
    with pytest.raises(SetupError, match="dp extra"):
        Gaussian(0.123, 1e-6, 1).total_rho()


def test_a_release_needs_no_scipy_and_leaves_opendps_features_alone():
    code = (
        "import sys; from fedopt import Gaussian; g = Gaussian(1, 1e-6, 1)\n"
        "assert 'opendp' not in sys.modules\n"
        "g.release([g.read([1.0])], g.total_rho())\n"
        "assert not {'scipy', 'pandas'} & set(sys.modules)\n"
        "assert not sys.modules['opendp.mod'].GLOBAL_FEATURES"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
