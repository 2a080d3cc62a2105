"""Pareto sweeps and bargains, with the real coordinator and parties."""

import numpy as np
import pytest
from federation import Federation
from scipy.optimize import LinearConstraint, NonlinearConstraint

import fedopt
from fedopt import Outcome, Party

DISC = NonlinearConstraint(lambda x: x @ x, -np.inf, 1)
WEIGHTS = np.array([[0.2, 0.8], [0.5, 0.5], [0.9, 0.1]])


@pytest.mark.parametrize("is_public", [True, False])
def test_a_front_keeps_to_a_constraint(is_public):
    def east(x):
        cost = np.square(x - [3, 0]).sum()
        return cost if is_public else Outcome(cost, inequalities=[x @ x - 1])

    parties = [Party("east", east), Party("north", lambda x: np.square(x - [0, 3]).sum())]
    settings = {"constraints": DISC} if is_public else {}
    result = Federation(parties, [0, 0], entry=fedopt.pareto, weights=WEIGHTS, **settings).run()
    assert result.success and result.maxcv <= 1e-9
    assert result.front == pytest.approx(WEIGHTS / np.hypot(*WEIGHTS.T)[:, None], abs=1e-5)


@pytest.mark.parametrize("x0", [[0.0, 0.0], [5.0, 5.0], [-3.0, 0.5]])
@pytest.mark.parametrize(
    ("constraint", "answer"), [(LinearConstraint([1, 1], 1, 1), 0.5), (DISC, 0.5**0.5)]
)
def test_a_bargain_divides_what_a_constraint_allows(x0, constraint, answer):
    parties = [Party(name, lambda x, i=i: -x[i], disagreement=-0.3) for i, name in enumerate("ab")]
    result = Federation(parties, x0, entry=fedopt.bargain, constraints=constraint).run()
    assert result.success
    assert result.x == pytest.approx([answer, answer], abs=1e-5)


def test_a_bargain_that_no_allowed_point_rewards_is_no_success():
    parties = [Party(name, lambda x, i=i: -x[i], disagreement=-1) for i, name in enumerate("ab")]
    result = Federation(parties, [2, 2], entry=fedopt.bargain, constraints=DISC).run()
    assert not result.success
    assert "every party does better" in result.message
