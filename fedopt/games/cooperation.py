"""What a party applies to its own cost when the parties cooperate. The sum stays masked."""

import math
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from fedopt.errors import SetupError
from fedopt.games.scatter import scatter
from fedopt.support.arrays import Floats

BARGAINING_STAGES = 10  # Stage 0 is the logarithm itself.
_CANDIDATES_PER_STAGE = 30
_MOST_STAGES = 10_000


def bargaining_cost(cost: float, disagreement: float, stage: int = 0) -> float:
    """A party's term of the Nash bargaining objective; NaN where the party would not gain.

    Later stages lead a search into the region where all gain. Their terms are convex in the
    cost and finite everywhere, and each is nearer to the logarithm than the one before.
    """
    gain = disagreement - cost
    if stage == 0 or not math.isfinite(gain):
        return -math.log(gain) if 0.0 < gain < math.inf else math.nan
    gain /= (abs(disagreement) or 1.0) * 10.0**-stage
    # With u = gain + √(gain² + 1), this is 1/u - log u: a logarithm far inside, a ramp outside.
    log_u = math.asinh(gain)
    return math.exp(min(-log_u, 700.0)) - log_u


def sweep_weights(weights: int | ArrayLike, parties: int) -> Floats:
    """One row of positive weights per stage. A whole number asks for that many, well spread."""
    if isinstance(weights, Integral) and not isinstance(weights, bool):
        return _spread(int(weights), parties)
    wanted = f"a number of stages, or one row per stage with {parties} weights, one per party"
    try:
        rows = np.array(weights, dtype=float, ndmin=2)
    except (TypeError, ValueError, OverflowError):
        raise SetupError(f"weights must be {wanted}.") from None
    if np.ndim(weights) == 0 or rows.ndim != 2 or rows.shape[1] != parties or not len(rows):
        raise SetupError(f"weights has shape {np.shape(weights)}. Give {wanted}.")
    if not np.all(np.isfinite(rows) & (rows > 0.0)):
        raise SetupError(
            "every weight must be finite and above zero: a zero weight takes a party out of the "
            "sum, which helps to unmask the others. Use a small positive weight."
        )
    return rows


def _spread(stages: int, parties: int) -> Floats:
    if stages < 1:
        raise SetupError(f"weights = {stages} asks for no stage. Ask for one or more.")
    if stages > _MOST_STAGES:
        raise SetupError(f"weights = {stages} asks for too many stages: at most {_MOST_STAGES}.")
    if parties == 1 or stages == 1:
        return np.full((stages, parties), 1.0 / parties)
    if parties == 2:
        share = (np.arange(stages) + 0.5) / stages
        return np.column_stack([share, 1.0 - share])
    centres = _cluster_centres(_fill_simplex(_CANDIDATES_PER_STAGE * stages, parties), stages)
    # Parties derive the rows too, so keep the platform's last bits out of them.
    rows = np.round(_chain(centres), 9)
    rows[:, -1] = 1.0 - rows[:, :-1].sum(axis=1)
    return rows


def _fill_simplex(count: int, parties: int) -> Floats:
    """Evenly scattered rows that sum to one: the gaps between scattered cuts of [0, 1]."""
    cuts = np.sort(scatter(count, parties - 1), axis=1)
    return np.diff(cuts, axis=1, prepend=0.0, append=1.0)


def _cluster_centres(points: Floats, count: int) -> Floats:
    """Lloyd's iteration. Centres keep clear of each other and of the simplex's faces."""
    centres = points[:count].copy()
    for _ in range(15):
        nearest = np.array([np.argmin(((centres - point) ** 2).sum(axis=1)) for point in points])
        for cluster in np.unique(nearest):
            centres[cluster] = points[nearest == cluster].mean(axis=0)
    return centres


def _chain(rows: Floats) -> Floats:
    """The rows in nearest-neighbour order, so that each stage starts near its answer."""
    left = list(rows)
    chain = [left.pop(int(np.argmin(rows[:, 0])))]
    while left:
        chain.append(left.pop(int(np.argmin(((np.array(left) - chain[-1]) ** 2).sum(axis=1)))))
    return np.array(chain)
