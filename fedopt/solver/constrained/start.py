"""The first set: DFOp's own, laid along directions that the firm limits leave open."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fedopt.solver.constrained.space import Space, spanning_steps
from fedopt.solver.dfop.initial import Start, first_set
from fedopt.solver.dfop.recent import RecentPoints
from fedopt.solver.options import Options
from fedopt.solver.parts.driver import Rounds
from fedopt.solver.parts.readout import Readout
from fedopt.support.arrays import Floats


class FirstPoints(NamedTuple):
    points: Floats  # The first is the centre. All are in the last round.
    axes: Floats  # Columns that span the steps between them.


class _Chart(NamedTuple):
    """Coordinates in which the first set is a cross in a box."""

    options: Options
    start: Start
    directions: Floats
    place: Callable[[Floats], Floats]


def first_points(
    options: Options, space: Space, readout: Readout, start: Start, riders: Floats
) -> Rounds[FirstPoints | None]:
    """Each round also holds the `riders`. None if no usable set is found."""
    if not np.array_equal(start.steps, options.first_steps):  # Those of a restart are no guess.
        options = replace(options, sizes_are_guessed=False)
    chart = _chart(options, space, start)
    if not len(chart.directions):
        yield from readout.measure(np.vstack((start.centre, riders)), None)
        return FirstPoints(start.centre[None], chart.directions.T)
    laying = first_set(chart.options, chart.start, RecentPoints(4 * options.max_npt + 200))
    try:
        wanted = next(laying)
        while True:
            points = np.array([chart.place(point) for point in wanted.points])
            allowed = space.holds(points, firm=True)
            batch = options.batch if readout.table.size else None
            yield from readout.measure(np.concatenate((points[allowed], riders)), batch)
            values = np.full(len(points), np.nan)
            values[allowed] = _blend(readout.at(points[allowed]))
            wanted = laying.send(values)
    except StopIteration as end:
        found = end.value
    if found is None:
        return None
    lengths = np.abs(found.points - found.points[0]).max(axis=0)
    steps = lengths[:, None] * chart.directions / space.units
    basis, triangle = np.linalg.qr(steps.T)
    axes = space.units[:, None] * basis * triangle.diagonal()
    return FirstPoints(np.array([chart.place(point) for point in found.points]), axes)


def _chart(options: Options, space: Space, start: Start) -> _Chart:
    centre = start.centre
    if space.is_box:
        return _Chart(options, start, np.eye(len(centre)), lambda point: point)
    units = np.maximum(start.steps, space.units * (start.steps / options.first_steps).min())
    axes = units[:, None] * np.linalg.qr((space.plane * space.units / units).T)[0]
    steps = spanning_steps(np.eye(axes.shape[1]), space.limits(centre, axes, firm=True)) @ axes.T
    lengths = np.linalg.norm(steps, axis=1)
    directions, size = steps / lengths[:, None], len(steps)
    _, _, moves, below, above = space.limits(centre, directions.T, firm=True)
    moving = np.abs(moves) > 1e-10 * np.linalg.norm(moves * lengths, axis=1)[:, None] / lengths
    ends = np.array([below, above])[..., None] / np.where(moving, moves, np.nan)
    lower = np.fmax.reduce(ends.min(axis=0), axis=0, initial=-np.inf)
    upper = np.maximum(np.fmin.reduce(ends.max(axis=0), axis=0, initial=np.inf), lengths)
    is_default = options.first_npt == 2 * len(centre) + 1
    count = 2 * size + 1 if is_default else min(options.first_npt, (size + 1) * (size + 2) // 2)

    def place(point: Floats) -> Floats:
        rounding = 1e-10 * np.abs(point).dot(np.abs(directions))
        return space.move(centre, point.dot(directions), rounding) if point.any() else centre

    options = replace(options, lower=lower, upper=upper, first_npt=count)
    first = start._replace(centre=np.zeros(size), steps=np.minimum(lengths, 0.4 * (upper - lower)))
    return _Chart(options, first, directions, place)


def _blend(table: Floats) -> Floats:
    """One value for each point, which bends or leaps wherever the cost or a constraint does."""
    works = ~np.isnan(table[0])
    if not works.any():
        return np.full(len(works), np.nan)
    rises = table - table[:, works.argmax(), None]
    sizes = [np.median(np.abs(row[row != 0])) if row.any() else 1.0 for row in rises[:, works]]
    weights = np.sqrt(np.arange(2, len(table) + 2))  # Uneven, so that no two rows cancel.
    blend: Floats = (weights / sizes).dot(rises)
    return blend
