"""Asks for a stencil's points, over several rounds if one cannot hold them, and fits the model."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple, Protocol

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


class Source(Protocol):
    """Rounds on one scale. Under constraints it has a row for the cost, and one for each."""

    @property
    def fall(self) -> float:
        """How far the lowest cost has fallen."""

    def ask(self, points: Floats) -> Rounds[Floats]:
        """Each point's rise above the first."""


class Carried(NamedTuple):
    """What a stencil may take over from the last, which spares the points that measure it."""

    hessians: Sequence[Floats] = ()
    errors: Errors | None = None


class Measurer:
    def __init__(self, source: Source, box: Region, pattern: Pattern) -> None:
        self._source, self._box, self._pattern = source, box, pattern
        self._watches: defaultdict[int, NoiseWatch] = defaultdict(NoiseWatch)

    def measure(
        self, points: Floats, stencil: Stencil, carried: Carried
    ) -> Rounds[tuple[Model | None, Floats]]:
        """The cost's model around the first point, and each point's rise above that one."""
        models, rises = yield from self.measure_rows(points, stencil, carried)
        return models[0] if models else None, rises[0]

    def measure_rows(
        self, points: Floats, stencil: Stencil, carried: Carried
    ) -> Rounds[tuple[list[Model], Floats]]:
        """The same for every row. There are no models if a point of the stencil fails."""
        centre, places = points[0], LINE if carried.errors is None else LINE[:0]
        if not self._watches:  # Nothing says yet that the stencil is not far too wide.
            places = np.concatenate((LINE, _FINER * LINE))
        line = self._box.clip(centre + np.outer(places, self._pattern.uneven_step() @ stencil.axes))
        public = None
        if carried.hessians:
            stencil = stencil._replace(pairs=stencil.pairs[:0])
        elif public := cross_terms(self._pattern, centre, stencil, self._box):
            stencil = stencil._replace(pairs=np.vstack([stencil.pairs, public.largest]))
        table = yield from self._in_parts(np.vstack([points, line]), stencil)
        beside, on_line, rises = np.split(table, [len(points), len(points) + len(line)], axis=1)
        models = []
        for row in range(0 if np.isnan(table[:, len(points) :]).any() else len(table)):
            slopes, hessian = stencil.fit(rises[row])
            if row < len(carried.hessians):
                hessian = _with_diagonal(
                    stencil.axes @ carried.hessians[row] @ stencil.axes.T, hessian
                )
            elif public and not row:
                hessian = public.added_to(hessian)
            errors = carried.errors or self._errors(row, on_line[row], slopes, hessian, rises[row])
            models.append(Model(centre, stencil, slopes, hessian, errors))
        return models, beside

    def _errors(
        self, row: int, on_line: Floats, slopes: Floats, hessian: Floats, rises: Floats
    ) -> Errors:
        way, largest, watch = self._pattern.uneven_step(), np.abs(rises).max(), self._watches[row]
        coarse, fine = np.split(on_line, [len(LINE)])
        if fine.any():
            watch.usual = line_errors(fine, 0.0, 0.0, largest).noise
        errors = line_errors(coarse, float(way @ slopes), float(way @ hessian @ way), largest)
        return watch.believed(errors, 0.0 if row else self._source.fall)

    def _in_parts(self, head: Floats, stencil: Stencil) -> Rounds[Floats]:
        """The rises of `head`, and then of the stencil around its first point."""
        room, parts = MAX_POINTS_PER_ROUND - len(head) - LinkedRounds.LINKS, []
        for start in range(0, stencil.size, room):
            points = self._box.clip(head[0] + stencil.offsets(slice(start, start + room)))
            rises = np.atleast_2d((yield from self._source.ask(np.vstack([head, points]))))
            parts.append(rises[:, len(head) if start else 0 :])
        if len(parts[0]) < len(parts[-1]):  # A constraint woke. No party evaluates a point again.
            return (yield from self._in_parts(head, stencil))
        return np.hstack(parts)


def _with_diagonal(old: Floats, new: Floats) -> Floats:
    """Keeps the old matrix's correlations, and so its definiteness."""
    growths = np.nan_to_num(np.sqrt(np.abs(np.diag(new) / np.diag(old))), nan=1.0).clip(0.5, 2.0)
    mixed: Floats = old * np.outer(growths, growths)
    np.fill_diagonal(mixed, np.diag(new))
    return mixed
