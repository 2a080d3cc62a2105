"""Noise that differs from point to point, and few digits. The solver is told of neither."""

import numpy as np
import pytest
from rough_problems import ROUGHNESSES, TUNING
from solver.solver_cases import bowl, drive, rosenbrock

from fedopt.solver.ask_tell import DFOp, repeated_rows
from fedopt.solver.interface import Status
from fedopt.solver.minimize import minimize


def noisy(fun, deviation, seed=0):
    random = np.random.default_rng(seed)
    return lambda x: fun(x) + deviation * random.normal()


@pytest.mark.parametrize("level", [0.01, 0.1])
@pytest.mark.parametrize("seed", range(2))
def test_relative_noise_that_hides_the_first_steps(seed, level):
    random = np.random.default_rng(seed)
    result = minimize(lambda x: ((x - 5) ** 2).sum() * (1 + level * random.normal()), [0.1] * 3)
    assert result.success
    np.testing.assert_allclose(result.x, 5, atol=1e-4)


def test_four_digits_in_a_curved_valley():
    def printed(x):
        return float(f"{rosenbrock(x) + 100:.4g}")

    results = [minimize(printed, np.zeros(6), rhobeg=0.5 + 1e-9 * nudge) for nudge in range(5)]
    assert all("within the noise" in result.message for result in results)
    gaps = [rosenbrock(result.x) for result in results]
    assert np.median(gaps) < 0.1
    assert max(gaps) < 0.3


def test_runs_end_within_the_noise_and_know_their_accuracy():
    ratios = []
    for number, roughness in enumerate(2 * ROUGHNESSES):
        problem = [TUNING[index] for index in (0, 3, 4, 6, 7, 8, 9)][number % 7]
        result = minimize(roughness.applied_to(problem.fun, number), problem.x0)
        assert result.success
        assert result.nfev < 200 * len(problem.x0)
        assert problem.fun(result.x) - 1 < 3 * roughness.deviation
        ratios += list(result.accuracy / np.abs(result.x - problem.answer))
    assert np.mean(np.array(ratios) >= 1) >= 0.9
    assert np.median(ratios) < 15


def test_a_shift_and_a_scale_in_each_round_do_not_hide_the_noise():
    random, fun = np.random.default_rng(0), noisy(bowl, 0.01)
    solver, values, seen = DFOp(np.zeros(3), batch=2), np.zeros(0), set()
    while not solver.done:
        points, known = solver.ask(), values[repeated_rows(solver)]
        fresh = {x.tobytes() for x in points[len(known) :]}
        assert not fresh & seen
        assert len(fresh) <= (2 if seen else 7)
        seen |= fresh
        values = np.concatenate((known, [fun(x) for x in points[len(known) :]]))
        solver.tell(values * random.uniform(0.1, 2) + random.laplace(0, 100))
    assert solver.result().success
    assert bowl(solver.result().x) < 0.01


def test_kept_points_may_have_new_noise_in_each_round():
    random = np.random.default_rng(0)
    result = drive(bowl, np.zeros(3), lambda v: v + 0.01 * random.normal(size=len(v)))
    assert result.success
    assert bowl(result.x) < 0.01


@pytest.mark.parametrize("seed", range(2))
def test_noise_that_is_tiny_beside_the_gain_is_still_noise(seed):
    result = minimize(noisy(rosenbrock, 0.01, seed), [-300, 300], maxfev=5000)
    assert not result.success or rosenbrock(result.x) < 0.1


def test_noise_against_bounds():
    seen, fun = [], noisy(bowl, 0.01)
    result = minimize(
        lambda x: seen.append(x[0]) or fun(x), np.zeros(3), [(-1, 0.5), *[(-9, 9)] * 2]
    )
    assert max(seen) <= 0.5
    assert bowl(result.x) < bowl(np.array([0.5, 1, 1])) + 0.02


def test_noise_alone_is_no_success():
    result = minimize(noisy(lambda x: 0, 1), [0, 0])
    assert result.status == Status.STALLED
    assert "rough" in result.message


def test_a_run_that_is_cut_short_gives_its_estimate_and_the_value_there():
    values, fun = {}, noisy(bowl, 0.01)
    result = minimize(lambda x: values.setdefault(x.tobytes(), fun(x)), np.zeros(3), maxfev=130)
    assert result.fun == values[result.x.tobytes()]
    assert bowl(result.x) < 0.03
