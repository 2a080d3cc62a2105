"""One interpolation set around a point, and a quadratic model of each player's cost on it.

An equilibrium is a root of the players' slopes, and no single value says whether a step got
closer. So the set is a tight stencil, which gives true slopes at each iterate, and the Hessians
are carried from one stencil to the next, by secant updates. Where rounding, noise or a kink blurs
the slopes, the stencil is widened, and narrowed again for as long as the answers draw together.
"""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from fedopt.games.costs import CostReader
from fedopt.games.secant import Secant, update_hessian
from fedopt.games.space import SearchSpace
from fedopt.solver.parts.driver import Rounds
from fedopt.solver.parts.interpolation import InterpolationSet
from fedopt.solver.parts.model import QuadraticModel
from fedopt.solver.parts.stencil import Stencil, pairs_of
from fedopt.support.arrays import Floats, Indices, Mask

_RETRIES = 4
# A term of a model that is this small beside the values is the interpolation's own rounding.
_ROUNDING = 1e-14


class Detail(IntEnum):
    """What a stencil measures. Each level holds the points of the one before."""

    SLOPES = 0  # n + 1 points.
    OWN_CURVATURE = 1  # 2n + 1, and one for each pair of variables with the same owner.
    ALL_CURVATURE = 2  # (n + 1)(n + 2) / 2: a full quadratic.


@dataclass(frozen=True, eq=False)
class LocalModels:
    """Row j of `values`, `gradients` and `hessians` is player j's. `points[0]` is the centre."""

    points: Floats
    values: Floats
    widths: Floats
    detail: Detail
    gradients: Floats
    hessians: Floats

    @property
    def centre(self) -> Floats:
        centre: Floats = self.points[0]
        return centre

    def surprise(self, point: Floats, changes: Floats) -> float:
        """The worst error of a model at `point`, as a share of the terms that it added up."""
        step = point - self.centre
        return self.share(point, changes - (self.gradients + 0.5 * self.hessians @ step) @ step)

    def share(self, point: Floats, amounts: Floats) -> float:
        """The largest amount, each beside the size of its player's model's terms at `point`."""
        step = np.abs(point - self.centre)
        terms = (np.abs(self.gradients) + 0.5 * np.abs(self.hessians) @ step) @ step
        return float(np.max(np.abs(amounts) / np.where(terms > 0.0, terms, np.inf)))

    def without_effect(self, owners: Indices) -> Mask:
        """Which variables, moved alone, did not change their owner's cost at all."""
        moved = self.points != self.centre
        alone = moved.T & (moved.sum(axis=1) == 1)
        return ~np.asarray((alone & (self.values[owners] != 0.0)).any(axis=1))


def measure_models(
    space: SearchSpace,
    costs: CostReader,
    x: Floats,
    widths: Floats,
    detail: Detail,
    last: LocalModels | None,
) -> Rounds[LocalModels | None]:
    """Evaluates a stencil and updates the last models. None if costs keep failing."""
    widths = np.minimum(widths, 0.25 * (space.region.upper - space.region.lower))
    points = _stencil(space, x, widths, detail)
    earlier = points[:0] if last is None else last.points
    for _ in range(_RETRIES + 1):
        measured = yield from costs.measure(np.vstack([points, earlier[:1]]))
        values = measured[:, : len(points)]
        failed = np.isnan(values[0])
        if failed[0]:
            break
        if not failed.any():
            costs.keep(points)
            return _fit(points, values, widths, detail, last, -measured[:, -1], space.units(x))
        costs.keep(earlier, points[~failed])
        points[failed] = [_substitute(space, x, point) for point in points[failed]]
    costs.keep(earlier)
    return None


def _stencil(space: SearchSpace, x: Floats, widths: Floats, detail: Detail) -> Floats:
    lower, upper = space.region.lower, space.region.upper
    first = np.where(x + widths <= upper, widths, -widths)
    stencil = Stencil(np.diag(first))
    if detail >= Detail.OWN_CURVATURE:
        has_room = (lower <= x - first) & (x - first <= upper)
        together = (space.owners[:, None] == space.owners) | (detail == Detail.ALL_CURVATURE)
        stencil = Stencil(stencil.axes, np.where(has_room, -1.0, 2.0), pairs_of(together))
    return space.region.clip(np.vstack([x, x + stencil.offsets()]))


def _substitute(space: SearchSpace, x: Floats, failed: Floats) -> Floats:
    """A nearer point on the same line: across x, away from the failure, if the box allows."""
    across = x - 0.6 * (failed - x)
    inside = np.all((space.region.lower <= across) & (across <= space.region.upper))
    return across if inside else x + 0.35 * (failed - x)


def _fit(
    points: Floats,
    values: Floats,
    widths: Floats,
    detail: Detail,
    last: LocalModels | None,
    rises: Floats,
    units: Floats,
) -> LocalModels:
    """`rises` is how each cost changed since the last models' centre."""
    stencil = InterpolationSet((points - points[0]) / widths)
    if last is None or detail == Detail.ALL_CURVATURE:
        blank = np.zeros((len(values), len(widths), len(widths)))
        return LocalModels(
            points, values, widths, detail, *_interpolate(stencil, values, widths, blank)
        )
    gradients, hessians = _interpolate(stencil, values, widths, last.hessians)
    step = points[0] - last.centre
    # Over a step shorter than the stencils, the slopes' own errors would swamp their change.
    # Central differences err far less.
    blur = np.maximum(widths, last.widths) * (
        1.0 if Detail.SLOPES in (detail, last.detail) else 1e-3
    )
    if np.any(np.abs(step) > blur):
        areas = np.outer(units, units)
        for player, rise in enumerate(rises):
            before, after = last.gradients[player] * units, gradients[player] * units
            secant = Secant(step / units, rise, before, after)
            hessians[player] = update_hessian(last.hessians[player] * areas, secant) / areas
        gradients, hessians = _interpolate(stencil, values, widths, hessians)
    return LocalModels(points, values, widths, detail, gradients, hessians)


def _interpolate(
    stencil: InterpolationSet, values: Floats, widths: Floats, hessians: Floats
) -> tuple[Floats, Floats]:
    """The solver's least-change update, once per player on the one factorisation."""
    areas = np.outer(widths, widths)
    models = [QuadraticModel(len(widths)) for _ in values]
    for model, row, hessian in zip(models, values, hessians, strict=True):
        model.hessian = hessian * areas
        model.update(stencil, row)
        for terms in (model.gradient, model.hessian):
            terms[np.abs(terms) < _ROUNDING * np.abs(row).max()] = 0.0
    return (
        np.array([model.gradient for model in models]) / widths,
        np.array([model.hessian for model in models]) / areas,
    )
