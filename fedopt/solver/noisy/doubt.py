"""Finds a direction in which the fitted curvature is only a guess.

Too high a curvature keeps the points so close that no slope shows, which looks like a minimum.
"""

import numpy as np

from fedopt.solver.noisy.design import whitener
from fedopt.solver.noisy.fit import Evidence
from fedopt.support.arrays import Floats


def least_certain(evidence: Evidence, hessian: Floats, movable: Floats) -> tuple[Floats, float]:
    """A step, and the χ² by which the slopes reject that the loss has no curvature along it."""
    frame = whitener(movable @ hessian @ movable.T) @ movable
    # In this frame the model's Hessian is the identity, so each gradient should equal its offset.
    pulled = hessian @ frame.T
    offsets, gradients = evidence.offsets @ pulled, evidence.gradients @ frame.T
    weights = np.einsum("ia,kij,ja->k", pulled, evidence.weights, pulled)
    offsets -= np.average(offsets, axis=0, weights=weights)
    spread = (offsets.T * weights) @ offsets
    agreement = (offsets.T * weights) @ gradients
    least_tried = np.linalg.eigh(spread)[1].T
    least_bent = np.linalg.eigh(agreement + agreement.T - spread)[1].T
    steps = np.concatenate((least_tried, least_bent)) @ frame
    misfits = [evidence.misfit(hessian - np.outer(pull, pull))[0] for pull in steps @ hessian]
    return steps[np.argmin(misfits)], 2 * (min(misfits) - evidence.misfit(hessian)[0])
