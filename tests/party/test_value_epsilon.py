import math

import numpy as np
import pytest
from scipy import stats
from wiring import POINTS, Wiring, summed

import fedopt
from fedopt.party.consent import DeclinedError
from fedopt.party.ledger import VALUE_EPSILON
from fedopt.privacy import ring
from fedopt.privacy.entropy import discrete_laplace, seeded
from fedopt.privacy.mechanisms import laplace_scale


def cost(x):
    return 1 + x @ x  # 1, 2, 10 and 6 at POINTS, so GS = 8.


def alone(folder, privacy, objective=cost):
    return Wiring(folder, [fedopt.Party("p", objective, privacy)])


def seen(answers):
    return np.array([ring.to_float(lane) for lane in ring.unpack(answers["p"])])


def spent(wiring):
    return wiring.ledgers["p"].spent(VALUE_EPSILON)


def test_noise_is_laplace_down_to_its_lowest_bits():
    entropy, scale = seeded(1, "test"), 3 << 130
    draws = [discrete_laplace(scale, entropy) for _ in range(5000)]
    assert stats.kstest([draw / scale for draw in draws], "laplace").pvalue > 1e-3
    assert stats.chisquare(np.bincount([draw % 16 for draw in draws])).pvalue > 1e-3
    small = np.array([discrete_laplace(2, entropy) for _ in range(5000)])
    for value in range(-2, 3):
        expected = stats.dlaplace(1 / 2).pmf(value)
        assert stats.binomtest(int((small == value).sum()), 5000, expected).pvalue > 1e-3


def test_a_fixed_schedule_costs_gs_over_b_times_c(tmp_path):
    wiring = alone(tmp_path, fedopt.Additive(scale=lambda k: 100 / k, factor=5))
    wiring.play()
    wiring.play(POINTS[::-1])  # GS follows the order of evaluation, not that of the query.
    assert spent(wiring) == pytest.approx(8 / 500 + 8 / 250)


def test_the_noise_in_an_answer_has_the_scale_that_was_charged_for(tmp_path):
    wiring = alone(tmp_path, fedopt.Additive(scale=4.0, factor=5))
    shifts = [seen(wiring.play())[0] - 1 for _ in range(600)]
    assert stats.kstest(shifts, stats.laplace(0, 20).cdf).pvalue > 1e-6


def test_either_or_applies_one_noise_a_round_and_costs_both_epsilons(tmp_path):
    wiring = alone(tmp_path, fedopt.Mixed(scale=100, either_or=True))
    public, own = np.array([1.0, 1.0, 2.0, 2.0]), np.array([1.0, 2.0, 10.0, 6.0])
    kinds = set()
    for _ in range(40):
        noise = seen(wiring.play(public=public)) - own
        shifted, scaled = np.ptp(noise) < 1e-9, np.ptp(noise / (public + own)) < 1e-9
        assert shifted != scaled
        kinds.add(shifted)
    assert kinds == {True, False}
    assert spent(wiring) == pytest.approx(40 * (8 / 100 + math.log(12 / 3)))


def test_where_f_is_zero_either_or_keeps_its_additive_noise(tmp_path):
    wiring = alone(tmp_path, fedopt.Mixed(scale=100, either_or=True))
    assert all(seen(wiring.play(public=[-1, 0, 0, 0]))[0] != 1 for _ in range(30))
    assert spent(wiring) == pytest.approx(30 * 8 / 100)


def test_a_constant_objective_costs_nothing_and_still_hides_its_level(tmp_path):
    wiring = alone(tmp_path, fedopt.Additive(), lambda x: 1e9)
    errors = [abs(seen(wiring.play())[0] - 1e9) for _ in range(21)]
    assert spent(wiring) == 0
    assert np.median(errors) > 1e9


@pytest.mark.parametrize("growth", [0.99, 1.0, 1.0005])
def test_given_only_epsilon_the_budget_lasts_and_the_scale_never_falls(growth):
    total = scale = 0.0
    for k in range(1, 50_000):
        before = scale
        scale, charge = laplace_scale(
            fedopt.Additive(2.0), k, [0, growth**k], spent=total, spent_in_run=0, last_scale=scale
        )
        total += charge
        assert scale >= before
    assert 0 < total < 2


@pytest.mark.parametrize("limits", [{"epsilon": 0.2}, {"epsilon": 9, "per_run": 0.2}])
def test_a_round_that_would_exceed_the_budget_is_declined_and_not_charged(tmp_path, limits):
    wiring = alone(tmp_path, fedopt.Additive(scale=100, **limits))
    wiring.play()
    wiring.play()
    with pytest.raises(DeclinedError, match="budget is spent"):
        wiring.play()
    assert spent(wiring) == pytest.approx(0.16)


def test_all_parties_apply_one_gamma_with_the_largest_spread_asked_for(tmp_path):
    privacies = [fedopt.Mixed(spread=0.1), fedopt.Mixed(spread=0.8), fedopt.Additive(), None]
    wiring = Wiring(
        tmp_path,
        [fedopt.Party(f"p{j}", lambda x, j=j: x[j % 2] ** 2, p) for j, p in enumerate(privacies)],
    )
    public = [0.0, 5.0, 1.0, 7.0]
    exact = np.array([2 * (cost(np.array(x)) - 1) for x in POINTS]) + public
    factors = np.array(
        [summed(wiring.play(public=public), public)[1:] / exact[1:] for _ in range(99)]
    )
    assert np.ptp(factors, axis=1).max() < 1e-14
    assert 0.2 < factors.min() < 0.5 < 1.5 < factors.max() < 1.8


@pytest.mark.parametrize(
    "make",
    [
        lambda: fedopt.Additive(0),
        lambda: fedopt.Additive(math.nan),
        lambda: fedopt.Additive("1"),
        lambda: fedopt.Additive(scale=-1),
        lambda: fedopt.Additive(factor=100),
        lambda: fedopt.Mixed(spread=1.5),
        lambda: fedopt.Party("p", cost, privacy=fedopt.Additive),
        lambda: fedopt.Party("", cost),
        lambda: fedopt.Party("p", 3),
        lambda: fedopt.Policy(min_parties=0),
    ],
)
def test_senseless_settings_are_refused(make):
    with pytest.raises(fedopt.SetupError):
        make()
