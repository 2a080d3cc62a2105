"""The equilibrium search in one process, with each player's own shift and scale in every round."""

import itertools
import math

import numpy as np
import pytest
from games.known_games import GAMES, KnownGame, each_player, one_each, play
from scipy.optimize import LinearConstraint

from fedopt.errors import SetupError
from fedopt.games.nash import Nash
from fedopt.solver.interface import Status

COURNOT = GAMES["cournot"]


def solve(known, start, **options):
    game = known.define(start)
    return play(Nash(game, **options), known.costs, rescale=not game.constrained)


def solve_costs(costs, start, bounds=None, constraints=None, blocks=None, **options):
    known = KnownGame(costs, blocks or one_each(len(costs)), [], None, bounds, constraints)
    return solve(known, start, **options)


def assert_found(result, answer, tolerance=1e-5):
    assert result.success, result.message
    np.testing.assert_allclose(result.x, answer, rtol=0, atol=tolerance)
    assert max(result.regrets.values()) <= 1e-4


def recording(costs, asked):
    def first(x):
        asked.append(x.copy())
        return costs[0](x)

    return [first, *costs[1:]]


@pytest.mark.parametrize("name", GAMES)
def test_known_games_from_every_start(name):
    known = GAMES[name]
    for start in known.starts:
        result = solve(known, start)
        assert_found(result, known.answer, known.tolerance)
        assert result.status == Status.CONVERGED
        assert math.isnan(result.fun)
        assert list(result.regrets) == known.names


def test_cournot_takes_at_most_150_evaluations_from_anywhere():
    corners = list(itertools.product([1.0, 150.0], repeat=5))[::4]
    inside = 150 ** np.random.default_rng(1).random((12, 5))
    for start in [*COURNOT.starts, *corners, *inside]:
        result = solve(COURNOT, start)
        assert_found(result, COURNOT.answer)
        assert result.nfev <= 150


def test_river_basin_prices():
    known = GAMES["river basin"]
    np.testing.assert_allclose(solve(known, [0, 0, 0]).prices, [0.57436, 0], atol=1e-5)
    assert "prices" not in solve(GAMES["rotation"], [0, 0])


@pytest.mark.parametrize(
    ("limits", "answer", "price"),
    [
        ((-np.inf, 1), (-1 / 3, 4 / 3), 8 / 3),
        ((6, np.inf), (3, 3), -4),
        ((6, 6), (3, 3), -4),
        ((0, 6), (1, 2), 0),
    ],
)
def test_a_price_has_the_sign_of_the_limit_that_binds(limits, answer, price):
    costs = [lambda x: (x[0] - 1) ** 2, lambda x: 2 * (x[1] - 2) ** 2]
    result = solve_costs(costs, [0, 0], constraints=LinearConstraint([1, 1], *limits))
    assert_found(result, answer)
    np.testing.assert_allclose(result.prices, [price], atol=1e-5)


def test_repeated_constraints_share_one_price():
    costs = [lambda x: (x[0] - 1) ** 2, lambda x: 2 * (x[1] - 2) ** 2]
    twice = [LinearConstraint([1, 1], 6, 6), LinearConstraint([[1, 1], [0, 0]], [6, -1], np.inf)]
    result = solve_costs(costs, [0, 0], constraints=twice)
    assert_found(result, (3, 3))
    assert result.prices.sum() == pytest.approx(-4)


def test_constraints_that_leave_one_point():
    costs = [lambda x: x[0] ** 2, lambda x: x[1] ** 2]
    result = solve_costs(costs, [0, 0], [(0, 1), (0, 2)], LinearConstraint([1, 1], 3, np.inf))
    assert_found(result, (1, 2))


def test_linear_costs_on_simplices_give_the_mixed_equilibrium():
    payoff = np.array([[0, -1, 2], [1, 0, -1], [-2, 1, 0]])
    costs = [lambda x: x[:3] @ payoff @ x[3:], lambda x: -x[:3] @ payoff @ x[3:]]
    simplices = LinearConstraint(np.kron(np.eye(2), np.ones(3)), 1, 1)
    for start in ([1, 0, 0, 0, 1, 0], [0.3] * 6):
        result = solve_costs(costs, start, [(0, 1)] * 6, simplices, [[0, 1, 2], [3, 4, 5]])
        assert_found(result, [0.25, 0.5, 0.25] * 2)


