"""Asks for a stencil's points, over several rounds if one cannot hold them, and fits the model."""

from typing import NamedTuple

import numpy as np

from fedopt.solver.full.linking import LinkedRounds
from fedopt.solver.full.model import LINE, Errors, Model, NoiseWatch, line_errors
from fedopt.solver.full.pattern import Pattern
from fedopt.solver.full.public_terms import cross_terms
from fedopt.solver.parts.driver import Rounds
from fedopt.solver.parts.region import Region
from fedopt.solver.parts.stencil import Stencil
from fedopt.support.arrays import Floats
from fedopt.support.limits import MAX_POINTS_PER_ROUND

_FINER = 1e-4


class Carried(NamedTuple):
    """What a stencil may take over from the last, which spares the points that measure it."""

    hessian: Floats | None = None
    errors: Errors | None = None


class Measurer:
    def __init__(self, rounds: LinkedRounds, box: Region, pattern: Pattern) -> None:
        self._rounds, self._box, self._pattern = rounds, box, pattern
        self._watch, self._is_first = NoiseWatch(), True

    def measure(
        self, points: Floats, stencil: Stencil, carried: Carried
    ) -> Rounds[tuple[Model | None, Floats]]:
        """The model around the first point, and each point's rise above that one.

        There is no model if a point of the stencil fails.
        """
        centre, way = points[0], self._pattern.uneven_step()
        places = LINE if carried.errors is None else LINE[:0]
        if self._is_first:  # Nothing says yet that the stencil is not far too wide.
            places = np.concatenate((LINE, _FINER * LINE))
        line = self._box.clip(centre + np.outer(places, way @ stencil.axes))
        public = None
        if carried.hessian is not None:
            stencil = stencil._replace(pairs=stencil.pairs[:0])
        elif public := cross_terms(self._pattern, centre, stencil, self._box):
            stencil = stencil._replace(pairs=np.vstack([stencil.pairs, public.largest]))
        values = yield from self._in_parts(np.vstack([points, line]), stencil)
        beside, on_line, rises = np.split(values, [len(points), len(points) + len(line)])
        if np.isnan(values[len(points) :]).any():
            return None, beside
        slopes, hessian = stencil.fit(rises)
        if carried.hessian is not None:
            hessian = _with_diagonal(stencil.axes @ carried.hessian @ stencil.axes.T, hessian)
        elif public:
            hessian = public.added_to(hessian)
        slope, bend = float(way @ slopes), float(way @ hessian @ way)
        coarse, fine = np.split(on_line, [len(LINE)])
        errors = carried.errors or line_errors(coarse, slope, bend, np.abs(rises).max())
        if fine.any():
            self._watch.usual = line_errors(fine, 0.0, 0.0, np.abs(rises).max()).noise
        errors, self._is_first = self._watch.believed(errors, self._rounds.fall), False
        return Model(centre, stencil, slopes, hessian, errors), beside

    def _in_parts(self, head: Floats, stencil: Stencil) -> Rounds[Floats]:
        """The rises of `head`, and then of the stencil around its first point."""
        room, parts = MAX_POINTS_PER_ROUND - len(head) - LinkedRounds.LINKS, []
        for start in range(0, stencil.size, room):
            points = self._box.clip(head[0] + stencil.offsets(slice(start, start + room)))
            rises = yield from self._rounds.ask(np.vstack([head, points]))
            parts.append(rises[len(head) if start else 0 :])
        return np.concatenate(parts)


def _with_diagonal(old: Floats, new: Floats) -> Floats:
    """Keeps the old matrix's correlations, and so its definiteness."""
    growths = np.sqrt(np.abs(np.diag(new) / np.diag(old)))
    mixed: Floats = old * np.outer(growths, growths)
    np.fill_diagonal(mixed, np.diag(new))
    return mixed
