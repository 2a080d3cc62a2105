"""What a game accepts, and the errors that come before any query."""

import dataclasses

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from scipy.sparse import csr_array

from fedopt.errors import SetupError
from fedopt.games.game import define_game

PLAYERS = ["north", "south"]
BLOCKS = {"north": [0, 2], "south": [1]}


def constrained(constraints, x0=(0, 0, 0), bounds=None):
    return define_game(PLAYERS, x0, BLOCKS, bounds, constraints)


def test_blocks_follow_the_order_of_the_players():
    game = define_game(PLAYERS, [5, 0, -5], {"south": 1, "north": range(0, 3, 2)}, Bounds(-1, 1))
    assert game.players == ("north", "south")
    assert [block.tolist() for block in game.blocks] == [[0, 2], [1]]
    assert game.x0.tolist() == [1, 0, -1]
    assert not game.constrained


def test_a_method_cannot_change_the_game():
    game = constrained(None)
    with pytest.raises(ValueError, match="read-only"):
        game.x0[0] = 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        game.players = ()


@pytest.mark.parametrize(
    ("blocks", "words"),
    [
        ({"north": [0, 1], "south": [1, 2]}, "overlap: variable 1 .* 'north' and 'south'"),
        ({"north": [0, 0, 2], "south": [1]}, "variable 0 twice"),
        ({"north": [0], "south": [1]}, "leave out variable 2"),
        ({"north": [0, 2], "suoth": [1]}, "'suoth', but no party .* Did you mean 'south'"),
        ({"north": [0, 1, 2]}, "'south' has no block"),
        ({"north": [0, 1, 2], "south": []}, "is empty"),
        ({"north": [0, 3], "south": [1]}, "index 3.* from 0 to 2"),
        ({"north": [0, -1], "south": [1]}, "index -1"),
        ({"north": [0, 1.5], "south": [1]}, "list of indices"),
        ({"north": [True, False, True], "south": [1]}, "list of indices"),
        ({"north": "02", "south": [1]}, "list of indices"),
        ({"north": None, "south": [1]}, "list of indices"),
        ([[0, 2], [1]], "must map each party's name"),
    ],
)
def test_bad_blocks(blocks, words):
    with pytest.raises(SetupError, match=words):
        define_game(PLAYERS, [0, 0, 0], blocks)


@pytest.mark.parametrize(
    ("constraints", "words"),
    [
        (LinearConstraint([1, 1, 1], lb=3.001), "infeasible"),
        (LinearConstraint([1e-9, 1e-9, 1e-9], lb=4e-9), "infeasible"),
        (LinearConstraint([0, 0, 0], lb=1), "infeasible"),
        ([LinearConstraint([1, 1, 0], lb=1), LinearConstraint([1, 1, 0], ub=0.999)], "infeasible"),
        (LinearConstraint([1, 1, 1], 2, 1), "infeasible"),
        (LinearConstraint([1, 1], ub=1), "one column for each"),
        (LinearConstraint([1, np.nan, 1], ub=1), "finite coefficients"),
        (NonlinearConstraint(np.sum, 0, 1), "only linear"),
        ({"type": "ineq", "fun": np.sum}, "only linear"),
    ],
)
def test_bad_constraints(constraints, words):
    with pytest.raises(SetupError, match=words):
        constrained(constraints, bounds=[(0, 1)] * 3)


def test_constraints_are_stacked_in_order():
    game = constrained(
        [LinearConstraint(csr_array(np.eye(3)[:2]), ub=1), LinearConstraint([1] * 3)]
    )
    assert game.constrained
    assert game.constraint_matrix.tolist() == [[1, 0, 0], [0, 1, 0], [1, 1, 1]]
    assert game.constraint_upper.tolist() == [1, 1, np.inf]


@pytest.mark.parametrize("size", [1e-6, 1, 1e6])
def test_an_infeasible_start_moves_to_the_nearest_feasible_point(size):
    simplex = LinearConstraint([1, 1, 1], size, size)
    game = constrained(simplex, size * np.array([2, 1.5, 0]), [(0, None)] * 3)
    np.testing.assert_allclose(game.x0 / size, [0.75, 0.25, 0], atol=1e-12)