def test_points_stay_in_the_box_and_are_counted_once():
    asked = []
    known = GAMES["on bounds"]
    result = solve_costs(recording(known.costs, asked), [3, 10, 10], known.bounds)
    lower, upper = np.transpose(known.bounds)
    assert np.all((lower <= asked) & (asked <= upper))
    assert result.nfev == len(np.unique(asked, axis=0)) == len(asked)
    assert (result.x[0], result.x[2]) == (3, 0)


def test_a_round_is_distinct_and_repeats_points_of_the_last():
    solver, last = Nash(COURNOT.define([10] * 5)), None
    while not solver.done:
        points = solver.ask()
        assert np.array_equal(points, solver.ask())
        keys = {point.tobytes() for point in points}
        assert len(keys) == len(points)
        assert last is None or len(keys & last) > 5
        assert solver.result().status == Status.RUNNING
        solver.tell([[cost(point) for point in points] for cost in COURNOT.costs])
        last = keys


def test_the_same_answers_give_the_same_points():
    first, second = [], []
    for asked in (first, second):
        solve_costs(recording(COURNOT.costs, asked), [10] * 5, COURNOT.bounds)
    assert np.array_equal(first, second)


def test_every_player_is_evaluated_on_both_sides_of_the_answer():
    asked = []
    x = solve_costs(recording(COURNOT.costs, asked), [10] * 5, COURNOT.bounds).x
    moves = np.sign(np.array(asked) - x).tolist()
    for axis in np.eye(5):
        assert axis.tolist() in moves
        assert (-axis).tolist() in moves


class TestStationaryPointsThatAreNotEquilibria:
    def test_a_maximum_is_left(self):
        costs = [lambda x: (x[0] ** 2 - 1) ** 2, lambda x: (x[1] - x[0]) ** 2]
        result = solve_costs(costs, [0, 0])
        assert_found(result, np.sign(result.x[0]) * np.ones(2))

    def test_a_maximum_does_not_hide_behind_the_others_effect_on_the_cost(self):
        costs = [lambda x: -(x[0] ** 2) + 1e5 * x[1], lambda x: x[1] ** 2]
        assert_found(solve_costs(costs, [0, 0], [(-1, 2), (-1, 1)]), (2, 0))

    def test_a_maximum_without_curvature_is_left(self):
        costs = [lambda x: 1 - x[0] ** 4 + x[0] * x[1], lambda x: x[1] ** 2]
        result = solve_costs(costs, [0, 0], [(-1, 1)] * 2)
        assert_found(result, (np.sign(result.x[0]) or 1, 0))

    def test_an_inflection_is_left(self):
        costs = [lambda x: x[0] ** 3, lambda x: (x[1] - x[0]) ** 2]
        for start in ([0, 0], [0.7, 0]):
            assert_found(solve_costs(costs, start, [(-1, 1)] * 2), (-1, -1))

    def test_a_saddle_between_a_players_own_axes_is_left(self):
        costs = [lambda x: x[0] ** 2 + x[1] ** 2 - 3 * x[0] * x[1], lambda x: (x[2] - x[0]) ** 2]
        result = solve_costs(costs, [0, 0, 0], [(-1, 1)] * 3, blocks=[[0, 1], [2]])
        assert_found(result, (np.sign(result.x[0]) or 1) * np.ones(3))

    def test_a_concave_player_takes_the_better_end_of_its_box(self):
        costs = [lambda x: -(x[0] ** 2), lambda x: (x[1] - x[0]) ** 2]
        assert_found(solve_costs(costs, [-1, 0], [(-1, 5), (-9, 9)]), (5, 5))


