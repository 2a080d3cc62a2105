"""The Hessian's terms for variables that no party uses together. They are f's, and f is public."""

from typing import NamedTuple

import numpy as np

from fedopt.solver.full.pattern import Pattern
from fedopt.solver.parts.region import Region
from fedopt.solver.parts.stencil import Stencil, pairs_of
from fedopt.support.arrays import Floats, Indices
from fedopt.support.limits import MAX_POINTS_PER_ROUND


class CrossTerms(NamedTuple):
    """The round measures the `largest` again, which tells its scale at no cost to any party."""

    terms: Floats
    largest: Indices

    def added_to(self, hessian: Floats) -> Floats:
        own, seen = (matrix[tuple(self.largest.T)] for matrix in (self.terms, hessian))
        return np.where(self.terms != 0, self.terms * (own @ seen) / (own @ own), hessian)


def cross_terms(
    pattern: Pattern, centre: Floats, stencil: Stencil, box: Region
) -> CrossTerms | None:
    """In steps along the stencil's axes. None if f has no such terms."""
    public, apart = pattern.public, pairs_of(~pattern.together())
    if public is None or not len(apart):
        return None
    level = public(centre[None])[0]

    def rises(offsets: Floats) -> Floats:
        found = public(box.clip(centre + offsets)) - level
        return np.where(np.isfinite(found), found, 0.0)

    def fit(some: Stencil) -> tuple[Floats, Floats]:
        starts = range(0, some.size, MAX_POINTS_PER_ROUND)
        parts = (some.offsets(slice(start, start + MAX_POINTS_PER_ROUND)) for start in starts)
        return some.fit(np.concatenate([rises(part) for part in parts]))

    # One uneven step along all axes shows whether the n²/2 evaluations are needed.
    slopes, hessian = fit(stencil)
    step = pattern.uneven_step()
    miss = rises(step[None] @ stencil.axes)[0] - step @ (slopes + 0.5 * hessian @ step)
    if not abs(miss) > 1e-3 * np.abs(np.diag(hessian)).mean() + 1e-14 * len(step) * abs(level):
        return None
    terms = fit(stencil._replace(pairs=apart))[1]
    np.fill_diagonal(terms, 0.0)
    largest = apart[np.argsort(-np.abs(terms[tuple(apart.T)]))[:3]]
    return CrossTerms(terms, largest) if terms.any() else None
