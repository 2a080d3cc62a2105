"""A solution concept of your own: damped best response, for convex players of one variable.

Run it with `python examples/best_response.py`.
"""

import numpy as np

import fedopt


class DampedBestResponse:
    """Each round, every player moves part of the way to the lowest point of its own parabola."""

    def __init__(self, game: fedopt.Game, damping=0.3, width=1e-3, tolerance=1e-7, rounds=500):
        self.game, self.damping, self.tolerance, self.rounds_left = game, damping, tolerance, rounds
        self.widths = np.minimum(width, (game.upper - game.lower) / 2)
        self.x, self.gap = game.x0.copy(), np.inf

    @property
    def done(self):
        return self.gap <= self.tolerance or self.rounds_left == 0

    def ask(self):
        """A centre, then one point above it and one below it in each variable: all in the box."""
        centre = np.clip(self.x, self.game.lower + self.widths, self.game.upper - self.widths)
        points = np.vstack([centre, centre + np.diag(self.widths), centre - np.diag(self.widths)])
        return np.clip(points, self.game.lower, self.game.upper)

    def tell(self, values):
        """Row j is player j's costs. Its shift and scale are unknown, and cancel in the ratio."""
        centre, target = self.ask()[0], self.x.copy()
        for costs, (i,) in zip(values, self.game.blocks, strict=True):
            middle, above, below = costs[0], costs[1 + i], costs[1 + len(self.x) + i]
            slope, curvature = (above - below) / 2, above + below - 2 * middle
            target[i] = centre[i] - self.widths[i] * slope / curvature
        step = np.clip(target, self.game.lower, self.game.upper) - self.x
        self.x, self.gap = self.x + self.damping * step, np.abs(step).max()
        self.rounds_left -= 1

    def result(self):
        return {"x": self.x, "success": bool(self.gap <= self.tolerance)}


if __name__ == "__main__":
    # Undamped best response spirals away from this game's equilibrium, which is (1, 2).
    parties = [
        fedopt.Party("row", lambda x: (x[0] - 1) ** 2 / 2 + 2 * (x[0] - 1) * (x[1] - 2)),
        fedopt.Party("column", lambda x: (x[1] - 2) ** 2 / 2 - 2 * (x[0] - 1) * (x[1] - 2)),
    ]
    blocks = {"row": [0], "column": [1]}
    result = fedopt.equilibrium(parties, [0, 0], blocks, [(-10, 10)] * 2, method=DampedBestResponse)
    print(f"x = {result.x.round(5)}, success = {result.success}, {result.nfev} evaluations")