class TestGamesWithoutAPureEquilibrium:
    CHASE = (lambda x: (x[0] - x[1]) ** 2, lambda x: -((x[0] - x[1]) ** 2))

    @pytest.mark.parametrize("start", [[0.2, 0.9], [0, 0]])
    def test_a_chase_in_a_box(self, start):
        result = solve_costs(self.CHASE, start, [(0, 1)] * 2)
        assert (result.success, result.status) == (False, Status.NO_EQUILIBRIUM)
        assert "No pure equilibrium" in result.message
        assert "gains by moving alone" in result.message
        assert max(result.regrets.values()) > 0.1

    @pytest.mark.parametrize(
        "costs",
        [
            CHASE,
            (lambda x: -(x[0] ** 2), lambda x: x[1] ** 2),
            (lambda x: x[0] + x[1], lambda x: x[1] ** 2),
            (lambda x: (x[0] - x[1] - 1) ** 2, lambda x: (x[1] - x[0] - 1) ** 2),
            (lambda x: (x[0] - x[1] - 1e-3) ** 2, lambda x: (x[1] - x[0] - 1e-3) ** 2),
            (lambda x: -math.cos(x[0] - x[1]), lambda x: math.cos(x[0] - x[1])),
        ],
        ids=["chase", "concave", "linear", "outbidding", "narrow outbidding", "circle"],
    )
    def test_without_bounds(self, costs):
        result = solve_costs(costs, [0, 0])
        assert result.status == Status.NO_EQUILIBRIUM

    def test_regrets_do_not_depend_on_the_players_scales(self):
        scaled = [lambda x: 1e6 * self.CHASE[0](x), lambda x: 1e-6 * self.CHASE[1](x)]
        plain, other = (solve_costs(c, [0.5, 0.5], [(0, 1)] * 2) for c in (self.CHASE, scaled))
        assert other.regrets == pytest.approx(plain.regrets, abs=1e-3)


class TestAwkwardCosts:
    def test_an_equilibrium_that_repels_every_dynamic(self):
        costs = [lambda x: (x[0] - 3 * x[1] + 2) ** 2, lambda x: (x[1] - 3 * x[0] + 2) ** 2]
        assert_found(solve_costs(costs, [40, -7]), (1, 1))

    def test_bilinear_zero_sum(self):
        costs = [lambda x: (x[0] - 1) * (x[1] - 2) + 5, lambda x: -(x[0] - 1) * (x[1] - 2)]
        assert_found(solve_costs(costs, [3, -3], [(-5, 5)] * 2), (1, 2))

    def test_a_line_of_equilibria(self):
        costs = [lambda x: (x.sum() - 1) ** 2 + 3, lambda x: math.cosh(x.sum() - 1)]
        result = solve_costs(costs, [2, 1])
        assert result.success
        assert result.x.sum() == pytest.approx(1, abs=1e-5)

    def test_an_indifferent_player(self):
        result = solve_costs([lambda x: math.exp(x[1]), lambda x: (x[1] - x[0]) ** 2], [1, 5])
        assert_found(result, [result.x[0]] * 2)

    def test_a_kink(self):
        costs = [lambda x: abs(x[0] - 1) + 0.1 * x[0] * x[1], lambda x: (x[1] - 2 * x[0]) ** 2]
        assert_found(solve_costs(costs, [3, 3]), (1, 2), 1e-3)

    @pytest.mark.parametrize(("digits", "tolerance"), [(9, 1e-4), (6, 1e-3), (3, 0.05)])
    def test_costs_with_few_digits(self, digits, tolerance):
        costs = [lambda x, cost=cost: round(cost(x), digits) for cost in COURNOT.costs]
        assert_found(solve_costs(costs, [10] * 5, COURNOT.bounds), COURNOT.answer, tolerance)

    def test_bounds_that_stand_for_none(self):
        assert_found(solve_costs(GAMES["rotation"].costs, [0, 0], [(-1e308, 1e308)] * 2), (1, 2))

    def test_a_large_constant_in_the_costs(self):
        costs = [lambda x, cost=cost: cost(x) + 1e8 for cost in GAMES["rotation"].costs]
        assert_found(solve_costs(costs, [5, 5]), (1, 2), 1e-4)

    @pytest.mark.parametrize("start", [[3e-9, -2e-11], [1e-5, 1e-6], [0, 0]])
    @pytest.mark.parametrize("answer", [0, 2])
    def test_a_start_of_nearly_zero(self, start, answer):
        costs = each_player(lambda i, x: math.cosh(x[i] - 0.5 * (x[1 - i] + answer)), 2)
        assert_found(solve_costs(costs, start), [answer] * 2)

    @pytest.mark.parametrize("units", [(1e-6, 1e6), (1e4, 1e4), (1e-5, 1e-5)])
    def test_variables_in_very_different_units(self, units):
        costs = [lambda x, cost=cost: cost(x / units) for cost in GAMES["uneven contest"].costs]
        result = solve_costs(costs, units, [(0.01 * unit, None) for unit in units])
        assert result.success
        np.testing.assert_allclose(result.x / units, (0.64, 0.16), atol=1e-5)

    @pytest.mark.parametrize("size", [1e4, 1e7, 1e9])
    def test_an_equilibrium_very_far_from_the_start(self, size):
        costs = each_player(lambda i, x: x[i] * (x.sum() - 3 * size), 2)
        assert_found(solve_costs(costs, [0, 1], [(0, None)] * 2), [size] * 2, 1e-7 * size)

    def test_a_maximum_whose_curvature_is_lost_in_rounding_at_first(self):
        costs = [lambda x: ((x[0] / 1e7) ** 2 - 1) ** 2, lambda x: (x[1] - x[0]) ** 2]
        result = solve_costs(costs, [0, 0])
        assert_found(result, np.sign(result.x[0]) * np.full(2, 1e7), 10)

    def test_rhobeg_gives_the_scale_of_a_distant_start(self):
        costs = each_player(lambda i, x: math.exp(x[i] - 1e5) - x[i] * (2 + i), 2)
        result = solve_costs(costs, [1e5, 1e5], rhobeg=0.1)
        assert_found(result, 1e5 + np.log([2, 3]))

    def test_a_loose_rhoend_saves_evaluations(self):
        loose, tight = solve(COURNOT, [10] * 5, rhoend=1e-2), solve(COURNOT, [10] * 5)
        assert_found(loose, COURNOT.answer, 0.1)
        assert loose.nfev < tight.nfev

    def test_fixed_variables(self):
        known = GAMES["on bounds"]
        assert_found(solve_costs(known.costs, [1, 1, 1], [(2, 2), (0, 9), (1, 1)]), (2, 3.5, 1))
        assert_found(solve_costs(known.costs, [1, 1, 1], [(2, 2)] * 3), (2, 2, 2))

    def test_one_player(self):
        rosenbrock = [lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2]
        assert_found(solve_costs(rosenbrock, [-1.2, 1], blocks=[[0, 1]]), (1, 1))

    def test_thirty_players(self):
        unit_costs = np.linspace(1, 2, 30)
        costs = each_player(lambda i, x: x[i] * (unit_costs[i] - 100 + x.sum()), 30)
        price = (100 + unit_costs.sum()) / 31
        assert_found(solve_costs(costs, [1] * 30, [(0, None)] * 30), price - unit_costs)


