import numpy as np
import pytest
from scipy.optimize import LinearConstraint
from solver.constrained_cases import CASES, Case, solve

from fedopt import SetupError, Status
from fedopt.solver.constrained.solver import constrained_solver
from fedopt.solver.parts.constraints import Constraints, Readings


def assert_solved(case, result):
    cost, equalities, inequalities = case.outcome(result.x)
    assert result.success
    assert cost == pytest.approx(case.least, rel=1e-8, abs=1e-8)
    assert max([result.maxcv, *np.abs(equalities), *inequalities]) <= 1e-6


@pytest.mark.parametrize("seed", [None, 1])
@pytest.mark.parametrize("name", CASES)
def test_engineering_cases_end_within_60_evaluations(name, seed):
    result = solve(CASES[name], seed)
    assert_solved(CASES[name], result)
    assert result.nfev <= 60


def test_a_batch_takes_fewer_rounds():
    result = solve(CASES["Sellar"], 2, batch=6)
    assert_solved(CASES["Sellar"], result)
    assert result.rounds < 0.6 * solve(CASES["Sellar"], 2).rounds


def test_the_dispatch_has_its_prices():
    assert solve(CASES["dispatch"]).prices == pytest.approx([-9.578134, 0.451971], abs=1e-5)


def test_a_constraint_that_wakes_midway_is_kept():
    case = Case(lambda x: (((x - 9) ** 2).sum(), [], [x @ x - 50, x[0] - 99]), [1, 2], None, [], 32)
    assert_solved(case, solve(case, 1))


def test_an_equality_may_be_two_inequalities_or_be_repeated_in_another_form():
    def pair(x):
        return x.sum(), [], [x @ x - 2, 3 * (2 - x @ x)]

    def twice(x):
        return x.sum(), [x @ x - 2, (x @ x - 2) * (2 + np.sin(x[0]))], []

    for outcome in (pair, twice):
        case = Case(outcome, [0.3, -2], None, [], -2)
        assert_solved(case, solve(case))


def test_an_own_constraint_may_repeat_a_public_equality():
    def outcome(x):
        return x @ ([1, 2, 2] * x), [0.1 * x.sum() - 0.3], [0.7 * x.sum() - 2.1]

    case = Case(outcome, [0.3, 2.1, 0.7], None, [LinearConstraint([1, 1, 1], 3, 3)], 4.5)
    assert_solved(case, solve(case, 1))


def test_a_row_that_was_told_must_be_told_again():
    solver = constrained_solver([1.0], Constraints.none(1))
    x = solver.ask().T
    solver.tell(Readings(x[0] ** 2, x[:0], x[:0], 2 - x))
    with pytest.raises(SetupError, match="every row"):
        solver.tell(solver.ask()[:, 0])


def test_own_constraints_that_nothing_satisfies_are_no_success():
    case = Case(lambda x: (x @ x, [], [x[0] - 1, 2 - x[0]]), [5, 5], None, [], 0)
    result = solve(case, 1)
    assert (result.success, result.status) == (False, Status.INFEASIBLE)
    assert 1 <= result.x[0] <= 2
