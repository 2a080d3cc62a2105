"""Problems that invite a wrong ending, for DFOp and for full rounds."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

import fedopt
from fedopt import Status

pytestmark = pytest.mark.parametrize("batch", [1, "full"])
ALONG, ACROSS = np.array([[0.6, 0.8], [-0.8, 0.6]])


def test_equalities_that_repeat_others_in_another_form(batch):
    def rows(x):
        sphere, saddle = x @ x - 4, x[0] * x[1] - x[2]
        return [sphere, saddle, sphere * (2 + np.sin(x[3])), np.sinh(0.3 * saddle) + sphere]

    def cost(x):
        return np.square(x - 1).sum() + np.dot(rows(x)[:2], [0.5, -0.7])

    equal = NonlinearConstraint(rows, 0, 0)
    result = fedopt.minimize(cost, [2, 0.3, -0.5, 0.4], constraints=equal, batch=batch)
    assert result.success and result.rounds < (40 if batch == "full" else 150)
    assert result.x == pytest.approx(np.ones(4), abs=1e-5)


@pytest.mark.parametrize("upper", [1, np.inf])
def test_a_cost_that_draws_x_to_where_a_constraint_is_level(upper, batch):
    sizes = np.array([0.4, 0.7, 0.5])
    volume = NonlinearConstraint(lambda x: (x / sizes).prod(), 1, upper)
    result = fedopt.minimize(
        lambda x: (x / sizes).sum(), np.zeros(3), [(0, None)] * 3, constraints=volume, batch=batch
    )
    assert result.success
    assert result.x == pytest.approx(sizes, abs=1e-4)


def test_a_small_feasible_set_far_from_the_start(batch):
    centre = np.array([3.0, -7.0, 5.0])
    ball = NonlinearConstraint(lambda x: np.square(x - centre).sum(), -np.inf, 3e-6)
    result = fedopt.minimize(np.sum, np.zeros(3), constraints=ball, batch=batch)
    assert result.success
    assert result.x == pytest.approx(centre - 1e-3, abs=1e-6)


@pytest.mark.parametrize(
    ("cost", "row"),
    [
        (lambda x: (x @ ACROSS) ** 2 - x @ ALONG, LinearConstraint(ACROSS, 1)),
        (lambda x: (x @ ACROSS) ** 2 - np.log1p((x @ ALONG) ** 2), LinearConstraint(ACROSS, 1)),
        (lambda x: x[1], NonlinearConstraint(lambda x: x[1] - np.exp(-x[0]), 0, np.inf)),
        (lambda x: -x @ x, NonlinearConstraint(lambda x: x @ ALONG, -np.inf, 1)),
    ],
    ids=["a trough", "a logarithm", "a constraint's tail", "a cap"],
)
def test_no_minimum_is_no_success(cost, row, batch):
    result = fedopt.minimize(cost, [0.3, 1.0], constraints=row, batch=batch)
    assert result.status == Status.UNBOUNDED or "runs off" in result.message


def test_a_cusp_ends_with_advice_that_works(batch):
    """Hock and Schittkowski's problem 13."""

    def solve(room):
        row = NonlinearConstraint(lambda x: (1 - x[0]) ** 3 - x[1], -room, np.inf)
        return fedopt.minimize(
            lambda x: np.square(x - [2, 0]).sum(),
            [0, 0],
            [(0, None)] * 2,
            constraints=row,
            batch=batch,
        )

    tight, loose = solve(0), solve(1e-3)
    assert tight.status == Status.STALLED and "a little room" in tight.message
    assert tight.x == pytest.approx([1, 0], abs=5e-3)
    assert loose.success and loose.x == pytest.approx([1.1, 0], abs=1e-6)


def test_a_row_that_is_straight_in_one_variable_and_a_saddle_in_others(batch):
    """Hock and Schittkowski's problem 78."""

    def rows(x):
        return [x @ x - 10, x[1] * x[2] - 5 * x[3] * x[4], x[0] ** 3 + x[1] ** 3 + 1]

    equal = NonlinearConstraint(rows, 0, 0)
    result = fedopt.minimize(np.prod, [-2, 1.5, 2, -1, -1], constraints=equal, batch=batch)
    assert result.success and result.rounds < (12 if batch == "full" else 100)
    assert result.fun == pytest.approx(-2.91970041, abs=1e-7)
