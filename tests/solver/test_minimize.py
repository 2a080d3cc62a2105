"""`minimize`: SciPy's conventions, and awkward input."""

import numpy as np
import pytest
from scipy import optimize
from solver.solver_cases import Recorded, bowl, random_box, rosenbrock

from fedopt.errors import SetupError
from fedopt.solver.interface import Status
from fedopt.solver.minimize import minimize

MODES = pytest.mark.parametrize(
    "mode", [{}, {"plain": True}, {"batch": 4}, {"batch": "full"}], ids=str
)


def assert_solved(result, x, atol=1e-5):
    assert result.success, result.message
    np.testing.assert_allclose(result.x, x, atol=atol, rtol=0)


@MODES
def test_one_variable(mode):
    result = minimize(lambda x: np.cosh(x - 3), 0, **mode)
    assert_solved(result, [3])
    assert result.fun == pytest.approx(1)


@MODES
def test_a_fixed_variable_never_moves(mode):
    fun = Recorded(bowl)
    assert_solved(
        minimize(fun, [0, 0, 0], [(None, None), (0.3, 0.3), (-5, 5)], **mode), [1, 0.3, 1]
    )
    assert {x[1] for x in fun.points} == {0.3}


def test_all_variables_fixed():
    result = minimize(bowl, [0, 0], [(2, 2), (1, 1)])
    assert_solved(result, [2, 1], atol=0)
    assert (result.fun, result.nfev) == (1.1, 1)


@MODES
@pytest.mark.parametrize("start", [0.1, 0.1 + 1e-13, 0.1001, 0.7, 2.3, -4.0, 9.0])
def test_a_start_on_near_or_outside_a_bound(start, mode):
    fun, lower, upper = Recorded(bowl), np.array([0.1, 0.1, 1.7]), np.array([2.3, 0.7, 2.3])
    result = minimize(fun, [start] * 3, optimize.Bounds(lower, upper), **mode)
    assert_solved(result, [1, 0.7, 1.7])
    np.testing.assert_array_equal(fun.points[0], np.clip(start, lower, upper))
    assert np.all((lower <= fun.points) & (fun.points <= upper))


@MODES
@pytest.mark.parametrize("width", [1e-2, 1e-9])
def test_a_box_narrower_than_rhobeg(width, mode):
    result = minimize(bowl, [0, 0], [(0, width), (-5, 5)], rhobeg=1, **mode)
    assert_solved(result, [width, 1])
    assert result.x[0] == pytest.approx(width, rel=1e-5, abs=0)


@pytest.mark.parametrize("seed", range(40))
def test_random_boxes_agree_with_bounded_least_squares(seed):
    fun, lower, upper, least = random_box(seed)
    result = minimize(fun, np.zeros(len(lower)), optimize.Bounds(lower, upper), batch=1 + seed % 3)
    assert result.success
    assert result.fun == pytest.approx(least, rel=1e-8)
    assert np.all((lower <= fun.points) & (fun.points <= upper))
    assert len(np.unique(fun.points, axis=0)) == len(fun.points) == result.nfev


@MODES
def test_a_constant_objective(mode):
    result = minimize(lambda x: 7, [1, 2, 3], **mode)
    assert_solved(result, [1, 2, 3], atol=0)
    assert result.fun == 7
    assert result.nfev < (150 if mode == {"batch": "full"} else 100)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf, 1e300])
@pytest.mark.parametrize(
    ("fails", "x0"),
    [
        pytest.param(lambda x: x.min() < 0, [0, 0, 0], id="first points"),
        pytest.param(lambda x: x[0] < 0.1, [0, 0, 0], id="x0"),
        pytest.param(lambda x: x[0] > 3, [5, 0, 0], id="all round x0"),
        pytest.param(lambda x: np.sum((x + 1) ** 2) < 2, [-3, -3, -3], id="in the way"),
        pytest.param(lambda x: x.max() > 1.001, [0, 0, 0], id="just past the minimum"),
    ],
)
def test_failed_points_are_steered_round(fails, x0, bad):
    fun = Recorded(lambda x: bad if fails(x) else bowl(x))
    result = minimize(fun, x0)
    assert_solved(result, 1)
    assert result.fun == bowl(result.x)
    assert any(map(fails, fun.points))


@pytest.mark.parametrize("penalty", [1e10, 1e30])
def test_a_large_penalty_is_steered_round(penalty):
    result = minimize(lambda x: penalty if np.abs(x).max() > 1.05 else rosenbrock(x), -np.ones(4))
    assert_solved(result, 1)


