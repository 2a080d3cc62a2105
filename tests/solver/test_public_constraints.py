import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

from fedopt.errors import SetupError
from fedopt.solver.public_constraints import PublicConstraints, Total


def test_a_mixed_list_keeps_its_order():
    public = PublicConstraints(
        [
            NonlinearConstraint(lambda x: [x[0] ** 2, x[1] ** 2], [1, 2], 9),
            Total(-np.inf, 640),
            LinearConstraint([[1, 1], [1, -1]], [2, -np.inf], [2, 5], keep_feasible=True),
            {"type": "ineq", "fun": lambda x, a: a * x[0], "args": (3,)},
        ],
        [0, 0],
    )
    known = public.constraints
    assert public.start == pytest.approx([1, 1])
    assert known.order.tolist() == [2, 3, 4, 0, 1, 5]
    assert known.keep_feasible.tolist() == [False, True]
    assert known.level_lower.tolist() == [1, 2, -np.inf, 0]
    assert known.level_upper.tolist() == [9, 9, 640, np.inf]
    levels = public.levels(np.array([[2.0, 3.0]]), np.array([[700.0]]))
    assert levels[:, 0].tolist() == [4, 9, 700, 6]
    assert known.violation(np.array([2.0, 3.0]), levels[:, 0]) == 60


def test_no_constraints_have_no_levels():
    assert PublicConstraints(None, [1, 2]).levels(np.eye(2)).shape == (0, 2)


def test_a_function_is_called_once_a_point():
    calls = []
    public = PublicConstraints({"type": "eq", "fun": lambda x: calls.append(x[0]) or 0}, [1])
    public.levels(np.array([[1.0], [2.0]]))
    public.levels(np.array([[2.0], [3.0]]))
    assert calls == [1, 2, 3]


def test_one_nan_or_a_masked_value_fails_the_point():
    def rows(x):
        return np.nan if x[0] > 5 else np.ma.sqrt([x[0], 4])

    public = PublicConstraints(NonlinearConstraint(rows, 0, 9), [1])
    levels = public.levels(np.array([[6.0], [-1.0]]))
    assert np.isnan(levels).tolist() == [[True, True], [True, False]]


def test_a_changing_count_of_rows_is_named():
    public = PublicConstraints(NonlinearConstraint(lambda x: [0] * int(x[0]), 0, 1), [2])
    with pytest.raises(SetupError, match=r"constraints\[0\] returned 2 values at the start and 3"):
        public.levels(np.array([[3.0]]))


@pytest.mark.parametrize(
    ("constraint", "words"),
    [
        (np.sum, "Give a LinearConstraint"),
        ({"type": "less", "fun": np.sum}, "'eq' for"),
        ({"type": "eq"}, "needs a function"),
        ({"type": "eq", "fun": np.sum, "arg": 1}, "the key 'arg'"),
        ({"type": "eq", "fun": lambda x: "none"}, "real numbers"),
        (NonlinearConstraint(np.sum, [0, 0], 1), "1 rows, but limits for 2"),
        (NonlinearConstraint(np.sum, 2, 1), "infeasible"),
        (NonlinearConstraint(np.sum, 0, 1, keep_feasible=True), "return NaN"),
        (Total(np.nan, 1), "not NaN"),
        ([LinearConstraint([1, 1], 2, 3), LinearConstraint([2, 2], 0, 1)], "infeasible"),
    ],
)
def test_a_bad_constraint_is_refused(constraint, words):
    with pytest.raises(SetupError, match=words):
        PublicConstraints(constraint, [1, 1])
