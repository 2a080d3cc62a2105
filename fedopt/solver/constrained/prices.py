"""The price of each constraint at the answer."""

import numpy as np

from fedopt.solver.constrained.fit import Fit
from fedopt.solver.parts.binding import binding
from fedopt.solver.parts.driver import Rounds
from fedopt.solver.parts.merit import LocalProblem
from fedopt.support.arrays import Floats


def measure_prices(fit: Fit, problem: LocalProblem, x: Floats, width: float) -> Rounds[Floats]:
    """For the linear rows and then the modelled, in the readout's unit. `problem` is around x.

    The search keeps to the linear equalities, so each one's price takes a point off it.
    """
    space, matrix = fit.space, fit.space.region.matrix
    limits = space.limits(x, fit.frame.axes)
    held = binding(problem, limits, 0.01 * width)
    exact = np.zeros(len(space.varying))
    exact[space.varying] = held.exact
    bounds, linear = np.split(exact, [len(x)])
    is_unmeasured = np.zeros(len(exact), dtype=bool)  # No point may leave such a row either way.
    is_unmeasured[space.varying] = ~limits.matrix.any(axis=1)
    if space.is_equality.any():
        share = max(width / fit.span(), 1e-4)
        sizes = min(100 * share * share, share) * fit.sizes()  # Longer where the problem is rough.
        points = space.points_off_the_plane(x, sizes)
        table = (yield from fit.measure(np.vstack((x, points))))[: 1 + len(problem.values)]
        rises = np.append(1.0, held.modelled).dot(table[:, 1:] - table[:, :1])
        rises += (points - x).dot(bounds + linear.dot(matrix))
        scales = np.linalg.norm(matrix[space.is_equality] * sizes, axis=1)
        changes = (points - x).dot(matrix[space.is_equality].T) / scales
        linear[space.is_equality] = np.linalg.pinv(changes, rcond=1e-8).dot(-rises) / scales
    linear[is_unmeasured[len(x) :]] = np.nan
    return np.concatenate((linear, held.modelled))