def test_a_minimum_against_failed_points_is_approached_but_not_claimed():
    result = minimize(lambda x: np.nan if x.sum() > 1 else np.sum((x - 1) ** 2), np.zeros(3))
    assert (result.success, result.status) == (False, Status.STALLED)
    np.testing.assert_allclose(result.x, 1 / 3, atol=1e-2)


@pytest.mark.parametrize("maxfev", [3, None])
def test_nan_everywhere_is_a_failure(maxfev):
    result = minimize(lambda x: np.nan, [1, 2], maxfev=maxfev)
    assert (result.success, result.status) == (False, Status.NO_FINITE_VALUE)
    assert "NaN" in result.message
    assert np.isnan(result.fun)
    assert result.x.tolist() == [1, 2]


@MODES
@pytest.mark.parametrize("fun", [np.sum, lambda x: -x @ x, lambda x: x[0] + (x[1] - 1) ** 2])
def test_an_objective_unbounded_below_ends(fun, mode):
    result = minimize(fun, [1, 2], **mode)
    assert (result.success, result.status) == (False, Status.UNBOUNDED)
    assert -np.inf < result.fun < -1e15


@pytest.mark.parametrize("maxfev", [1, 4, 7, 30])
@MODES
def test_a_spent_maxfev_returns_the_best_point(maxfev, mode):
    fun = Recorded(rosenbrock)
    result = minimize(fun, [-1, 0, 2], maxfev=maxfev, **mode)
    assert (result.success, result.status) == (False, Status.MAXFEV)
    assert result.nfev == len(fun.values) == maxfev
    assert result.fun == min(fun.values) == rosenbrock(result.x)


def test_a_callback_can_stop_the_run():
    fun, seen = Recorded(rosenbrock), []

    def callback(intermediate_result):
        seen.append(intermediate_result.fun)
        if len(seen) == 10:
            raise StopIteration

    result = minimize(fun, [-1, 0], callback=callback)
    assert (result.success, result.status, result.rounds) == (False, Status.CALLBACK, 10)
    assert result.fun == seen[-1] == min(fun.values) == rosenbrock(result.x)


@pytest.mark.parametrize("wrap", [float, np.float32, np.array, lambda v: [v], np.atleast_2d])
@pytest.mark.parametrize("x0", [[0, 0], (3, 4), np.array([2, 5])])
def test_lists_integers_and_one_element_arrays(x0, wrap):
    assert_solved(minimize(lambda x: wrap(bowl(x)), x0), 1)


def test_an_objective_may_change_its_argument():
    def fun(x):
        value = bowl(x)
        x[:] = np.nan
        return value

    x0 = np.zeros(3)
    assert_solved(minimize(fun, x0), 1)
    assert not x0.any()


@pytest.mark.parametrize("npt", [6, 9, 15])
def test_every_size_of_set(npt):
    assert_solved(minimize(bowl, np.zeros(4), npt=npt), 1)


def test_as_a_method_of_scipy():
    points = []
    loose, tight = (
        optimize.minimize(
            lambda x, shift: bowl(x - shift),
            [0, 0],
            args=(2,),
            method=minimize,
            bounds=[(None, 2.5), (0, None)],
            tol=tol,
            callback=points.append,
            options={"maxfev": 500},
        )
        for tol in (1e-2, 1e-8)
    )
    assert_solved(tight, [2.5, 3], atol=1e-6)
    assert loose.nfev < tight.nfev
    assert len(points) == loose.rounds + tight.rounds
    np.testing.assert_array_equal(points[-1], tight.x)


@pytest.mark.parametrize(
    "arguments",
    [
        {"options": {"maxfevs": 5}},
    ],
)
def test_what_scipy_passes_is_never_ignored(arguments):
    with pytest.raises(SetupError, match="not supported"):
        optimize.minimize(bowl, [0, 0], method=minimize, **arguments)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *[("x0", x0) for x0 in ([], [[1, 2], [3, 4]], [0, np.nan], "ab", None, [1j, 0])],
        *[("bounds", b) for b in ([(1, 0)] * 2, [(0, 1)] * 3, [0, 1], [(np.nan, 1)] * 2)],
        *[("rhobeg", radius) for radius in (0, -1, np.inf, "1")],
        *[("maxfev", count) for count in (0, 2.5, True)],
        *[("scale", scale) for scale in (0, [1, 2, 3], [1, np.nan])],
        *[("npt", 3), ("npt", 7), ("batch", 0), ("rhoend", 0), ("plain", "no"), ("callback", 1)],
        *[("fun", fun) for fun in (None, lambda x: x, lambda x: None, lambda x: "1")],
    ],
)
def test_bad_input_is_named(name, value):
    with pytest.raises(SetupError, match=name):
        minimize(**{"fun": bowl, "x0": [0, 0], name: value})
