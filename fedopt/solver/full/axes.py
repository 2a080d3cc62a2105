"""Lays each stencil along the last Hessian's own axes, as wide as the values' noise calls for.

Every second difference is then about the same, far above the noise, whatever the variables' units
and however nearly they repeat each other.
"""

import numpy as np

from fedopt.solver.full.model import CLEAR, Model
from fedopt.solver.full.pattern import Pattern
from fedopt.solver.options import RESOLUTION
from fedopt.solver.parts.region import Region
from fedopt.solver.parts.stencil import Stencil
from fedopt.support.arrays import Floats

# In units of the noise: the most that a bend should be, a third-order term, and a slope.
MOST_BEND, MOST_CUBIC, MOST_SLOPE = 2e6, 100.0, 1e10
GROWTH = 100.0  # How much a stencil widens in one round, where it has felt nothing.
WIDEST = 0.05  # Of a variable's size.
REACH = 2.0  # No point lies farther from the centre than this many axes.


def wanted_shape(model: Model, sizes: Floats) -> Floats:
    """The matrix W for which the next axes should have a·W·a = 1."""
    noise, cubic = model.errors
    factor = (MOST_CUBIC * noise / cubic) ** (2 / 3) if cubic else 30.0
    least = CLEAR * noise * min(CLEAR * factor, 1.0)
    bend = np.clip(factor * model.axis_bends.mean(), least, MOST_BEND * noise) or 1.0
    growths = np.maximum(_room_for_slopes(model.felt_slopes, noise), GROWTH)
    growths = np.where(model.is_flat, growths, 0.1 * GROWTH)
    if factor < 0.3:  # It may be the flattest direction that is too wide.
        growths = np.full(len(growths), factor**0.5)
    shares = np.maximum(np.abs(model.bends) / bend, growths**-2)
    return model.in_variables(shares) + np.diag((WIDEST * sizes) ** -2)


def least_sizes(model: Model, before: Floats) -> Floats:
    """A variable along which the function is a straight line is larger than it seemed.

    It stays larger for as long as its bend needs that to show.
    """
    (noise, cubic), axes = model.errors, np.abs(model.stencil.axes.T)
    straight = (model.axis_bends < 30 * noise) & (np.abs(model.axis_slopes) > 100 * noise)
    growths = _room_for_slopes(model.axis_slopes, noise) * (straight & (cubic < MOST_CUBIC * noise))
    needed = np.sqrt(CLEAR * noise / (model.axis_bends + noise + 1e-300))
    wider, kept = ((axes * factors).max(axis=1) / WIDEST for factors in (growths, needed))
    sizes: Floats = np.maximum(wider, np.minimum(before, kept))
    return sizes


def _room_for_slopes(slopes: Floats, noise: float) -> Floats:
    room = MOST_SLOPE * noise / np.where(slopes, np.abs(slopes), np.inf)
    return np.minimum(room, GROWTH**2)


def lay(centre: Floats, shape: Floats, box: Region, pattern: Pattern) -> Stencil:
    """A stencil inside the box. A variable near a bound keeps its own axis, and steps inwards."""
    least = 1e3 * RESOLUTION * np.abs(centre)
    own = np.maximum(np.diag(shape) ** -0.5, least)
    above, below = box.upper - centre, centre - box.lower
    room = np.minimum(above, below) / REACH
    alone = (room < 10 * own) | (own == least)
    widths = np.where(room < own, np.minimum(own, np.maximum(above, below) / REACH), own)
    axes = np.diag((centre + np.where(above < below, -widths, widths)) - centre)
    for group in pattern.groups():
        turning = group[~alone[group]]
        block, units = np.ix_(turning, turning), own[turning]
        if np.count_nonzero(shape[block]) > len(turning):
            scaled = shape[block] * np.outer(units, units) + np.diag((units / room[turning]) ** 2)
            values, vectors = np.linalg.eigh(scaled)
            axes[block] = vectors.T / np.sqrt(np.maximum(values, 1e-15))[:, None] * units
    return Stencil(axes, np.where(room < own, 2.0, -1.0), pattern.pairs())
