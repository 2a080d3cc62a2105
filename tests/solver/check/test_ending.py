"""How soon a smooth run ends, and what it says of its accuracy."""

import numpy as np
import pytest
from solver.solver_cases import Recorded, bowl, drive, rosenbrock

from fedopt.cli import demo
from fedopt.errors import SetupError
from fedopt.solver.minimize import minimize


def starts(size, count=5):
    return np.random.default_rng(size).uniform(-2, 0, (count, size))


def test_the_demos_plants_end_within_12_rounds():
    def cost(x):
        outputs = [demo.DEMAND - x.sum(), *x]
        return sum(
            plant.cost([own]) for plant, own in zip(demo.PLANTS.values(), outputs, strict=True)
        )

    result = minimize(cost, [250, 125], [(100, 400), (50, 200)])
    assert result.rounds <= 12
    assert result.fun == pytest.approx(demo.PUBLISHED_COST, abs=1e-5)


def test_table_6_ends_within_220_evaluations():
    results = [minimize(lambda x: np.sum(x**4 + x**2), 10 + 1e-9 * x0) for x0 in starts(10, 9)]
    assert max(result.fun for result in results) < 1e-12
    assert np.median([result.nfev for result in results]) <= 220


def test_stale_curvature_does_not_end_a_run_early():
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(10, 10)))[0]
    for x0 in starts(10, 8):
        result = minimize(
            lambda x: np.logspace(0, 8, 10) @ (turn @ (x - 1)) ** 2,
            1e-200 * x0,
            rhobeg=0.5 + 1e-14 * x0[0],
        )
        assert result.success
        np.testing.assert_allclose(result.x, 1, atol=1e-6)


def test_accuracy_covers_the_error_of_a_smooth_run():
    results = [minimize(bowl, x0, rhoend=end) for x0 in starts(4) for end in (1e-3, 1e-5, 1e-7)]
    assert np.mean([np.abs(result.x - 1) <= result.accuracy for result in results]) >= 0.9
    assert all(result.accuracy.max() < 1e-5 for result in results[2::3])


def test_accuracy_is_0_for_a_fixed_variable_and_unknown_after_an_early_end():
    result = minimize(bowl, [0, 0], [(2, 2), (None, None)], maxfev=4)
    np.testing.assert_array_equal(result.accuracy, [0, np.nan])


def test_ftol_ends_soon_after_it_is_met():
    shares = []
    for x0 in starts(5):
        fun = Recorded(lambda x: rosenbrock(x) / 25 + bowl(x))
        result = minimize(fun, x0, ftol=1e-6)
        assert result.success
        assert result.fun <= 1e-6 * fun.values[0]
        shares.append(result.nfev / fun.count_to(1e-6 * fun.values[0]))
    assert np.median(shares) <= 1.4


def test_ftol_is_blind_to_shift_and_scale():
    random = np.random.default_rng(0)
    whole = drive(bowl, np.zeros(6))
    loose = drive(bowl, np.zeros(6), lambda v: v * random.uniform(1, 1e3) + 1e4, ftol=1e-3)
    assert "ftol" in loose.message
    assert loose.nfev < whole.nfev
    assert bowl(loose.x) <= 1e-3 * bowl(np.zeros(6))


@pytest.mark.parametrize("ftol", [-1e-6, 1, "1e-6", True, np.nan])
def test_a_bad_ftol_is_named(ftol):
    with pytest.raises(SetupError, match="ftol"):
        minimize(bowl, [0, 0], ftol=ftol)


def test_a_loose_rhoend_costs_no_more_than_the_default():
    def cost(**options):
        starts = np.random.default_rng(0).uniform(-2, 0, (5, 2))
        return sum(minimize(rosenbrock, start, **options).nfev for start in starts)

    assert cost(rhoend=0.1) <= cost()
