"""Saddles, flat directions and variables that run off: no success short of a minimum."""

import numpy as np
import pytest
import traps
from scipy.optimize import approx_fprime
from solver.solver_cases import bowl, drive, rosenbrock

from fedopt.solver.interface import Status
from fedopt.solver.minimize import minimize

# A federation tells differences, which do not show the values' own rounding.
AS_TOLD = pytest.mark.parametrize("told", [lambda v: v, lambda v: v - v.min()], ids=["", "sum"])


def each_row(fun):
    return lambda points: np.array([fun(x) for x in points])


def logistic(columns, outcomes):
    return lambda x: (np.logaddexp(0, x @ columns.T) - outcomes * (x @ columns.T)).sum(axis=-1)


@pytest.mark.parametrize("problem", traps.saddles(), ids=lambda problem: problem.name)
def test_a_saddle_is_left(problem):
    result = minimize(problem.fun, problem.x0)
    assert result.success
    assert result.fun == pytest.approx(problem.least, abs=1e-9)


@pytest.mark.parametrize("mode", [{"batch": 4}, {"ftol": 1e-6}, {"bounds": [(0, 9)] * 2}], ids=str)
def test_a_saddle_is_left_whatever_the_options(mode):
    result = minimize(lambda x: (x[0] * x[1] - 1) ** 2, [0, 0], **mode)
    assert result.success
    assert result.fun < 1e-6


@AS_TOLD
@pytest.mark.parametrize("ftol", [None, 1e-6])
@pytest.mark.parametrize("is_reference", [False, True], ids=["one variable", "two together"])
def test_a_separated_group_runs_off(is_reference, ftol, told):
    random, group = np.random.default_rng(0), np.arange(60) < 12
    columns = np.column_stack((np.ones(60), random.normal(size=60), group != is_reference))
    loss = logistic(columns, (random.random(60) < 0.5) & ~group)
    result = drive(loss, np.zeros(3), told, ftol=ftol)
    assert result.status == Status.STALLED
    assert f"as {'x[0] and ' * is_reference}x[2] run" in result.message
    assert result.accuracy[2] == np.inf


@pytest.mark.parametrize("tail", [lambda t: np.exp(-t), lambda t: 1 / (1 + t * t)])
def test_bounds_mend_a_variable_that_runs_off(tail):
    def fun(x):
        return 1 + tail(x[1]) + (x[2] - 1) ** 2

    result = minimize(fun, [0, 1, 0], [(0, 0), (None, None), (None, None)])
    assert not result.success
    assert "x[1] runs off" in result.message
    bounded = minimize(fun, [0, 1, 0], [(0, 0), (0, 10), (None, None)])
    assert bounded.success
    np.testing.assert_allclose(bounded.x, [0, 10, 1], atol=1e-5)


@AS_TOLD
@pytest.mark.parametrize(
    ("fun", "open_ones"),
    [
        pytest.param(lambda x: 3 + bowl(x[:2]), [2], id="no effect"),
        pytest.param(lambda x: 3 + bowl(np.array((x[0] + x[1], x[2]))), [0, 1], id="a sum"),
        pytest.param(lambda x: 3 + bowl(np.array((x[0] * x[2], x[1]))), [0, 2], id="a product"),
        pytest.param(lambda x: 3 + max(1 - x[0], 0) ** 2 + bowl(x[1:]), [0], id="a hinge"),
    ],
)
def test_a_minimum_that_is_not_unique_names_its_variables(fun, open_ones, told):
    result = drive(each_row(fun), np.zeros(3), told)
    assert result.success
    assert fun(result.x) == pytest.approx(3, abs=1e-10)
    assert [index for index in range(3) if f"x[{index}]" in result.message] == open_ones
    assert np.flatnonzero(result.accuracy > 0.01).tolist() == open_ones


def test_least_squares_of_rank_one():
    rows, columns = np.arange(1.0, 21), np.arange(1.0, 11)
    result = minimize(lambda x: np.sum((np.outer(rows, columns) @ x - 1) ** 2), np.ones(10))
    assert (result.success, "not unique" in result.message) == (True, True)
    assert result.fun == pytest.approx(20 - rows.sum() ** 2 / (rows @ rows))


def test_a_plateau_is_searched_for_its_edge():
    assert minimize(lambda x: 5 - np.exp(-np.sum((x - [9, 0]) ** 2)), [0, 0]).fun < 4 + 1e-9


def test_a_masked_value_is_a_failed_point():
    result = minimize(lambda x: (np.ma.sqrt(x).sum() - 1) ** 2 + 1, [4])
    assert (result.fun, result.x[0]) == pytest.approx((1, 1), abs=1e-5)
    result = drive(lambda points: (np.ma.sqrt(points[:, 0]) - 1) ** 2 + 1, [9.0], rhobeg=10)
    assert result.x == pytest.approx([1], abs=1e-5)


@pytest.mark.parametrize("fun", [rosenbrock, bowl])
def test_the_check_keeps_to_the_bounds_and_finds_a_stationary_point(fun):
    seen = []
    result = minimize(lambda x: seen.append(x) or fun(x), np.zeros(4), [(-1, 0.7), *[(0, 2)] * 3])
    assert result.success
    assert (np.array(seen) >= [-1, 0, 0, 0]).all()
    assert (np.array(seen) <= [0.7, 2, 2, 2]).all()
    assert result.x[0] == 0.7
    np.testing.assert_allclose(approx_fprime(result.x, fun)[1:], 0, atol=1e-3)
