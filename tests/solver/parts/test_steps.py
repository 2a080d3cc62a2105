"""Trust-region and geometry steps, against SciPy's SLSQP and plain sampling."""

import numpy as np
import pytest
from scipy import optimize

from fedopt.solver.dfop.geometry import geometry_step
from fedopt.solver.parts.interpolation import InterpolationSet
from fedopt.solver.parts.region import Region
from fedopt.solver.parts.trust_step import trust_step


def model_value(gradient, hessian, step):
    return gradient @ step + 0.5 * step @ hessian @ step


def reference(gradient, hessian, limits, start):
    constraints = [optimize.NonlinearConstraint(lambda d: d @ d, -np.inf, 1)]
    if limits:
        constraints.append(optimize.LinearConstraint(*limits.as_rows()))
    return optimize.minimize(
        lambda d: model_value(gradient, hessian, d),
        start,
        jac=lambda d: gradient + hessian @ d,
        method="SLSQP",
        constraints=constraints,
    ).fun


@pytest.mark.parametrize("size", [1, 2, 6, 50])
@pytest.mark.parametrize("convex", [True, False])
def test_a_step_in_a_ball_is_nearly_the_best(size, convex):
    random = np.random.default_rng(size)
    for _ in range(5):
        root, gradient = random.normal(size=(size, size)), random.normal(size=size)
        hessian = root @ root.T if convex else root + root.T
        step = trust_step(gradient, hessian, 1.0)
        best = reference(gradient, hessian, None, -0.01 * gradient)
        assert np.linalg.norm(step) <= 1 + 1e-12
        assert model_value(gradient, hessian, step) <= 0.95 * best


def test_a_step_leaves_a_saddle():
    step = trust_step(np.zeros(2), np.diag([1.0, -1.0]), 2.0)
    np.testing.assert_allclose(np.abs(step), [0, 2])


@pytest.mark.parametrize("seed", range(30))
def test_a_limited_step_is_allowed_and_nearly_the_best(seed):
    random = np.random.default_rng(seed)
    root, rows = random.normal(size=(2, 5, 5))
    gradient, hessian = 3 * random.normal(size=5), root @ root.T
    limits = Region.of_rows(rows, -random.choice([0, 0.2, np.inf], 5), random.choice([0.1, 0.5], 5))
    step = trust_step(gradient, hessian, 1.0, limits)
    assert np.all(
        (limits.row_lower - 1e-10 <= rows @ step) & (rows @ step <= limits.row_upper + 1e-10)
    )
    best = reference(gradient, hessian, limits, np.zeros(5))
    assert model_value(gradient, hessian, step) <= 0.95 * best + 1e-9


@pytest.mark.parametrize("seed", range(10))
def test_a_geometry_step_is_about_as_good_as_the_best_of_many(seed):
    random = np.random.default_rng(seed)
    offsets = np.vstack((np.zeros(3), np.eye(3), -np.eye(3))) + 0.2 * random.normal(size=(7, 3))
    offsets[4] *= 3
    points = InterpolationSet(offsets)
    trials = random.normal(size=(300, 3))
    trials *= 0.3 / np.linalg.norm(trials, axis=1, keepdims=True)
    step = geometry_step(points, 0, 4, 0.3)
    ours, *others = (points.denominator(4, points.examine(0, s)) for s in (step, *trials))
    assert np.linalg.norm(step) == pytest.approx(0.3)
    assert ours >= 0.4 * max(others)
