"""Counts cost evaluations: fedopt beside best response and finite-difference Newton.

    python scripts/bench_games.py

Every method stops by itself at steps of 1e-6, and has failed if it is not then at the known
answer. The peers see exact costs and certify nothing. fedopt runs under each player's own noise.

There are two counts. "Points" are the distinct points asked for, which is what each player
evaluates when all answer every batch, as in fedopt. "Own" is the mean over players if each
evaluates only the points that the method needs from it.
"""

import sys
from pathlib import Path

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, minimize, minimize_scalar

from fedopt.games.nash import Nash
from fedopt.solver.parts.region import Region
from fedopt.solver.parts.variational import project, solve

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from games.known_games import GAMES, play

COLUMNS = ("fedopt", "Best response, points", "own", "Newton, points", "own")
STEP = 1e-6
ITERATIONS = 200


class CountedCosts:
    def __init__(self, costs):
        self.costs = costs
        self.seen = [{} for _ in costs]

    def __call__(self, player, x):
        seen = self.seen[player]
        if x.tobytes() not in seen:
            seen[x.tobytes()] = self.costs[player](x)
        return seen[x.tobytes()]

    @property
    def points(self):
        return len(set().union(*self.seen))

    @property
    def own(self):
        return np.mean([len(seen) for seen in self.seen])


def region_of(game):
    rows = (game.constraint_matrix, game.constraint_lower, game.constraint_upper)
    return Region(game.lower, game.upper, *rows)


def best_response(game, cost):
    """Gauss-Seidel best response, by Brent's method or SLSQP."""
    x = game.x0.copy()
    for _ in range(ITERATIONS):
        last = x.copy()
        for player, block in enumerate(game.blocks):
            x[block] = respond(game, cost, player, x)
        if np.abs(x - last).max() <= STEP:
            break
    return x


def respond(game, cost, player, x):
    block = game.blocks[player]
    choices = region_of(game).section(block, x)

    def own_cost(choice):
        point = x.copy()
        point[block] = choice
        return cost(player, point)

    if len(block) == 1 and not game.constrained:
        bounds = (choices.lower[0], choices.upper[0])
        return minimize_scalar(own_cost, bounds=bounds, options={"xatol": STEP}).x
    shared = LinearConstraint(choices.matrix, choices.row_lower, choices.row_upper)
    return minimize(
        own_cost,
        x[block],
        method="SLSQP",
        bounds=Bounds(choices.lower, choices.upper),
        constraints=[shared] if game.constrained else [],
        options={"ftol": 1e-14},
    ).x


def stacked_gradients(game, cost, x):
    """Central differences of each player's cost in its own variables."""
    slopes = np.zeros(len(x))
    for player, block in enumerate(game.blocks):
        for index in block:
            step = np.zeros(len(x))
            step[index] = 1e-5 * max(1.0, abs(x[index]))
            slopes[index] = (cost(player, x + step) - cost(player, x - step)) / (2 * step[index])
    return slopes


def newton(game, cost):
    """Newton's method with a line search on the natural residual.

    Each step solves the linearised conditions exactly, bounds and constraints included.
    """
    region, x, ones = region_of(game), game.x0.copy(), np.ones(len(game.x0))
    slopes = stacked_gradients(game, cost, x)

    def residual(point, slopes, weights):
        return np.linalg.norm(project(-slopes / weights, region.steps_from(point, ones), weights))

    def newton_step(point, slopes, jacobian):
        return solve(jacobian, slopes, region.steps_from(point, ones).within(1e3)).step

    for _ in range(ITERATIONS):
        widths = 1e-4 * np.maximum(1.0, np.abs(x))
        moved = [stacked_gradients(game, cost, x + step) for step in np.diag(widths)]
        jacobian = (np.array(moved) - slopes).T / widths
        step, weights = newton_step(x, slopes, jacobian), np.abs(jacobian).max(axis=1)
        before, start = residual(x, slopes, weights), x
        for halvings in range(20):
            x = region.move(start, step / 2**halvings)
            slopes = stacked_gradients(game, cost, x)
            if residual(x, slopes, weights) < before:
                break
        if np.abs(newton_step(x, slopes, jacobian)).max() <= STEP:  # Spares a last Jacobian.
            break
    return x


def counts(known, start):
    """One run's row of COLUMNS; infinite where the method failed."""
    game = known.define(start)
    result = play(Nash(game), known.costs, rescale=not game.constrained)
    row = [result.nfev if result.success and is_solved(known, result.x) else np.inf]
    for method in (best_response, newton):
        cost = CountedCosts(known.costs)
        solved = is_solved(known, method(game, cost))
        row += [cost.points, cost.own] if solved else [np.inf, np.inf]
    return row


def is_solved(known, x):
    return np.abs(x - known.answer).max() <= known.tolerance


def geometric_mean(values):
    return np.exp(np.log(values).mean())


def summary(column):
    solved = column[np.isfinite(column)]
    if not len(solved):
        return "fails"
    note = "" if len(solved) == len(column) else f" ({len(solved)} of {len(column)} runs)"
    return f"{geometric_mean(solved):.0f}{note}"


def main():
    table = {
        name: np.array([counts(known, start) for start in known.starts])
        for name, known in GAMES.items()
    }
    runs = np.concatenate(list(table.values()))
    print(f"| Game | {' | '.join(COLUMNS)} |\n|---|{'--:|' * len(COLUMNS)}")
    for name, rows in table.items():
        print(f"| {name} | {' | '.join(summary(column) for column in rows.T)} |")
    ratios = []
    for column in runs.T:
        both = np.isfinite(column) & np.isfinite(runs[:, 0])
        ratios.append(f"{geometric_mean(runs[both, 0] / column[both]):.2f}")
    print(f"| fedopt's share, over runs that both solve | {' | '.join(ratios)} |")


if __name__ == "__main__":
    main()
