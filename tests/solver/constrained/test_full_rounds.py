"""batch="full" under constraints."""

import numpy as np
import pytest
from scipy import optimize
from scipy.optimize import LinearConstraint, NonlinearConstraint
from solver.constrained_cases import CASES, solve
from solver.solver_cases import Recorded

import fedopt


@pytest.mark.parametrize("seed", [None, 1, 2], ids=["as it is", "scaled", "scaled again"])
@pytest.mark.parametrize("name", CASES)
def test_known_cases_take_newtons_rounds(name, seed):
    case = CASES[name]
    result = solve(case, seed, batch="full")
    cost, equalities, inequalities = case.outcome(result.x)
    assert result.success
    assert result.rounds <= 12
    assert cost == pytest.approx(case.least, rel=1e-7, abs=1e-6)  # At a vertex, as exact as x.
    assert max([*np.abs(equalities), *inequalities, result.maxcv]) < 1e-8


def test_the_prices_of_the_dispatch():
    result = solve(CASES["dispatch"], batch="full")
    assert result.prices == pytest.approx([-9.578134, 0.451971], abs=1e-5)


@pytest.mark.parametrize("seed", range(8))
def test_no_point_breaks_a_row_that_must_be_kept(seed):
    random = np.random.default_rng(seed)
    rows, target = random.normal(size=(5, 4)), 3 * random.normal(size=4)
    kept = LinearConstraint(rows, ub=random.choice([0.0, 0.5], 5), keep_feasible=True)
    fun = Recorded(lambda x: np.cosh(x - target).sum())
    settings = {"bounds": [(-1, 2)] * 4, "constraints": kept}
    result = fedopt.minimize(fun, np.zeros(4), batch="full", **settings)
    assert np.all(np.array(fun.points) @ rows.T <= kept.ub)
    assert np.all((np.array(fun.points) >= -1) & (np.array(fun.points) <= 2))
    peer = optimize.minimize(fun.fun, np.zeros(4), method="SLSQP", tol=1e-12, **settings)
    assert result.success
    assert result.fun == pytest.approx(peer.fun, rel=1e-7)


def test_it_leaves_a_maximum_on_the_constraint():
    circle = NonlinearConstraint(lambda x: x @ x, 1, 1)
    result = fedopt.minimize(lambda x: x[0], [1, 0], constraints=circle, batch="full")
    assert result.success
    assert result.x == pytest.approx([-1, 0], abs=1e-6)


def test_constraints_that_nothing_satisfies():
    apart = NonlinearConstraint(lambda x: [x @ x, (x - 3) @ (x - 3)], -np.inf, 1)
    result = fedopt.minimize(np.sum, [0, 1], constraints=apart, batch="full")
    assert result.status == fedopt.Status.INFEASIBLE


def test_a_constraint_that_fails_at_some_points():
    root = NonlinearConstraint(lambda x: np.sqrt(x[0]) if x[0] >= 0 else np.nan, 0.5, np.inf)
    result = fedopt.minimize(lambda x: (x + 2) @ (x + 2), [3, 3], constraints=root, batch="full")
    assert result.success
    assert result.x == pytest.approx([0.25, -2], abs=1e-6)
