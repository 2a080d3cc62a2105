"""Caps on evaluations, rounds and memory, and problems that are badly scaled."""

import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from solver.solver_cases import Recorded, bowl, rosenbrock

from fedopt.solver.minimize import minimize


@pytest.fixture
def real_data(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[3] / "scripts" / "bench_solver")
    import real_data

    return real_data


@pytest.mark.parametrize("variant", range(3), ids=["free", "wide box", "one-sided"])
def test_the_hospitals_unscaled(real_data, data_dir, variant):
    problem = real_data.hospitals(data_dir)[variant]
    fun = Recorded(problem.fun)
    assert minimize(fun, problem.x0, problem.bounds).success
    assert fun.count_to(problem.least + 1e-6) <= 700


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # The models overflow far from the fit.
def test_nist_as_typed(real_data, data_dir):
    problems = real_data.nist(data_dir)
    solved = [minimize(p.fun, p.x0).fun <= p.least * (1 + 1e-4) + 1e-12 for p in problems]
    assert sum(solved) >= 44


@pytest.mark.parametrize("start", [0, 1, "in units"])
def test_variables_of_very_different_sizes(start):
    units = np.array([1e-5, 1, 1e5])
    x0 = -units if start == "in units" else np.full(3, start)
    result = minimize(lambda x: 5 + rosenbrock(x / units), x0)
    assert result.success
    np.testing.assert_allclose(result.x, units, rtol=1e-4)


def test_the_plain_algorithm_claims_no_success_where_it_stalls():
    units = np.array([1e-6, 1, 1e6])
    stalled = [
        minimize(lambda x: rosenbrock(x / units), np.zeros(3), plain=True, rhobeg=1 + 1e-9 * nudge)
        for nudge in range(12)
    ]
    assert np.median([result.fun for result in stalled]) > 0.1
    assert not any(result.success and result.fun > 1e-6 for result in stalled)
    helped = minimize(lambda x: rosenbrock(x / units), np.zeros(3), plain=True, scale=units)
    assert helped.success
    assert helped.fun < 1e-9


@pytest.mark.parametrize("x0", [[1e-8] * 3, [1e-17, 1, 1e-30], [1e6] * 3])
def test_a_start_that_misleads_about_sizes(x0):
    result = minimize(lambda x: 100 + bowl(x), x0)
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-5)


def test_fine_detail_far_from_the_origin():
    result = minimize(lambda x: rosenbrock(x - 1e6), [1e6, 1e6])
    assert result.success
    assert result.fun < 1e-6


@pytest.mark.parametrize("factor", [1e-200, 1e150])
def test_the_size_of_the_values_does_not_matter(factor):
    result = minimize(lambda x: factor * rosenbrock(x), [-1.2, 1])
    np.testing.assert_allclose(result.x, 1, atol=1e-5)


def test_a_rotated_ill_conditioned_quadratic():
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(10, 10)))[0]
    result = minimize(lambda x: np.logspace(0, 8, 10) @ (rotation @ (x - 1)) ** 2, np.zeros(10))
    assert result.success
    assert result.nfev < 1000
    np.testing.assert_allclose(result.x, 1, atol=1e-6)


def test_batches_save_rounds():
    def fun(x):
        return rosenbrock(x) / 25 + bowl(x)

    def rounds(batch):
        starts = [-np.arange(1, 11) / size for size in (4.8, 4.9, 5, 5.1, 5.2)]
        results = [minimize(fun, x0, batch=batch) for x0 in starts]
        assert all(result.success and result.fun < 1e-10 for result in results)
        return np.median([result.rounds for result in results])

    alone = rounds(1)
    assert rounds(4) <= alone / 2
    assert rounds(10) <= alone / 3


def test_memory_is_flat():
    def peak(maxfev):
        tracemalloc.start()
        try:
            assert minimize(rosenbrock, -np.ones(20), maxfev=maxfev, npt=41).nfev == maxfev
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(1500) < 1.15 * peak(600)


def test_500_variables():
    weights = np.linspace(1, 10, 500)
    result = minimize(lambda x: weights @ (x - 1) ** 2, np.zeros(500), maxfev=1020)
    assert result.fun < 1e-12
