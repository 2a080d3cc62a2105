"""The paper's noise, applied in this process: round k answers (1 + γ_k) F + C η_k."""

import numpy as np

# For round k: the Laplace scale of C η, and the half-width of γ.
SETTINGS = {
    "none": lambda k: (0, 0),
    "η 1/k": lambda k: (1 / k, 0),
    "η 10/k": lambda k: (10 / k, 0),
    "η 100/k": lambda k: (100 / k, 0),
    "γ 1/k": lambda k: (0, 1 / k),
    "C=1": lambda k: (100 / k, 1 / k),
    "η 100/k, γ k/1e4": lambda k: (100 / k, k / 1e4),
    "C=100": lambda k: (1e4 / k, 1 / k),
}


def transformation(setting, seed):
    """A function that puts fresh noise on the values of each call."""
    random, rounds = np.random.default_rng(seed), 0

    def transform(values):
        nonlocal rounds
        rounds += 1
        spread, width = SETTINGS[setting](rounds)
        return values * (1 + random.uniform(-width, width)) + random.laplace(0, spread)

    return transform
