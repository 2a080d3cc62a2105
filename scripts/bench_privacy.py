"""Loss against ε on the RAND Health Insurance Experiment, with its six sites as parties.

fedopt runs as real federations, and sees losses only. The peer is DP gradient descent, which gets
exact per-record gradients, the same budget at each site, and its best settings from a grid, tuned
on the data at no cost in privacy. Needs the dp and bench extras. The data come with statsmodels.
"""

import argparse
import itertools
import os
from importlib.util import find_spec
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

import fedopt

DELTA = 1e-6
EPSILONS = (0.1, 0.3, 1, 3, 10)
CLIPS = (0.1, 0.3, 1, 3, 10)
DESCENT_ROUNDS = 36


class Hie:
    """Logistic regression of "saw a doctor" on nine standardised features and an intercept."""

    def __init__(self):
        folder = Path(find_spec("statsmodels").origin).parent / "datasets" / "randhie"
        table = np.loadtxt(folder / "randhie.csv", delimiter=",", skiprows=1)
        source = folder / "src" / "randhie.csv"
        self.site, self.person = np.loadtxt(source, delimiter=",", skiprows=1, usecols=(1, 5)).T
        raw = table[:, 1:]
        features = np.column_stack((np.ones(len(raw)), (raw - raw.mean(axis=0)) / raw.std(axis=0)))
        self.signed = features * np.where(table[:, 0] > 0, -1.0, 1.0)[:, None]
        self.x0 = np.zeros(features.shape[1])
        self.least = minimize(self.loss, self.x0, jac=lambda x: self.gradients(x).mean(axis=0)).fun

    def loss(self, x):
        return np.logaddexp(0, self.signed @ x).mean()

    def gradients(self, x):
        return self.signed * expit(self.signed @ x)[:, None]

    def excess(self, x):
        """The loss above its least, in per cent of that at x0."""
        return 100 * (self.loss(x) - self.least) / (self.loss(self.x0) - self.least)

    def parties(self, privacy, unit):
        return [
            fedopt.Party(f"site {site:.0f}", self._objective(self.site == site, unit), privacy)
            for site in np.unique(self.site)
        ]

    def _objective(self, rows, unit):
        signed, people = self.signed[rows], self.person[rows]
        if unit == "person":
            return lambda x: (np.logaddexp(0, signed @ x), people)
        return lambda x: np.logaddexp(0, signed @ x)


def federated(data, privacy, unit, repeats):
    """Each run's excess loss, and the most rounds and points that a run took."""
    results = [fedopt.simulate(data.parties(privacy, unit), data.x0) for _ in range(repeats)]
    excesses = [data.excess(result.x) for result in results]
    return excesses, max(r.rounds for r in results), max(r.nfev for r in results)


def descend(data, rho, units, clip, rate, generator):
    """Full-batch DP gradient descent. Returns the mean of the last three quarters of its path."""
    deviation = clip * np.sqrt(len(np.unique(data.site)) * DESCENT_ROUNDS / (2 * rho))
    path = [data.x0]
    for _ in range(DESCENT_ROUNDS):
        gradients = data.gradients(path[-1])
        if units is not None:
            gradients = np.column_stack([np.bincount(units, column) for column in gradients.T])
        lengths = np.sqrt(np.einsum("ij,ij->i", gradients, gradients))
        total = (clip / np.maximum(lengths, clip)) @ gradients
        noisy = total + generator.normal(0, deviation, len(total))
        path.append(path[-1] - rate * noisy / len(data.signed))
    return np.mean(path[DESCENT_ROUNDS // 4 :], axis=0)


def tuned_descent(data, epsilon, unit, repeats):
    rho = fedopt.Gaussian(epsilon, DELTA, 1).total_rho()
    units, clips = None, (1, 2, 4, 8)
    if unit == "person":
        pairs = np.column_stack((data.site, data.person))
        units, clips = np.unique(pairs, axis=0, return_inverse=True)[1].ravel(), (2, 4, 8, 16, 32)
    generator = np.random.default_rng(0)  # This noise only measures accuracy. It protects nobody.

    def excesses(settings, count):
        return [data.excess(descend(data, rho, units, *settings, generator)) for _ in range(count)]

    best = min(itertools.product(clips, (1, 2, 4)), key=lambda pair: np.mean(excesses(pair, 4)))
    return excesses(best, repeats)


def plot(curves, file):
    import matplotlib

    matplotlib.use("Agg")
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(figsize=(6.4, 4.2), layout="constrained")
    for (method, unit), runs in curves.items():
        low, median, high = np.percentile(runs, (25, 50, 75), axis=1)
        colour = "#0072b2" if method == "fedopt" else "#d55e00"
        style = "o-" if unit == "record" else "s--"
        axes.loglog(EPSILONS, median, style, color=colour, label=f"{method}, per {unit}")
        axes.fill_between(EPSILONS, low, high, color=colour, alpha=0.12, linewidth=0)
    axes.set_xticks(EPSILONS, [f"{epsilon:g}" for epsilon in EPSILONS])
    axes.yaxis.set_major_formatter("{x:g}%")
    axes.set(xlabel="ε of each site (δ = 1e-6)", ylabel="excess loss, of the gap from x0")
    axes.set_title("RAND HIE, six sites: medians and quartiles")
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(file, dpi=110)


def show(label, excesses, rounds, points=None):
    cost = f"{rounds} rounds" + (f", {points} points" if points else "")
    print(f"{label:46} {np.median(excesses):7.3g}% (worst {max(excesses):.3g}%) {cost}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=9)
    parser.add_argument("--plot", type=Path, help="write the figure to this image file")
    arguments = parser.parse_args()
    data, curves = Hie(), {}
    for unit, epsilon in itertools.product(("record", "person"), EPSILONS):
        ours = federated(data, fedopt.Gaussian(epsilon, DELTA, 1), unit, arguments.repeats)
        show(f"fedopt, per {unit}, epsilon {epsilon}", *ours)
        theirs = tuned_descent(data, epsilon, unit, arguments.repeats)
        show(f"DP gradient descent, per {unit}, epsilon {epsilon}", theirs, DESCENT_ROUNDS)
        curves.setdefault(("fedopt", unit), []).append(ours[0])
        curves.setdefault(("DP gradient descent", unit), []).append(theirs)
    if arguments.plot:
        plot(curves, arguments.plot)
    variants = [fedopt.Gaussian(1, DELTA, clip) for clip in CLIPS if clip != 1]
    for privacy in (*variants, fedopt.Gaussian(1, DELTA, 1, trusted=6)):
        label = f"fedopt, epsilon 1, clip {privacy.clip:g}, trusted {privacy.trusted}"
        show(label, *federated(data, privacy, "record", arguments.repeats))


if __name__ == "__main__":
    main()
