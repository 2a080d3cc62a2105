"""Objectives with kinks end at their minimum, or without success."""

import numpy as np
import pytest
import traps
from scipy.optimize import linprog
from solver.solver_cases import drive

from fedopt.solver.check.cuts import Cut, propose
from fedopt.solver.interface import Status
from fedopt.solver.minimize import minimize

KINKS = {problem.name: problem for problem in traps.kinks()}
BOTH_METHODS = pytest.mark.parametrize("batch", [1, "full"])


def largest_error(seed, size):
    """A fit that minimises its largest error, and that error from a linear programme."""
    random = np.random.default_rng(seed)
    matrix, target = random.normal(size=(5 * size, size)), random.normal(size=5 * size)
    target += matrix @ random.normal(size=size)
    rows = np.column_stack((np.vstack((matrix, -matrix)), -np.ones(10 * size)))
    least = linprog(np.eye(size + 1)[-1], rows, np.append(target, -target), bounds=(None, None)).fun
    return lambda x: np.abs(x @ matrix.T - target).max(axis=-1), least


@pytest.mark.parametrize("name", ["worst of three", "absolute errors"])
def test_a_minimum_at_a_kink_is_a_success(name):
    result = minimize(KINKS[name].fun, KINKS[name].x0)
    assert (result.success, "kink" in result.message) == (True, True)
    assert result.fun == pytest.approx(KINKS[name].least, abs=1e-5)


@BOTH_METHODS
@pytest.mark.parametrize("seed", range(3))
def test_a_piecewise_linear_fit_matches_its_linear_programme(seed, batch):
    fun, least = largest_error(seed, 4)
    result = minimize(fun, np.zeros(4), batch=batch, maxfev=6000)
    assert result.success
    assert result.fun == pytest.approx(least, abs=1e-6)


def test_a_kink_is_followed_under_each_rounds_own_shift_and_scale():
    random, (fun, least) = np.random.default_rng(0), largest_error(5, 3)
    result = drive(fun, np.zeros(3), lambda v: random.uniform(0.5, 2) * (v - v.min()), maxfev=4000)
    assert result.success
    assert fun(result.x) == pytest.approx(least, abs=1e-6)


@BOTH_METHODS
def test_the_tip_of_a_cone_is_a_success(batch):
    result = minimize(lambda x: np.linalg.norm([1, 3, 2] * (x - [1, -2, 3])), [0] * 3, batch=batch)
    assert result.success
    np.testing.assert_allclose(result.x, [1, -2, 3], atol=1e-6)


def test_full_rounds_do_not_crawl_on_a_lasso():
    result = minimize(KINKS["lasso"].fun, KINKS["lasso"].x0, batch="full")
    assert result.success
    np.testing.assert_allclose(result.x, [0, 0, 0, 0.5, 1.5, 2.5], atol=1e-3)


@BOTH_METHODS
@pytest.mark.parametrize("seed", range(2))
def test_six_digits_do_not_pass_for_balanced_slopes(seed, batch):
    fun, least = largest_error(seed, 3)
    result = minimize(lambda x: float(f"{fun(x):.6g}"), np.zeros(3), batch=batch, maxfev=3000)
    assert fun(result.x) < least + (2e-4 if result.success else 0.05)


@pytest.mark.parametrize(
    ("weight", "digits", "batch"), [(10, 17, 1), (1e3, 17, 1), (1e6, 17, 1), (2e5, 8, "full")]
)
@pytest.mark.parametrize(
    ("cost", "equality", "least"),
    [(np.sum, lambda x: x @ x - 2, -2), (lambda x: x @ x, lambda x: x[0] + 2 * x[1] - 5, 5)],
    ids=["curved", "straight"],
)
def test_a_penalty_ends_at_its_minimum_or_without_success(
    cost, equality, least, weight, digits, batch
):
    def fun(x):
        return float(f"{cost(x) + weight * abs(equality(x)):.{digits}g}")

    result = minimize(fun, [1.5, 0.2], maxfev=2000, batch=batch)
    if result.success:
        assert result.fun == pytest.approx(least, abs=1e-4)
    else:
        assert "as a constraint" in result.message or result.status == Status.MAXFEV


def test_a_way_down_from_a_corner_of_the_box_along_a_kink():
    result = minimize(lambda x: abs(x[0] - x[1]) - 0.1 * x.sum(), [0, 0], [(0, 1)] * 2)
    assert result.fun == pytest.approx(-0.2, abs=1e-5)


def test_the_proposed_step_runs_along_the_kink():
    """The least of 5|a| - b + ½(a² + b²) is at (0, 1)."""
    cuts = [Cut(np.array([a, 0.0]), 5.0, np.array([5.0 * a, -1]), np.zeros(2)) for a in (1, -1)]
    step, gain, weights = propose(cuts, np.zeros(2), 0.0, np.eye(2))
    np.testing.assert_allclose([*step, gain, *weights], [0, 1, 1, 0.5, 0.5], atol=0.02)
