import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import LinearConstraint, NonlinearConstraint

import fedopt
from fedopt import Status

DISC = NonlinearConstraint(lambda x: x @ x, -np.inf, 2)


def recorded(fun):
    def wrapped(x):
        wrapped.points.append(x)
        return fun(x)

    wrapped.points = []
    return wrapped


def test_as_scipys_method_each_function_is_called_once_a_point():
    """Hock and Schittkowski's problem 71."""
    cost = recorded(lambda x: x[0] * x[3] * x[:3].sum() + x[2])
    product = recorded(lambda x: x.prod() - 25)
    constraints = [{"type": "ineq", "fun": product}, NonlinearConstraint(lambda x: x @ x, 40, 40)]
    result = scipy.optimize.minimize(
        cost, [1, 5, 5, 1], method=fedopt.minimize, bounds=[(1, 5)] * 4, constraints=constraints
    )
    assert result.success
    assert result.fun == pytest.approx(17.0140173, abs=1e-7)
    assert result.prices == pytest.approx([-0.5522937, 0.1614686], abs=1e-4)
    assert result.maxcv < 1e-9
    assert len(cost.points) == len(np.unique(cost.points, axis=0)) == result.nfev < 60
    assert np.array_equal(cost.points, product.points)
    assert np.min(cost.points) >= 1 and np.max(cost.points) <= 5


@pytest.mark.parametrize("seed", range(6))
def test_no_point_breaks_a_row_that_is_kept_feasible(seed):
    """The start is outside, and its nearest feasible point is a vertex."""
    rng = np.random.default_rng(seed)
    matrix, target = rng.normal(size=(9, 4)), 3 * rng.normal(size=4)
    matrix[8] = matrix[7]
    rows = [LinearConstraint(matrix, ub=1, keep_feasible=True)]
    rows += [LinearConstraint(rng.normal(size=4), 0, 0)] * (seed % 2)
    cost = recorded(lambda x: np.cosh(x - target).sum())
    result = fedopt.minimize(cost, 30 * rng.normal(size=4), constraints=rows)
    assert (np.array(cost.points) @ matrix.T).max() <= 1
    assert result.success
    slope, normals = np.sinh(result.x - target), np.vstack([row.A for row in rows])
    held = normals[result.prices != 0].T
    along_the_face = slope - held @ np.linalg.lstsq(held, slope, rcond=None)[0]
    assert np.abs(along_the_face).max() < 1e-5 * np.abs(slope).max()
    # Prices come from one side of each row alone, so they have fewer digits than x.
    assert np.abs(slope + result.prices @ normals).max() < 1e-3 * np.abs(slope).max()
    assert result.prices[:9].min() >= 0
    assert result.prices[:9] @ (1 - matrix @ result.x) < 1e-6


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_the_scale_of_a_constraint_only_scales_its_price(scale):
    disc = NonlinearConstraint(lambda x: scale * (x @ x), -np.inf, 2 * scale)
    result = fedopt.minimize(np.sum, [3, 0.5], constraints=disc)
    assert result.x == pytest.approx([-1, -1], abs=1e-6)
    assert result.prices * scale == pytest.approx([0.5], rel=1e-4)
    assert result.success and result.maxcv <= 1e-6
    assert np.all(np.abs(result.x + 1) <= result.accuracy + 1e-9) and result.accuracy.max() < 1e-5


def test_variables_of_very_different_sizes():
    units = np.array([1e-6, 1e6])
    disc = NonlinearConstraint(lambda x: np.square(x / units).sum(), -np.inf, 2)
    result = fedopt.minimize(lambda x: (x / units).sum(), [3, 0.5] * units, constraints=disc)
    assert result.success
    assert result.x / units == pytest.approx([-1, -1], abs=1e-5)


def test_a_row_on_fixed_variables_alone_holds_up_to_rounding():
    rows = [
        LinearConstraint([0, 0, 3], 0.3, 0.3),
        NonlinearConstraint(lambda x: x[:2] @ x[:2], 0, 2),
    ]
    result = fedopt.minimize(np.sum, [3, 1, 0], [(None, None)] * 2 + [(0.1, 0.1)], constraints=rows)
    assert result.success
    assert result.x == pytest.approx([-1, -1, 0.1], abs=1e-6)


def test_fixed_variables_and_repeated_equalities():
    rows = LinearConstraint([[1, 1, 1, 1], [0.1, 0.1, 0.1, 0.1]], [4, 0.4], [4, 0.4])
    bounds = [(None, None), (1, 1), (None, None), (None, 0.5)]
    result = fedopt.minimize(lambda x: x @ x, [0, 0, 0, 0], bounds, constraints=rows)
    assert result.success
    assert result.x == pytest.approx([1.25, 1, 1.25, 0.5], abs=1e-6)
    assert result.prices @ [1, 0.1] == pytest.approx(-2.5, rel=1e-5)


@pytest.mark.parametrize(("upper", "status"), [(2, Status.CONVERGED), (1, Status.INFEASIBLE)])
def test_equalities_that_leave_one_point(upper, status):
    rows = [
        LinearConstraint([[1, 1], [1, -1]], [2, 0], [2, 0]),
        NonlinearConstraint(DISC.fun, 0, upper),
    ]
    result = fedopt.minimize(np.sum, [5, 0], constraints=rows)
    assert (result.status, result.nfev) == (status, 1)
    assert result.x == pytest.approx([1, 1])


