"""Sweeps and bargains in one process, against closed forms."""

import math

import numpy as np
import pytest
from scipy.spatial.distance import pdist

from fedopt.errors import SetupError
from fedopt.games.bargain import Bargain
from fedopt.games.cooperation import BARGAINING_STAGES, bargaining_cost, sweep_weights
from fedopt.games.sweep import Sweep
from fedopt.solver.ask_tell import DFOp
from fedopt.solver.interface import Status

IDEALS = np.array([[0.0, 0.0], [4.0, 1.0], [1.0, 3.0]])
# Three parties split 100. Each gets its disagreement share and a third of the rest.
SPLIT = [lambda x: -x[0], lambda x: -x[1], lambda x: x[0] + x[1] - 100]


def drive(solver, total, rounds=math.inf):
    noise = np.random.default_rng(0)
    while not solver.done and rounds > 0:
        values = np.array([total(x, solver.stage) for x in solver.ask()])
        solver.tell((values - np.fmin.reduce(values)) * noise.uniform(0.5, 1.5))
        rounds -= 1
    return solver.result()


def sweep(weights, rounds=math.inf, **options):
    solver = Sweep([9, 9], weights, lambda x: DFOp(x, **options))
    return drive(solver, lambda x, stage: weights[stage] @ ((x - IDEALS) ** 2).sum(axis=1), rounds)


def bargain(costs, disagreements, start, bounds=None):
    def total(x, stage):
        pairs = zip(costs, disagreements, strict=True)
        return sum(bargaining_cost(cost(x), fallback, stage) for cost, fallback in pairs)

    return drive(Bargain(start, lambda x: DFOp(x, bounds=bounds)), total)


@pytest.mark.parametrize(("stages", "parties"), [(1, 3), (7, 2), (2, 3), (15, 3), (40, 6)])
def test_spread_weights_are_positive_apart_and_in_order(stages, parties):
    rows = sweep_weights(stages, parties)
    assert rows.shape == (stages, parties)
    assert rows.min() > 0.01
    np.testing.assert_allclose(rows.sum(axis=1), 1)
    if stages > 2:
        assert pdist(rows).min() > 0.1
        assert np.linalg.norm(np.diff(rows, axis=0), axis=1).mean() < 0.6 * pdist(rows).mean()


@pytest.mark.parametrize(
    ("weights", "words"),
    [
        ([[1, 0]], "unmask"),
        ([[1, -1]], "above zero"),
        ([[1, np.inf]], "finite"),
        ([[1, 2, 3]], "2 weights"),
        ([[1, 2], [3]], "2 weights"),
        ([], "2 weights"),
        (2.5, "number of stages"),
        (True, "number of stages"),
        ("many", "number of stages"),
        (0, "no stage"),
    ],
)
def test_bad_weights(weights, words):
    with pytest.raises(SetupError, match=words):
        sweep_weights(weights, 2)


def test_the_front_is_the_weighted_means_of_the_ideals():
    weights = sweep_weights(6, 3)
    result = sweep(weights)
    assert result.success
    assert result.converged.all()
    np.testing.assert_allclose(result.front, weights @ IDEALS, atol=1e-6)
    assert np.array_equal(result.x, result.front[-1])


def test_a_stage_starts_at_the_answer_with_the_most_similar_weights():
    weights, starts = np.array([[8.0, 1, 1], [1, 8, 1], [7, 1, 2]]), []
    solver = Sweep([9, 9], weights, lambda x: starts.append(x) or DFOp(x))
    result = drive(solver, lambda x, stage: weights[stage] @ ((x - IDEALS) ** 2).sum(axis=1))
    assert np.array_equal(starts, [[9, 9], result.front[0], result.front[0]])


def test_an_unfinished_sweep_is_no_success():
    stopped = sweep(sweep_weights(3, 3), rounds=2)
    assert stopped.status == Status.RUNNING
    assert np.isnan(stopped.front[1:]).all()
    spent = sweep(sweep_weights(3, 3), maxfev=6)
    assert (spent.success, spent.status) == (False, Status.MAXFEV)
    assert spent.message.startswith("Stage 1 of 3 failed")


def test_the_bargaining_cost():
    assert bargaining_cost(1.0, 1.0 + math.e) == pytest.approx(-1)
    for cost in (5.0, 6.0, math.nan, math.inf, -math.inf):
        assert math.isnan(bargaining_cost(cost, 5.0))


def test_softened_costs_rise_with_the_cost_and_approach_the_logarithm():
    last = BARGAINING_STAGES - 1
    for stage in (1, last):
        values = [bargaining_cost(cost, 5.0, stage) for cost in (-1e9, 1, 4, 5, 6, 1e9)]
        assert np.all(np.diff(values) > 0)
    rise = bargaining_cost(4.0, 5.0, last) - bargaining_cost(1.0, 5.0, last)
    assert rise == pytest.approx(math.log(4))


@pytest.mark.parametrize("start", [[15, 25], [10.000001, 20], [10, 20], [0, 0], [-1e3, 1e4]])
def test_a_split_from_inside_the_edge_and_outside(start):
    result = bargain(SPLIT, [-10, -20, -40], start)
    assert result.success
    np.testing.assert_allclose(result.x, [20, 30], atol=1e-5)


def test_a_bargain_with_very_little_to_gain():
    np.testing.assert_allclose(bargain(SPLIT, [-10, -20, -69.97], [0, 0]).x, [10.01, 20.01])


def test_an_exchange_from_the_endowment():
    costs = [
        lambda x: -(x[0] ** 0.6) * x[1] ** 0.4,
        lambda x: -((1 - x[0]) ** 0.4) * (1 - x[1]) ** 0.6,
    ]
    result = bargain(costs, [-0.5, -0.5], [0.5, 0.5], [(0, 1)] * 2)
    np.testing.assert_allclose(result.x, [0.6, 0.4], atol=1e-5)


def test_no_agreement():
    result = bargain(SPLIT, [-10, -20, -71], [0, 0])
    assert (result.success, result.status) == (False, Status.NO_FINITE_VALUE)
    assert "disagreement" in result.message
