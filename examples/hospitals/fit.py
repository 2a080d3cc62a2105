"""Fits one logistic model over four hospitals, each in a process of its own.

Usage: python fit.py FOLDER, where FOLDER has the four UCI files (see README.md).
"""

import sys
from pathlib import Path

import numpy as np

import fedopt

HOSPITALS = ["cleveland", "hungarian", "switzerland", "va"]
NAMES = "intercept age sex cp trestbps chol fbs restecg thalach exang oldpeak".split()  # noqa: SIM905


def hospital(name, folder):
    rows = np.genfromtxt(folder / f"processed.{name}.data", delimiter=",")  # "?" becomes NaN.
    rows = rows[~np.isnan(rows[:, :10]).any(axis=1)]
    features = np.column_stack([np.ones(len(rows)), rows[:, :10]])
    sign = np.where(rows[:, 13] > 0, 1, -1)

    def log_loss(x):
        return np.logaddexp(0, -sign * (features @ x)).sum()

    return fedopt.Party(name, log_loss, privacy=fedopt.Additive(epsilon=1.0))


if len(sys.argv) != 2 or not Path(sys.argv[1], "processed.va.data").is_file():
    sys.exit(__doc__)
parties = [hospital(name, Path(sys.argv[1])) for name in HOSPITALS]
result = fedopt.simulate(parties, np.zeros(len(NAMES)), standard_errors=True)

print(result.message, f"{result.nfev} points in {result.rounds} rounds.")
for name, estimate, error in zip(NAMES, result.x, result.standard_errors, strict=True):
    print(f"{name:>10} {estimate:12.8f} +/- {error:.8f}")
# Only a simulation can do this: in a real run, nobody has all four objectives.
print(f"Pooled log-loss: {sum(party.objective(result.x) for party in parties):.8f}")
print(result.protection)
