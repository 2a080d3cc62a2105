"""Full rounds under constraints: one stencil gives a model of the cost and of every row."""

import numpy as np

from fedopt.solver.constrained.space import Space
from fedopt.solver.full.axes import REACH, lay, wanted_shape
from fedopt.solver.full.measuring import Carried, Measurer
from fedopt.solver.full.model import Model
from fedopt.solver.full.pattern import Pattern
from fedopt.solver.parts.driver import Rounds
from fedopt.solver.parts.linear import shortest_step
from fedopt.solver.parts.merit import LocalProblem
from fedopt.solver.parts.readout import Readout
from fedopt.solver.parts.region import Region
from fedopt.solver.parts.stencil import Stencil
from fedopt.support.arrays import Floats, Mask
from fedopt.support.limits import MAX_POINTS_PER_ROUND


class Stencils:
    """A round of trials repeats the stencil, so a row that wakes there has its model at once."""

    def __init__(self, space: Space, strict: Mask, pattern: Pattern, readout: Readout) -> None:
        self._region, self._strict, self._pattern = space.region, strict, pattern
        self._readout = readout
        self._measurer = Measurer(self, space.region, pattern)

    @property
    def fall(self) -> float:
        return abs(float(np.nan_to_num(self._readout.first_cost)))

    def ask(self, points: Floats) -> Rounds[Floats]:
        links = self._readout.links() if len(self._readout.points) else points[:0]
        table = yield from self._readout.measure(np.vstack([points, links]), None)
        rises: Floats = table[:, : len(points)] - table[:, :1]
        return rises

    def try_points(self, points: Floats) -> Rounds[Floats]:
        """Their columns of the readout."""
        held = self._readout.points[: MAX_POINTS_PER_ROUND - len(points)]
        return (yield from self._readout.measure(np.vstack([points, held]), None))[:, : len(points)]

    def lay(self, x: Floats, shape: Floats) -> tuple[Floats, Stencil] | None:
        """A centre and its stencil. The centre stands back from rows that no point may break."""
        region = self._region
        stencil = lay(x, shape, region, self._pattern)
        rows, lower, upper = (part[self._strict] for part in region[2:])
        for narrowing in (1.0, 0.1, 1e-2, 1e-3):
            axes = narrowing * stencil.axes
            margins = 1.01 * REACH * np.linalg.norm(rows @ axes.T, axis=1)
            if np.all((lower + margins <= rows @ x) & (rows @ x <= upper - margins)):
                return x, stencil._replace(axes=axes)
            inset = 1.01 * REACH * np.abs(axes).max(axis=0)
            inner = Region(
                region.lower + inset - x,
                region.upper - inset - x,
                rows,
                lower + margins - rows @ x,
                upper - margins - rows @ x,
            )
            matrix, below, above = inner.as_rows()
            back = shortest_step(Region.of_rows(matrix @ axes.T, below, above))
            if back is not None and np.all(below <= above):
                return x + back @ axes, Stencil(axes, -np.ones(len(x)), stencil.pairs)
        return None

    def measure(
        self, laid: tuple[Floats, Stencil], beside: Floats, carried: Carried
    ) -> Rounds[list[Model]]:
        centre, stencil = laid
        models, _ = yield from self._measurer.measure_rows(
            np.vstack([centre, beside]), stencil, carried
        )
        return models

    def problem(self, models: list[Model], x: Floats, sizes: Floats) -> LocalProblem:
        """Around x, which the last round held, in units of `sizes`."""
        readout = self._readout
        # A model's own gradient omits what is small beside a Newton step that no row will take.
        slopes = sizes * [m.felt_slopes @ m.duals + m.hessian @ (x - m.centre) for m in models]
        bends = np.array([model.hessian for model in models]) * np.outer(sizes, sizes)
        errors = np.array([sum(m.errors) * np.linalg.norm(m.duals * sizes) for m in models])
        doubts = (errors / (np.linalg.norm(slopes, axis=1) + 1e-300)).clip(1e-9, 1e-3)
        values = readout.at(x[None])[1:, 0]
        return LocalProblem(
            slopes[0],
            bends[0],
            values,
            slopes[1:],
            bends[1:],
            readout.lower,
            readout.upper,
            doubts[1:],
        )


def common_shape(models: list[Model], sizes: Floats) -> Floats:
    """About as narrow, in each direction, as the most demanding of the models wants."""
    shape: Floats = np.sum([wanted_shape(model, sizes) for model in models], axis=0)
    shape /= len(models) ** 0.5
    return shape
