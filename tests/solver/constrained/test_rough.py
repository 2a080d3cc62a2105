"""Noise, few digits and kinks under constraints."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint
from solver.constrained_cases import Case, solve

import fedopt

DISC = NonlinearConstraint(lambda x: x @ x, -np.inf, 2)


def bowl(x):
    """Within the disc it is least at (1, 1), where it is 32 and the price is 4."""
    return np.square(x - 5).sum()


def assert_within_the_noise(result):
    assert result.success and "within the noise" in result.message
    assert np.all(np.abs(result.x[:2] - 1) <= result.accuracy[:2])


@pytest.mark.parametrize(("noise", "batch"), [(0.03, 1), (1e-5, "full")])
def test_a_noisy_cost_ends_within_its_noise(noise, batch):
    rng = np.random.default_rng(0)
    result = fedopt.minimize(
        lambda x: bowl(x) + noise * rng.normal(), [0.1, 0.1], constraints=DISC, batch=batch
    )
    assert_within_the_noise(result)
    assert bowl(result.x) < 32 + 3 * noise and result.maxcv <= 1e-6
    assert result.prices == pytest.approx([4], rel=0.01 + 10 * noise)


@pytest.mark.parametrize(("digits", "batch"), [(2, 1), (5, "full")])
def test_a_cost_with_few_digits_ends_within_them(digits, batch):
    result = fedopt.minimize(
        lambda x: round(bowl(x), digits), [1, -2], constraints=DISC, batch=batch
    )
    assert_within_the_noise(result)
    assert bowl(result.x) < 32 + 10.0**-digits and result.maxcv <= 1e-6


def test_an_own_constraint_with_few_digits_holds_as_it_is_printed():
    def outcome(x):
        return round(bowl(x[:2]), 3), [], [round(x[:2] @ x[:2] - 2, 4)]

    balance = LinearConstraint([1, 1, 1], 5, 5)
    result = solve(Case(outcome, [0.5, -1, 3], None, [balance], 32), seed=1)
    assert_within_the_noise(result)
    assert outcome(result.x)[2] <= [0] and result.maxcv < 1e-9
    assert bowl(result.x[:2]) == pytest.approx(32, abs=2e-3)


def test_a_minimum_where_a_kink_meets_a_constraint():
    result = fedopt.minimize(lambda x: bowl(x) + 3 * abs(x[0] - x[1]), [1, -2], constraints=DISC)
    assert result.x == pytest.approx([1, 1], abs=1e-4)
    assert result.maxcv <= 1e-6
