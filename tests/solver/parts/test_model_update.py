"""The inverse and the model, against dense solves of the paper's KKT system."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from solver.solver_cases import drive, rosenbrock

from fedopt.solver.parts.interpolation import InterpolationSet
from fedopt.solver.parts.model import QuadraticModel, fit_scale


def dense_kkt(offsets):
    """In the paper's order: λ, then c, then g."""
    count, size = offsets.shape
    linear = np.column_stack((np.ones(count), offsets))
    corner = np.zeros((size + 1, size + 1))
    return np.block([[0.5 * (offsets @ offsets.T) ** 2, linear], [linear.T, corner]])


def dense_model(offsets, values, old_hessian):
    """The gradient and Hessian of the interpolant whose Hessian is nearest to the old."""
    count, size = offsets.shape
    residuals = values - 0.5 * np.einsum("ij,jk,ik->i", offsets, old_hessian, offsets)
    solution = np.linalg.solve(dense_kkt(offsets), np.append(residuals, np.zeros(size + 1)))
    return solution[count + 1 :], old_hessian + offsets.T @ np.diag(solution[:count]) @ offsets


def assert_close(actual, expected, share=1e-6):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=share * np.abs(expected).max())


def change_set(points, model, move, random):
    size = points.offsets.shape[1]
    candidate = points.examine(0, random.normal(size=size))
    if move == "shift":
        shift = points.offsets[-1].copy()
        points.shift_base(shift)
        model.shift_base(shift)
    elif move == "append" and len(points) < (size + 1) * (size + 2) // 2 and candidate.beta > 0.01:
        points.append(candidate)
    elif move == "remove" and len(points) > size + 2:
        points.remove(max(range(len(points)), key=points.alpha))
    else:
        points.replace(int(points.denominators(candidate).argmax()), candidate)


@settings(derandomize=True, deadline=None, max_examples=80, database=None)
@given(
    size=st.integers(1, 7),
    seed=st.integers(0, 2**32),
    moves=st.lists(st.sampled_from(["replace", "append", "remove", "shift"]), max_size=25),
)
def test_every_update_matches_a_dense_solve(size, seed, moves):
    random = np.random.default_rng(seed)
    points = InterpolationSet(np.vstack((np.zeros(size), np.eye(size), -np.eye(size))))
    points.rebuild = lambda: pytest.fail("a well-poised set needs no rebuild")
    model = QuadraticModel(size)
    for move in moves:
        change_set(points, model, move, random)
        values = random.normal(size=len(points))  # Every value differs from the last round's.
        gradient, hessian = dense_model(points.offsets, values, model.hessian)
        model.update(points, values)
        assert np.ptp(model.values(points.offsets) - values) < 1e-8
        assert_close(model.gradient, gradient)
        assert_close(model.hessian, hessian)
        inverse = np.linalg.inv(dense_kkt(points.offsets))
        assert_close(points.inverse, np.roll(inverse, size + 1, axis=(0, 1)))


@pytest.mark.parametrize("options", [{}, {"plain": True}, {"batch": 3}])
def test_every_update_of_a_noisy_run_matches_a_dense_solve(monkeypatch, options):
    update, checked = QuadraticModel.update, []

    def checked_update(model, points, values, *, forget=False):
        old = model.hessian.copy()
        update(model, points, values, forget=forget)
        assert np.ptp(model.values(points.offsets) - values) <= 1e-6 * np.ptp(values)
        offsets = points.offsets - points.offsets[values.argmin()]
        unit = np.linalg.norm(offsets, axis=1).max()
        if np.linalg.cond(dense_kkt(offsets / unit)) > 1e9:
            return  # The dense solve is then no reference.
        # The solution is linear in the old Hessian's factor, which minimises the change.
        fresh = dense_model(offsets / unit, values, 0 * old)[1] / unit**2
        kept = dense_model(offsets / unit, values, old * unit**2)[1] / unit**2 - fresh
        seen = old - kept
        factor = np.clip(np.sum(fresh * seen) / np.sum(seen**2), 0, 1) if forget else 1
        assert_close(model.hessian, fresh + factor * kept, 1e-4)
        checked.append(True)

    monkeypatch.setattr(QuadraticModel, "update", checked_update)
    random = np.random.default_rng(0)

    def transform(values):
        return random.uniform(0.1, 1.9) * values ** random.uniform(0.9, 1.1)

    assert drive(rosenbrock, -np.ones(7), transform, maxfev=300, **options).nfev == 300
    assert len(checked) > 50


def test_a_drifted_inverse_is_rebuilt():
    random = np.random.default_rng(1)
    points = InterpolationSet(random.normal(size=(9, 4)))
    points.replace(2, points.examine(0, random.normal(size=4)))
    points.inverse[...] *= 1 + 1e-3 * random.normal(size=points.inverse.shape)
    model, values = QuadraticModel(4), random.normal(size=9)
    model.update(points, values)
    assert_close(model.hessian, dense_model(points.offsets, values, np.zeros((4, 4)))[1], 1e-10)


def test_four_points_on_a_line_are_found_singular():
    points = InterpolationSet(np.array([[0, 0], [1, 0], [2, 0], [3, 0], [0, 1.0]]))
    points.interpolate(np.array([0, 1, 8, 27, 1.0]))
    assert points.is_singular


def test_the_scale_between_rounds_is_found_whatever_their_levels():
    values = np.array([3.0, 1.0, 4.0, 1.5])
    assert fit_scale(values + 7, 0.3 * values - 100) == pytest.approx(0.3)
    assert fit_scale(np.ones(4), values) == 1
