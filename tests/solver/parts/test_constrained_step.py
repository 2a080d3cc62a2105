import numpy as np
import pytest
from scipy.optimize import linprog

from fedopt.errors import SetupError
from fedopt.solver.parts.constrained_step import constrained_step
from fedopt.solver.parts.linear import nearest_feasible
from fedopt.solver.parts.merit import LocalProblem
from fedopt.solver.parts.region import Region


def planted(seed, size, count, active, equalities=0, repeats=0):
    """A convex problem built around its answer, which lies 0.5 from the centre."""
    rng = np.random.default_rng(seed)
    answer = rng.normal(size=size)
    answer *= 0.5 / np.linalg.norm(answer)
    roots = rng.normal(size=(count + 1, size, size)) / size
    hessian, *curvatures = roots @ roots.transpose(0, 2, 1)
    hessian, curvatures = hessian + 0.1 * np.eye(size), np.array(curvatures)
    curvatures[:equalities] = 0
    jacobian = rng.normal(size=(count, size))
    multipliers = rng.uniform(0.1, 1, count) * (np.arange(count) < active)
    slopes = jacobian + curvatures @ answer
    gradient = -hessian @ answer - multipliers @ slopes
    room = rng.uniform(0.01, 1, count) * (multipliers == 0)
    values = -(jacobian + 0.5 * curvatures @ answer) @ answer - room
    lower = np.where(np.arange(count) < equalities, 0.0, -np.inf)
    rows = np.r_[0:count, 0:repeats]
    parts = (part[rows] for part in (values, jacobian, curvatures, lower, np.zeros(count)))
    return LocalProblem(gradient, hessian, *parts), answer, multipliers


def scaled(problem, cost, rows):
    g, h, c, j, bends, lower, upper, _ = problem
    parts = c * rows, j * rows[:, None], bends * rows[:, None, None], lower * rows, upper * rows
    return LocalProblem(cost * g, cost * h, *parts)


@pytest.mark.parametrize(
    "shape", [(2, 1, 1), (5, 8, 3, 1), (4, 9, 4), (3, 9, 7), (6, 6, 4, 2, 4), (30, 130, 24, 18)]
)
def test_the_step_is_the_models_optimum_at_any_scales(shape):
    for seed in range(2 if shape[0] > 10 else 10):
        problem, answer, multipliers = planted(seed, *shape)
        scales = 10 ** np.random.default_rng(seed).uniform(-6, 6, len(problem.values))
        step = constrained_step(problem, 1.0)
        other = constrained_step(scaled(problem, 1e5, scales), 1.0)
        assert step.vector == pytest.approx(answer, abs=2e-5)
        assert other.vector == pytest.approx(answer, abs=2e-5)
        assert step.decrease > 0
        if shape[2] <= shape[0] and len(shape) < 5:  # Else the multipliers are not unique.
            assert step.merit.multipliers == pytest.approx(multipliers, abs=1e-3)
            assert other.decrease == pytest.approx(1e5 * step.decrease, rel=1e-4)


def test_a_degenerate_vertex_is_left_if_a_way_leads_down():
    for seed in range(60):
        rng = np.random.default_rng(seed)
        rows, gradient = rng.integers(-2, 3, (14, 6)).astype(float), rng.normal(size=6)
        rows *= np.where(rows.sum(axis=1) > 0, -1, 1)[:, None]
        flat, zero = np.zeros((15, 6, 6)), np.zeros(14)
        problem = LocalProblem(gradient, flat[0], zero, rows, flat[1:], zero - np.inf, zero)
        step = constrained_step(problem, 1.0)
        in_a_cube = linprog(gradient, rows, zero, bounds=(-(6**-0.5), 6**-0.5))
        assert step.decrease >= -0.98 * in_a_cube.fun - 1e-9
        assert (rows @ step.vector).max() <= 1e-9


def test_rows_out_of_reach_are_neared_within_the_limits():
    problem, *_ = planted(0, 5, 8, 3, 1)
    limits = Region.of_box(np.full(5, -0.002), np.full(5, 0.02))
    step = constrained_step(problem, 0.01, limits)
    assert np.linalg.norm(step.vector) <= 0.01 + 1e-12
    assert step.vector.min() >= -0.002 - 1e-12
    assert step.merit.violation(problem.rows(step.vector)) < step.merit.violation(problem.values)


def test_rows_that_contradict_each_other_meet_halfway():
    flat, levels = np.zeros((3, 1, 1)), np.array([0.1, 3e5])
    rows = np.array([[1.0], [1e6]])
    problem = LocalProblem(np.zeros(1), flat[0], np.zeros(2), rows, flat[1:], levels, levels)
    assert constrained_step(problem, 1.0).vector == pytest.approx([0.2], abs=1e-4)


def test_a_row_without_slope_is_neared_along_its_curvature():
    product = np.array([[[0.0, 1.0], [1.0, 0.0]]])
    limits = np.ones(1), np.full(1, np.inf)
    problem = LocalProblem(np.zeros(2), np.eye(2), np.zeros(1), np.zeros((1, 2)), product, *limits)
    assert constrained_step(problem, 1.0).vector.prod() == pytest.approx(0.5, rel=0.05)


@pytest.mark.parametrize("spread", [0, 3, 6])
def test_a_feasible_point_is_found_whatever_the_scales(spread):
    for seed in range(100):
        rng = np.random.default_rng(seed)
        units, scales = 10 ** rng.uniform(-spread, spread, (2, 6))
        matrix = rng.normal(size=(6, 6)) * (rng.random((6, 6)) < 0.7)
        matrix[2] = matrix[0] + matrix[1]
        matrix *= scales[:, None] / units
        used = matrix @ (units * rng.random(6))
        upper = used + scales * (np.arange(6) > 2)
        region = Region(np.zeros(6), units, matrix, used, upper)
        found = nearest_feasible(np.zeros(6), region)
        assert np.all(region.excess(found) <= 1e-12 * scales)
        assert np.all((found >= 0) & (found <= units))
        shift = 1e-6 * scales * (np.arange(6) == 2)
        with pytest.raises(SetupError, match="infeasible"):
            nearest_feasible(
                found, region._replace(row_lower=used + shift, row_upper=upper + shift)
            )