class TestFailedPoints:
    def test_a_cost_without_a_value_at_the_start(self):
        with np.errstate(all="ignore"):
            assert_found(solve_costs(COURNOT.costs, [0] * 5, [(0, 150)] * 5), COURNOT.answer)

    def test_a_region_without_values(self):
        def cost(player, x):
            return x[player] * (1 + x[1 - player]) - math.log(x[player]) if min(x) > 0 else math.nan

        assert_found(solve_costs(each_player(cost, 2), [30, 8]), [(5**0.5 - 1) / 2] * 2)

    @pytest.mark.parametrize("seed", range(3))
    def test_one_point_in_ten_fails(self, seed):
        chance = np.random.default_rng(seed)
        costs = [lambda x: math.nan if chance.random() < 0.1 else COURNOT.costs[0](x)]
        result = solve_costs(costs + COURNOT.costs[1:], [10] * 5, COURNOT.bounds)
        assert_found(result, COURNOT.answer)

    def test_no_value_anywhere(self):
        result = solve_costs([lambda x: math.nan, lambda x: x[1] ** 2], [1, 2])
        assert result.status == Status.NO_FINITE_VALUE
        assert result.x.tolist() == [1, 2]


@pytest.mark.parametrize("maxfev", [1, 21, 40])
def test_maxfev_is_never_passed(maxfev):
    result = solve(COURNOT, [10] * 5, maxfev=maxfev)
    assert (result.success, result.status) == (False, Status.MAXFEV)
    assert result.nfev <= maxfev
    assert all(math.isnan(regret) for regret in result.regrets.values())


@pytest.mark.parametrize("options", [{"maxfev": 0}, {"rhobeg": -1}, {"rhobeg": 1, "rhoend": 2}])
def test_bad_options(options):
    with pytest.raises(SetupError, match=next(iter(options))):
        Nash(COURNOT.define([10] * 5), **options)


def test_an_answer_of_the_wrong_shape():
    solver = Nash(COURNOT.define([10] * 5))
    with pytest.raises(SetupError, match="a row per player"):
        solver.tell(np.zeros(len(solver.ask())))
