"""The paper's Table 6 through the real actors: f = Σx⁴, h = Σx², from (10, …, 10)."""

from itertools import islice

import numpy as np
import pytest
from federation import Federation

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


def in_processes(parties, seed):
    return fedopt.simulate(parties, START, quartic, callback=stop_when_solved, seed=seed)


def in_memory(parties, seed):
    return Federation(parties, START, quartic, seed=seed).run(callback=stop_when_solved)


def is_solved_in_time(result):
    return result.status == fedopt.Status.CALLBACK and result.nfev <= PAPER_COUNT


@pytest.mark.parametrize("setting", SETTINGS)
def test_each_noise_setting_is_solved_within_the_papers_count(setting):
    party = fedopt.Party("h", lambda x: x @ x, SETTINGS[setting])
    solved = (seed for seed in range(9) if is_solved_in_time(in_memory([party], seed)))
    assert len([*islice(solved, 5)]) == 5  # Five of nine settle the median.


@pytest.mark.parametrize(("count", "run"), [(3, in_processes), (20, in_memory)])
def test_h_split_among_additive_and_mixed_parties(count, run):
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
    assert is_solved_in_time(run(parties, seed=1))
