"""An empirical audit: how well can real answers tell whether one worst-case record is there?

Any test with these rates obeys TPR ≤ e^ε·FPR + δ, so confidence limits on them bound ε from below.
"""

import math

import numpy as np
from scipy.stats import beta

from fedopt import Gaussian

TRIALS = 800
SHARES = (0.3, 0.7)
# The chance that either limit is wrong, and so the most often that an honest mechanism could fail.
DOUBT = 1e-6
OTHERS = np.random.default_rng(0).normal(size=(20, 4))
WORST = [1e12, 0, 0, 0]


class TenthOfTheNoise(Gaussian):
    def noise_for(self, rho):
        return super().noise_for(rho) / 10


def scores(privacy, table, trials):
    """The likelihood-ratio statistic over a whole budget, in standard deviations of its noise."""
    evaluations = [privacy.read(column) for column in table.T]
    direction = np.array([3, -1, -1, -1]) / math.sqrt(12)
    total = np.zeros(trials)
    for share in SHARES:
        rho = share * privacy.total_rho()
        answers = [privacy.release(evaluations, rho) for _ in range(trials)]
        total += share * (np.array(answers, dtype=float) / 2**128) @ direction
    return total / privacy.noise_for(privacy.total_rho())


def least_epsilon(privacy):
    # The tester knows all other records, and fixes the threshold before the trials.
    threshold = scores(privacy, OTHERS, 200).mean() + 2
    absent = scores(privacy, OTHERS, TRIALS)
    present = scores(privacy, np.vstack((OTHERS, WORST)), TRIALS)
    found, false = (present > threshold).sum(), (absent > threshold).sum()
    true_rate = beta.ppf(DOUBT / 2, found, TRIALS - found + 1)
    false_rate = beta.isf(DOUBT / 2, false + 1, TRIALS - false)
    return math.log((true_rate - privacy.delta) / false_rate)


def test_the_claim_holds_and_fails_with_a_tenth_of_the_noise():
    assert least_epsilon(Gaussian(1.0, 1e-6, 1.0)) < 1.0
    assert least_epsilon(TenthOfTheNoise(1.0, 1e-6, 1.0)) > 1.0
