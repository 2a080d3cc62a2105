"""A player whose cost is flat or has a kink may gain where its stencil shows nothing."""

import numpy as np
import pytest

from fedopt.games.game import define_game
from fedopt.games.nash import Nash
from fedopt.solver.interface import Status


def play(cost, x0):
    """The first variable belongs to a second player, who follows the next."""
    blocks = {"follower": [0], "leader": list(range(1, len(x0) + 1))}
    solver = Nash(define_game(list(blocks), [0, *x0], blocks, None, None), maxfev=4000)
    while not solver.done:
        costs = [((x[0] - 0.1 * x[1] - 1) ** 2, cost(x[1:]) + 0.3 * x[0]) for x in solver.ask()]
        solver.tell(np.transpose(costs))
    return solver.result()


@pytest.mark.parametrize(
    ("cost", "size", "least"),
    [
        pytest.param(lambda x: (np.prod(x) - 1) ** 2, 3, 0, id="saddle of third order"),
        pytest.param(lambda x: 5 - np.exp(-np.sum((x - [9, 0]) ** 2)), 2, 4, id="plateau"),
    ],
)
def test_a_player_leaves_a_level_start(cost, size, least):
    result = play(cost, np.zeros(size))
    assert result.success
    assert cost(result.x[1:]) == pytest.approx(least, abs=1e-6)
    assert result.x[0] == pytest.approx(0.1 * result.x[1] + 1, abs=1e-4)


def test_a_player_that_runs_off_is_named_by_its_variable():
    result = play(lambda x: 1 + np.exp(x[0]), [0])
    assert not result.success
    assert "x[1] runs off" in result.message or "ran off" in result.message


def test_a_heavy_penalty_is_no_equilibrium():
    result = play(lambda x: x.sum() + 1e3 * abs(x @ x - 2), [1.5, 0.2])
    assert result.status != Status.CONVERGED
