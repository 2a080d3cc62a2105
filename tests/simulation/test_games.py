"""Games, sweeps and bargains with real parties and noise."""

import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from federation import Federation
from games.known_games import GAMES
from scipy.optimize import LinearConstraint

import fedopt

EXAMPLE = Path(__file__).parents[2] / "examples" / "best_response.py"


def parties_of(known, privacy):
    pairs = zip(known.names, known.costs, strict=True)
    return [fedopt.Party(name, cost, privacy) for name, cost in pairs]


def in_memory(*arguments):
    return Federation(*arguments, entry=fedopt.equilibrium).run()


def equilibrium(known, start, privacy, run=fedopt.equilibrium, **options):
    parties = parties_of(known, privacy)
    return run(parties, start, known.named_blocks, known.bounds, known.constraints, **options)


# test_nash.py runs every start of every game, without parties.
@pytest.mark.parametrize(
    ("name", "start"), [*((name, 3) for name in GAMES), ("cournot", 0), ("rotation", 0)]
)
def test_known_games(name, start):
    known = GAMES[name]
    noise = fedopt.Mixed if start and known.constraints is None else fedopt.Additive
    run = fedopt.equilibrium if name == "river basin" else in_memory
    result = equilibrium(known, known.starts[start], noise(epsilon=1.0), run)
    assert result.success, result.message
    np.testing.assert_allclose(result.x, known.answer, rtol=0, atol=known.tolerance)
    assert max(result.regrets[name] for name in known.names) <= 1e-4
    assert np.isnan(result.fun)
    if name == "cournot":
        assert result.nfev <= 150
    if name == "river basin":
        np.testing.assert_allclose(result.prices, [0.57436, 0], atol=1e-5)


def test_no_pure_equilibrium():
    parties = [
        fedopt.Party("hunter", lambda x: (x[0] - x[1]) ** 2, fedopt.Mixed(epsilon=1.0)),
        fedopt.Party("prey", lambda x: -((x[0] - x[1]) ** 2), fedopt.Mixed(epsilon=1.0)),
    ]
    result = fedopt.equilibrium(parties, [0.5, 0.5], {"hunter": [0], "prey": [1]}, [(0, 1)] * 2)
    assert (result.success, result.status) == (False, fedopt.Status.NO_EQUILIBRIUM)
    assert "No pure equilibrium" in result.message
    assert max(result.regrets.values()) > 0.1


def test_shared_constraints_refuse_multiplicative_noise():
    with pytest.raises(fedopt.FedoptError, match="scale"):
        equilibrium(GAMES["river basin"], [0, 0, 0], fedopt.Mixed())


@pytest.mark.parametrize(
    ("blocks", "constraints"),
    [
        ({"a": [0, 1], "b": [1]}, None),
        ({"a": [0], "c": [1]}, None),
        ({"a": [0], "b": [1]}, LinearConstraint([1, 1], lb=3)),
    ],
)
def test_a_bad_game_evaluates_nothing(blocks, constraints, tmp_path):
    parties = [fedopt.Party(name, lambda x: (tmp_path / "asked").touch() or 0.0) for name in "ab"]
    with pytest.raises(fedopt.SetupError):
        fedopt.equilibrium(parties, [0, 0], blocks, [(0, 1)] * 2, constraints)
    assert not (tmp_path / "asked").exists()


def test_the_example_method_solves_another_game():
    method = runpy.run_path(str(EXAMPLE))["DampedBestResponse"]
    known = GAMES["on bounds"]
    result = equilibrium(known, known.starts[0], fedopt.Mixed(epsilon=1.0), method=method)
    assert result.success
    np.testing.assert_allclose(result.x, known.answer, atol=1e-5)


def test_the_example_runs_and_is_short():
    done = subprocess.run([sys.executable, EXAMPLE], capture_output=True, text=True, check=True)
    assert done.stdout.startswith("x = [1. 2.], success = True")
    assert len(EXAMPLE.read_text(encoding="utf-8").splitlines()) < 60


@pytest.mark.parametrize("noise", [fedopt.Additive, fedopt.Mixed])
def test_the_pareto_front_of_two_quadratics(noise):
    parties = [
        fedopt.Party("a", lambda x: x[0] ** 2 + 4 * x[1] ** 2, noise(epsilon=1.0)),
        fedopt.Party("b", lambda x: 3 * (x[0] - 1) ** 2 + (x[1] - 2) ** 2, noise(epsilon=1.0)),
    ]
    result = fedopt.pareto(parties, [5, 5], 5)
    a, b = result.weights.T
    assert result.success
    front = np.column_stack([3 * b / (a + 3 * b), 2 * b / (4 * a + b)])
    np.testing.assert_allclose(result.front, front, atol=1e-5)


@pytest.mark.parametrize("start", [[10.000001, 20.000001], [0, 0]], ids=["edge", "outside"])
def test_bargaining_splits_the_surplus_evenly_whatever_the_units(start):
    noise = fedopt.Mixed(epsilon=1.0)
    parties = [
        fedopt.Party("a", lambda x: -1e6 * x[0], noise, disagreement=-1e7),
        fedopt.Party("b", lambda x: -x[1], noise, disagreement=-20),
        fedopt.Party("c", lambda x: x[0] + x[1], noise, disagreement=60),
    ]
    result = fedopt.bargain(parties, start)
    assert result.success
    np.testing.assert_allclose(result.x, [20, 30], atol=1e-5)
