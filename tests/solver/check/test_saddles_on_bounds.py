"""A start at 0 often lies on bounds too, and there no slope shows the way down."""

import itertools

import numpy as np
import pytest

from fedopt.solver.minimize import minimize
from fedopt.solver.parts.region import Region
from fedopt.solver.parts.saddles import step_off_saddles

BOTH_METHODS = pytest.mark.parametrize("batch", [1, "full"])


def form_on_bounds(seed, diagonal):
    """A quadratic form, and a box that has 0 on a bound of about two variables in three."""
    random = np.random.default_rng(seed)
    n = int(random.integers(2, 7))
    form, side = np.triu(random.normal(size=(n, n)), 1), random.integers(0, 3, n)
    lower, upper = np.where(side == 0, 0.0, -2.0), np.where(side == 1, 0.0, 2.0)
    return form + form.T + diagonal * np.eye(n), lower, upper


def lowest_on_a_grid(fun, x, lower, upper):
    moves = 1e-3 * np.array(list(itertools.product((-1, 0, 1), repeat=len(x))))
    return min(map(fun, np.clip(x + moves, lower, upper)))


@pytest.mark.parametrize("diagonal", [0.0, 0.8])
def test_the_step_falls_wherever_a_grid_does(diagonal):
    falls = 0
    for seed in range(60):
        form, lower, upper = form_on_bounds(seed, diagonal)
        step = step_off_saddles(0 * lower, form, 1.0, Region.of_box(lower, upper))
        assert (step >= lower - 1e-9).all()
        assert (step <= upper + 1e-9).all()
        if lowest_on_a_grid(lambda x, form=form: x @ form @ x, 0 * lower, lower, upper) < 0:
            assert step @ form @ step < 0
            falls += 1
    assert falls > 20


@BOTH_METHODS
@pytest.mark.parametrize("diagonal", [0.0, 0.8])
@pytest.mark.parametrize("seed", range(6))
def test_a_run_ends_at_a_minimum(seed, diagonal, batch):
    form, lower, upper = form_on_bounds(seed, diagonal)

    def fun(x):
        return 3 + x @ form @ x + 0.1 * diagonal * np.sum(x**4)

    result = minimize(fun, 0 * lower, np.column_stack((lower, upper)), batch=batch)
    assert result.success
    assert lowest_on_a_grid(fun, result.x, lower, upper) > result.fun - 1e-9


@BOTH_METHODS
@pytest.mark.parametrize("size", [2, 3])
def test_a_product_of_positive_factors_leaves_zero(size, batch):
    result = minimize(lambda x: (x.prod() - 1) ** 2, np.zeros(size), [(0, 9)] * size, batch=batch)
    assert result.fun < 1e-9


@BOTH_METHODS
def test_negative_curvature_that_leads_outside_is_no_saddle(batch):
    result = minimize(lambda x: 3 + x @ x + 5 * x[0] * x[1], [0, 0], [(0, 1)] * 2, batch=batch)
    assert result.success
    np.testing.assert_allclose(result.x, 0, atol=1e-6)


def test_a_saddle_on_bounds_is_seen_among_many_variables():
    def fun(x):
        return np.sum((x[2:] - 1) ** 2) + (x[0] * x[1] - 1) ** 2 + 0.1 * (x[:2] @ x[:2])

    result = minimize(fun, np.zeros(28), [(0, None)] * 28)
    np.testing.assert_allclose(result.x[:2], 0.9**0.5, atol=1e-4)


def test_a_curve_of_minima_may_end_on_a_bound():
    result = minimize(lambda x: (x[0] * x[1] - 0.82) ** 2, [0.87, 2], [(0, 0.87), (0, 3)])
    assert result.success
    assert result.fun < 1e-12
