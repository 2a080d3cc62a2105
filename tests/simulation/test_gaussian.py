"""Record-level privacy through real parties, with noise from the OS."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
from federation import Federation

import fedopt
from fedopt import Additive, Gaussian, Mixed, Party
from fedopt.solver.interface import Status

LEAST_MEAN_LOG_LOSS = 0.588490  # From statsmodels' Logit.


def rand_hie():
    """Features signed by the label, and each row's site."""
    folder = Path(find_spec("statsmodels").origin).parent / "datasets" / "randhie"
    table = np.loadtxt(folder / "randhie.csv", delimiter=",", skiprows=1)
    sites = np.loadtxt(folder / "src" / "randhie.csv", delimiter=",", skiprows=1, usecols=1)
    raw = table[:, 1:]
    features = np.column_stack((np.ones(len(raw)), (raw - raw.mean(axis=0)) / raw.std(axis=0)))
    return features * np.where(table[:, 0] > 0, -1.0, 1.0)[:, None], sites


def log_losses(signed):
    return lambda x: np.logaddexp(0, signed @ x)


def test_rand_hie_comes_within_two_per_cent_in_the_median_of_nine():
    signed, sites = rand_hie()
    parties = [
        Party(f"site {site}", log_losses(signed[sites == site]), Gaussian(1, 1e-6, 1))
        for site in range(1, 7)
    ]
    within = []
    while max(within.count(True), within.count(False)) < 5:  # Five of nine settle the median.
        result = Federation(parties, np.zeros(10)).run()
        assert result.rounds <= 40
        assert all(0.9 < budget["spent"] <= 1 for budget in result.budgets.values())
        excess = log_losses(signed)(result.x).mean() - LEAST_MEAN_LOG_LOSS
        within.append(bool(excess <= 0.02 * (np.log(2) - LEAST_MEAN_LOG_LOSS)))
    assert within.count(True) == 5


def around(centre, records=4000):
    sample = np.random.default_rng(0).normal(size=(records, 2))
    sample += centre - sample.mean(axis=0)
    return lambda x: ((sample - x) ** 2).sum(axis=1) / 2


def test_different_budgets_people_and_exact_mechanisms_share_a_study():
    first, second, third, fourth = (around(c) for c in ([0, 4], [2, 4], [2, 2], [1, 5]))
    people = [f"person {row // 2}" for row in range(4000)]
    parties = [
        Party("records", first, Gaussian(5, 1e-6, 1, per_run=2)),
        Party("people", lambda x: (second(x), people), Gaussian(1, 1e-7, 2)),
        Party("additive", lambda x: third(x).sum(), Additive()),
        Party("mixed", lambda x: fourth(x).sum(), Mixed()),
    ]
    result = fedopt.simulate(parties, [0, 0], public=lambda x: 2000 * x @ x)
    assert result.x == pytest.approx([1, 3], abs=0.15)
    assert result.budgets["records"]["spent"] == pytest.approx(2, rel=1e-3)
    assert result.budgets["people"]["spent"] == pytest.approx(1, rel=1e-3)
    assert "not record-level privacy" in result.protection


def test_shared_noise_and_records_without_a_loss():
    losses, privacy = around([1, 2]), Gaussian(1, 1e-6, 1, trusted=2)
    parties = [
        Party("whole", losses, privacy),
        Party("gaps", lambda x: np.append(losses(x), [np.nan, np.inf if x[0] > 0 else 0]), privacy),
    ]
    result = fedopt.simulate(parties, [0, 0], bounds=[(None, None), (None, 1.5)])
    assert result.x == pytest.approx([1, 1.5], abs=0.1)


def test_too_small_a_budget_says_so():
    party = Party("few", around([1, 2], records=10), Gaussian(1e-3, 1e-6, 1))
    # Pure noise passes for a slope in about one run in 300.
    results = (fedopt.simulate([party], [0, 0]) for _ in range(3))
    assert any(result.status == Status.BUDGET_TOO_SMALL for result in results)
