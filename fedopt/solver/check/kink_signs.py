"""A few points that tell a kink from a bowl, and from noise."""

import math

import numpy as np

from fedopt.solver.check.aim import Aim
from fedopt.solver.check.roughness import measure_roughness
from fedopt.solver.parts.driver import Rounds
from fedopt.solver.parts.pool import Pool
from fedopt.support.arrays import Floats

# In the variables' sizes: the steps of a search that may be held by a kink, and the farthest probe.
CRAWLING, _PROBE = 1e-2, 4e-3


def kink_probes(x: Floats, aim: Aim, seed: int, span: float = _PROBE) -> Floats:
    """Points on both sides of x, at three distances. Variables near a bound stay."""
    step = span * aim.sizes * np.random.default_rng(seed).uniform(-1, 1, len(x))
    step *= (aim.region.lower < x - abs(step)) & (x + abs(step) < aim.region.upper)
    return (
        x + np.outer([1, -1, 1 / 4, -1 / 4, 1 / 16, -1 / 16], step) if step.any() else x[None][:0]
    )


def show_a_kink(rises: Floats, floor: float = 0.0) -> bool:
    """Whether the rises at `kink_probes` bend in proportion to the distance."""
    bends = rises.reshape(-1, 2).sum(axis=1)
    is_in_proportion = np.abs(bends[:-1] - 4 * bends[1:]) < 1.5 * bends[1:]
    return bool(len(bends) and bends[-1] > floor and is_in_proportion.all())


def noise_beside(pool: Pool, steps: Floats, aim: Aim) -> Rounds[float]:
    """The roughness a little way from the best point, on rays too short to cross the kink."""
    beside = aim.ends(pool.best, 30 * pool.turns.uniform(-1, 1, (1, len(steps))) @ steps)[0]
    if (yield from pool.rise(pool.best, beside)) == math.inf:
        return 0.0
    return (yield from measure_roughness(pool, beside, 0.3 * steps, aim))
