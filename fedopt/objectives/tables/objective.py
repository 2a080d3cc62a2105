"""A table as the objective: each record's loss at many points, or their sums."""

import hashlib
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from fedopt.objectives.evaluation import Vectorised
from fedopt.objectives.tables.columns import Column
from fedopt.objectives.tables.records import Records
from fedopt.support.arrays import Floats
from fedopt.support.settings import Section

Loss: TypeAlias = Callable[[Floats, Floats], Floats]

# Few enough to stay in the processor's cache.
_VALUES_PER_BLOCK = 1 << 15


@dataclass(frozen=True, kw_only=True)
class TableObjective(Vectorised):
    """x -> the summed loss; with `per_record`, each record's loss, and its person if known.

    `model` maps a block of points to a row of losses for each. `declared_loss` is what the party
    tells the others of its loss, if anything.
    """

    model: Callable[[Floats], Floats]
    rows: int
    per_record: bool
    persons: Floats | None
    fingerprint: str
    declared_loss: str = ""

    def at_points(self, points: Sequence[Floats]) -> Iterator[Any]:
        together = isinstance(self.model, LinearModel)
        size = 1 + together * _VALUES_PER_BLOCK // (self.rows + 1)
        for start in range(0, len(points), size):
            with np.errstate(all="ignore"):
                losses = self.model(np.array(points[start : start + size], dtype=float))
                returned = [self._from_losses(np.ascontiguousarray(row)) for row in losses]
            yield from returned

    def _from_losses(self, losses: Floats) -> Any:
        if self.per_record:
            return losses if self.persons is None else (losses, self.persons)
        total = float(losses.sum())  # Pairwise, since the losses are contiguous.
        return total if math.isfinite(total) else math.nan


@dataclass(frozen=True)
class LinearModel:
    """`features` has a row for each variable, and a column for each record."""

    features: Floats
    offset: Floats | float
    weight: Floats | float
    loss: Loss

    def __call__(self, points: Floats) -> Floats:
        return self.weight * self.loss(self._products(points) + self.offset, points)

    def _products(self, points: Floats) -> Floats:
        """Not by BLAS, whose rounding depends on the place of a record and of a point."""
        total = np.zeros((len(points), self.features.shape[1]))
        for start in range(0, total.shape[1], _VALUES_PER_BLOCK):
            records = slice(start, start + _VALUES_PER_BLOCK)
            part = total[:, records]
            product = np.empty_like(part)
            for values, coefficients in zip(self.features[:, records], points.T, strict=True):
                part += np.multiply(coefficients[:, None], values, out=product)
        return total


def person_column(section: Section, per_record: bool) -> list[Column]:
    """The column that groups the rows into units of privacy, if there is one."""
    person = section.get("person", str, None)
    return [Column(person, is_id=True)] if person is not None and per_record else []


def persons_in(records: Records) -> Floats | None:
    return next((values for column, values in records.values.items() if column.is_id), None)


def fingerprint_of(settings: object, arrays: Sequence[Floats | None]) -> str:
    """Of the values as read, so that saving the same table another way does not end a run."""
    digest = hashlib.sha256(repr(settings).encode())
    for array in arrays:
        if array is not None:
            digest.update(repr(array.shape).encode())
            digest.update(np.ascontiguousarray(array, dtype="<f8").ravel().data)
    return digest.hexdigest()
