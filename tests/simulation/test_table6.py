"""The paper's Table 6 through real parties: f = Σx⁴, h = Σx², from (10, …, 10)."""

import numpy as np
import pytest

import fedopt

START = [10] * 10
PAPER_COUNT = 1056
SETTINGS = {
    "Lap(1/k)": fedopt.Additive(scale=lambda k: 1 / k),
    "Lap(100/k)": fedopt.Additive(scale=lambda k: 100 / k),
    "Lap(10/k)": fedopt.Additive(scale=lambda k: 10 / k),
    "U(1/k)": fedopt.Mixed(scale=0, spread=lambda k: 1 / k),
    "Lap(100/k), U(1/k)": fedopt.Mixed(
        scale=lambda k: 100 / k, spread=lambda k: 1 / k, either_or=True
    ),
    "Lap(100/k), U(k/1e4)": fedopt.Mixed(
        scale=lambda k: 100 / k, spread=lambda k: k / 1e4, either_or=True
    ),
}


def quartic(x):
    return np.sum(x**4)


def stop_when_solved(x):
    if quartic(x) + x @ x <= 1e-12:
        raise StopIteration


def evaluations_to_solve(parties, seed):
    result = fedopt.simulate(parties, START, quartic, callback=stop_when_solved, seed=seed)
    return result.nfev if result.status == fedopt.Status.CALLBACK else np.inf


@pytest.mark.parametrize("setting", SETTINGS)
def test_each_noise_setting_is_solved_within_the_papers_count(setting):
    party = fedopt.Party("h", lambda x: x @ x, SETTINGS[setting])
    assert np.median([evaluations_to_solve([party], seed) for seed in range(9)]) <= PAPER_COUNT


@pytest.mark.parametrize("count", [3, 20])
def test_h_split_among_additive_and_mixed_parties(count):
    # Each share has its own minimiser, so any reweighting of the parties would move the answer.
    chance = np.random.default_rng(0)
    slopes = chance.integers(-3, 4, (count, 10))
    slopes[-1] -= slopes.sum(axis=0)
    slopes = slopes * 2.0**-10
    parties = [
        fedopt.Party(
            f"p{j}",
            lambda x, slope=slope: x @ x / count + slope @ x,
            fedopt.Mixed(epsilon=1.0) if j % 2 else fedopt.Additive(epsilon=1.0),
        )
        for j, slope in enumerate(slopes)
    ]
    assert evaluations_to_solve(parties, seed=1) <= PAPER_COUNT
