"""The ask/tell contract, and exactness under a new transformation in every round."""

import numpy as np
import pytest
from solver.solver_cases import bowl, drive, rosenbrock
from threadpoolctl import threadpool_info, threadpool_limits

from fedopt.errors import SetupError
from fedopt.solver.ask_tell import DFOp
from fedopt.solver.interface import Status


@pytest.mark.parametrize("batch", [1, 4])
def test_rounds_hold_distinct_points_that_never_return(batch):
    solver = DFOp(-np.ones(4), bounds=[(-1, 0.8)] * 4, batch=batch)
    seen, last, rounds = set(), set(), 0
    while not solver.done:
        points = solver.ask()
        np.testing.assert_array_equal(solver.ask(), points)
        keys = {point.tobytes() for point in points}
        assert len(keys) == len(points)
        assert keys & seen == keys & last
        assert 1 <= len(keys - seen) <= (batch if rounds else 9)
        seen, last, rounds = seen | keys, keys, rounds + 1
        solver.tell(rosenbrock(points))
        assert solver.result().x.tobytes() in keys
    result = solver.result()
    assert (result.success, result.nfev, result.rounds) == (True, len(seen), rounds)
    assert result.fun == rosenbrock(result.x)
    assert solver.radius < 1e-6


@pytest.mark.parametrize("batch", [1, 3])
@pytest.mark.parametrize("x0", [[1e-9] * 4, [0.0] * 4], ids=["steps too short", "points fail"])
def test_a_first_set_that_is_laid_again_keeps_to_the_batch(x0, batch):
    solver, seen = DFOp(x0, batch=batch), set()
    while not solver.done:
        points = solver.ask()
        keys = {point.tobytes() for point in points}
        assert len(keys - seen) <= (batch if seen else 9)
        seen |= keys
        solver.tell(np.where(points.min(axis=1) < 0, np.nan, bowl(points)))
    np.testing.assert_allclose(solver.result().x, 1, atol=1e-5)


def test_a_replay_asks_for_the_same_points():
    random, journal = np.random.default_rng(0), []
    first, second = DFOp(np.zeros(5)), DFOp(np.zeros(5))
    while not first.done:
        journal.append((first.ask(), bowl(first.ask()) * random.uniform(0.5, 2)))
        first.tell(journal[-1][1])
    for points, values in journal:
        assert second.ask().tobytes() == points.tobytes()
        second.tell(values)
    assert second.done


def test_fun_is_nan_until_values_are_known_to_be_steady():
    solver = DFOp([0.0, 0.0])
    assert np.isnan(solver.result().fun)
    assert (solver.result().x.tolist(), solver.result().status) == ([0, 0], Status.RUNNING)
    solver.tell(bowl(solver.ask()))
    assert np.isnan(solver.result().fun)
    solver.tell(bowl(solver.ask()))
    assert solver.result().fun == bowl(solver.result().x)
    solver.tell(bowl(solver.ask()) + 1)
    solver.tell(bowl(solver.ask()) + 1)
    assert np.isnan(solver.result().fun)


def test_the_callers_arrays_are_neither_kept_nor_changed():
    solver = DFOp([0.0, 0.0])
    while not solver.done:
        points = solver.ask()
        values = bowl(points)
        solver.tell(values)
        np.testing.assert_array_equal(values, bowl(points))
        points[:], values[:], solver.result().x[:] = np.nan, np.nan, np.nan
    np.testing.assert_allclose(solver.result().x, 1, atol=1e-6)


def test_misuse_is_refused():
    solver = DFOp([0.0, 0.0], maxfev=5)
    with pytest.raises(SetupError, match="each of the 5 rows"):
        solver.tell([1.0])
    solver.tell(bowl(solver.ask()).tolist())
    with pytest.raises(SetupError, match="has ended"):
        solver.ask()


def test_the_number_of_blas_threads_is_left_as_it_was():
    with threadpool_limits(2):
        before = [pool["num_threads"] for pool in threadpool_info()]
        drive(bowl, np.zeros(2))
        assert [pool["num_threads"] for pool in threadpool_info()] == before


def test_a_random_scale_costs_at_most_a_quarter_more():
    counts = []
    for seed in range(5):
        random = np.random.default_rng(seed)
        x0 = -np.ones(10) + 1e-8 * random.normal(size=10)
        clean = drive(rosenbrock, x0)
        noisy = drive(rosenbrock, x0, lambda v, r=random: v * (1 + r.uniform(-0.9, 0.9)))
        assert noisy.success
        counts.append((clean.nfev, noisy.nfev))
    clean, noisy = np.median(counts, axis=0)
    assert noisy <= 1.25 * clean


@pytest.mark.parametrize(("objective", "x0"), [(rosenbrock, np.zeros(4)), (bowl, np.zeros(10))])
def test_it_converges_under_a_different_monotone_function_each_round(objective, x0):
    random = np.random.default_rng(0)
    shapes = [np.sqrt, np.square, np.log1p, np.arcsinh, lambda v: v + v**3]

    def transform(values):
        return shapes[random.integers(len(shapes))](random.uniform(0.5, 2) * values)

    result = drive(objective, x0, transform)
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-5)


@pytest.mark.parametrize(
    ("spread", "width"),
    [
        (1, lambda k: 0),
        (10, lambda k: 0),
        (100, lambda k: 0),
        (0, lambda k: 1 / k),
        (100, lambda k: 1 / k),
        (100, lambda k: k / 1e4),
    ],
)
def test_table_6(spread, width):
    random, rounds = np.random.default_rng(0), iter(range(1, 10_000))

    def objective(x):
        return (x**4 + x**2).sum(axis=-1)

    def transform(values):
        k = next(rounds)
        return values * (1 + random.uniform(-width(k), width(k))) + random.laplace(0, spread / k)

    result = drive(objective, np.full(10, 10.0), transform)
    assert result.success
    assert objective(result.x) <= 1e-12
    assert result.nfev <= 450


def test_a_kept_point_may_fail_in_one_round():
    random = np.random.default_rng(0)

    def transform(values):
        return np.where(random.random(len(values)) < 0.05, np.nan, values)

    np.testing.assert_allclose(drive(bowl, np.zeros(4), transform).x, 1, atol=1e-5)
