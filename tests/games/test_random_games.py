"""Random games, judged by their exact gradients and by SciPy's solvers."""

import numpy as np
import pytest
from games.known_games import KnownGame, play
from scipy.optimize import LinearConstraint, linprog

from fedopt.games.nash import Nash
from fedopt.solver.parts.region import Region
from fedopt.solver.parts.variational import solve


def equilibrium_gap(x, slopes, region):
    """The most that `slopes` can fall over the region. It is zero just at a solution."""
    rows = np.vstack([region.matrix, -region.matrix])
    limits = np.concatenate([region.row_upper, -region.row_lower])
    assert np.all(rows @ x <= limits + 1e-8)
    assert np.all((region.lower <= x) & (x <= region.upper))
    finite = np.isfinite(limits)
    box = np.column_stack([region.lower, region.upper])
    return slopes @ x - linprog(slopes, rows[finite], limits[finite], bounds=box).fun


def random_region(chance, size, rows):
    """Holds the origin. Its rows are one-sided, two-sided, tight or equalities."""
    matrix = np.round(chance.normal(size=(rows, size)))
    lower, upper = -chance.choice([0, 1, 3.0], size), chance.choice([0, 2, 3.0], size)
    row_lower, row_upper = -chance.choice([0, 1, np.inf], rows), chance.choice([0, 1.0], rows)
    return Region(lower, upper, matrix, row_lower, row_upper)


@pytest.mark.parametrize("rows", [0, 1, 4])
def test_any_affine_problem_on_a_polytope_is_solved(rows):
    chance = np.random.default_rng(rows)
    for _ in range(150):
        size = chance.integers(1, 8)
        # Whole numbers make ties, singular Jacobians and dependent rows common.
        jacobian, slopes = np.round(chance.normal(size=(size, size))), chance.normal(size=size)
        region = random_region(chance, size, rows)
        step = solve(jacobian, slopes, region).step
        assert equilibrium_gap(step, slopes + jacobian @ step, region) < 1e-8


@pytest.mark.parametrize("rows", [0, 2], ids=["box", "shared constraints"])
@pytest.mark.parametrize("bend", [0, 1], ids=["quadratic", "curved"])
@pytest.mark.parametrize("monotone", [True, False], ids=["monotone", "not monotone"])
def test_random_games_of_convex_players(monotone, bend, rows):
    for seed in range(8):
        chance = np.random.default_rng(seed)
        owners = np.repeat(np.arange(3), chance.integers(1, 4, 3))
        size, same_owner = len(owners), owners[:, None] == owners
        root, coupling, nuisance = chance.normal(size=(3, size, size))
        coupling = coupling - coupling.T if monotone else 2 * coupling
        jacobian = root @ root.T / size + 0.1 * np.eye(size) + coupling * ~same_owner
        linear = 2 * chance.normal(size=size)
        scales = np.ones(3) if rows else 10 ** chance.uniform(-4, 4, 3)

        def cost(x, player, terms=(owners, jacobian, linear, nuisance, scales)):
            owners, jacobian, linear, nuisance, scales = terms
            own, others = x * (owners == player), x * (owners != player)
            value = own @ (linear + jacobian @ (own / 2 + others)) + others @ nuisance @ others
            return scales[player] * (value + bend * (np.exp(own).sum() + 0.02 * np.cos(x.sum())))

        region = random_region(chance, size, rows)
        known = KnownGame(
            [lambda x, player=player: cost(x, player) for player in range(3)],
            [np.flatnonzero(owners == player) for player in range(3)],
            starts=[3 * chance.normal(size=size)],
            bounds=list(zip(region.lower, region.upper, strict=True)),
            constraints=LinearConstraint(region.matrix, region.row_lower, region.row_upper),
        )
        result = play(Nash(known.define(known.starts[0])), known.costs, rescale=not rows)
        x = result.x
        assert result.success, (seed, result.message)
        slopes = linear + jacobian @ x + bend * (np.exp(x) - 0.02 * np.sin(x.sum()))
        assert equilibrium_gap(x, slopes, region) < 1e-4, seed