def test_a_constraint_may_fail_at_some_points():
    root = {"type": "ineq", "fun": lambda x: np.sqrt(x.prod()) - 1 if x.min() >= 0 else np.nan}
    result = fedopt.minimize(lambda x: x @ [1, 4], [9, 0.01], constraints=root)
    assert result.success
    assert result.x == pytest.approx([2, 0.5], abs=1e-5)


def test_a_cost_that_fails_beyond_a_constraint():
    def cost(x):
        return np.nan if x.sum() > 1 + 1e-12 else np.square(x - [2, 1]).sum()

    result = fedopt.minimize(cost, [0.1, 0.1], constraints=LinearConstraint([1, 1], ub=1))
    assert result.success
    assert result.x == pytest.approx([1, 0], abs=1e-5)


def test_constraints_that_nothing_satisfies_end_where_they_are_broken_least():
    other = NonlinearConstraint(lambda x: np.square(x - [4, 0]).sum(), -np.inf, 2)
    result = fedopt.minimize(lambda x: x[1], [5, 5], constraints=[DISC, other])
    assert (result.success, result.status) == (False, Status.INFEASIBLE)
    assert abs(result.x[1]) < 1e-2 and 2**0.5 <= result.x[0] <= 4 - 2**0.5
    assert result.maxcv == pytest.approx(max(DISC.fun(result.x), other.fun(result.x)) - 2)
    assert np.isnan(result.prices).all()


@pytest.mark.parametrize("size", [2, 3])
def test_a_start_at_which_a_constraint_has_no_slope(size):
    product = NonlinearConstraint(np.prod, 1, np.inf)
    result = fedopt.minimize(lambda x: x @ x, np.zeros(size), constraints=product)
    assert result.success
    assert result.fun == pytest.approx(size, abs=1e-6)


def test_saddles_on_the_constraints_are_left():
    sphere = NonlinearConstraint(lambda x: x @ x, 1, 1)
    assert fedopt.minimize(
        lambda x: x[0] * x[1], [0, 0, 1], constraints=sphere
    ).fun == pytest.approx(-0.5)
    box = fedopt.minimize(
        lambda x: -x.prod(),
        [0, 0, 0],
        [(0, None)] * 3,
        constraints=LinearConstraint([1, 1, 1], ub=3),
    )
    assert box.fun == pytest.approx(-1)


@pytest.mark.parametrize("form", [lambda g: max(g, 0), lambda g: g * g])
def test_a_constraint_without_slope_gives_the_minimum_or_no_success(form):
    level = NonlinearConstraint(lambda x: form(x @ x - 2), -np.inf, 0)
    result = fedopt.minimize(lambda x: np.square(x - 2).sum(), [0, 0], constraints=level)
    assert result.maxcv <= 1e-6
    assert not result.success or np.abs(result.x - 1).max() <= result.accuracy.max() < 1e-3


def test_a_level_face_is_a_minimum_but_a_plateau_is_not():
    edge = fedopt.minimize(np.sum, [1, 1], [(0, 1)] * 2, constraints=LinearConstraint([1, 1], 1))
    assert edge.success and edge.fun == pytest.approx(1) and "not unique" in edge.message
    row = LinearConstraint([0, 1], 0.5)
    plateau = fedopt.minimize(lambda x: np.exp(-x[0]) + x[1] ** 2, [0, 1], constraints=row)
    assert plateau.status == Status.STALLED and "x[0] runs off" in plateau.message


def test_opposite_rows_that_are_kept_feasible_leave_a_plane():
    rows = LinearConstraint([[1, 1, 0], [-1, -1, 0]], ub=[1, -1], keep_feasible=True)
    result = fedopt.minimize(lambda x: np.square(x - 2).sum(), [0, 0, 0], constraints=rows)
    assert result.success
    assert result.x == pytest.approx([0.5, 0.5, 2], abs=1e-6)


def test_a_kink_gives_the_minimum_or_no_success():
    def cost(x):
        return 5 * abs(x[0] - x[1] ** 2) + np.square(x - [0, 1, 2]).sum()

    result = fedopt.minimize(cost, [1, -1, 0], constraints=LinearConstraint([0, 0, 1], ub=1))
    assert not result.success or result.fun == pytest.approx(1.2892734, abs=1e-4)


def test_ftol_ends_sooner_and_still_feasible():
    """Hock and Schittkowski's problem 26. Its minimum is flat, so the last digits are slow."""

    def cost(x):
        return (x[0] - x[1]) ** 2 + (x[1] - x[2]) ** 4

    curve = NonlinearConstraint(lambda x: (1 + x[1] ** 2) * x[0] + x[2] ** 4, 3, 3)
    whole, short = (
        fedopt.minimize(cost, [-2.6, 2, 2], constraints=curve, ftol=ftol) for ftol in (None, 1e-4)
    )
    assert short.success and short.maxcv <= 1e-6 and short.nfev < 0.8 * whole.nfev
    assert short.fun <= 1e-4 * cost([-2.6, 2, 2])


def test_other_endings():
    above = NonlinearConstraint(lambda x: x[1] - x[0], 0, np.inf)
    assert fedopt.minimize(lambda x: -x[0], [1, 1], constraints=above).status == Status.UNBOUNDED
    failing = fedopt.minimize(np.sum, [1, 1], constraints={"type": "eq", "fun": lambda x: np.nan})
    assert failing.status == Status.NO_FINITE_VALUE
    for maxfev in (1, 3, 7):
        cut = fedopt.minimize(np.sum, [3, 3], constraints=DISC, maxfev=maxfev)
        assert (cut.status, cut.nfev, cut.fun) == (Status.MAXFEV, maxfev, cut.x.sum())
        assert cut.maxcv == pytest.approx(max(cut.x @ cut.x - 2, 0))
