"""The points that a model proposes: its minimum, and others at several radii."""

import numpy as np

from fedopt.solver.full.model import Model
from fedopt.solver.parts.region import Region
from fedopt.solver.parts.saddles import step_off_saddles
from fedopt.solver.parts.trust_step import trust_step
from fedopt.support.arrays import Floats


class Steps:
    """`main` is the end of the trust-region step.

    The region's shape lies halfway between the variables' sizes and their stiffness: the first
    alone crawls where a variable is badly scaled, and the second leaps where it is nearly flat.
    """

    def __init__(self, model: Model, region: Region, sizes: Floats, radius: float) -> None:
        self._model, self._region = model, region
        self._bends = np.maximum(np.abs(model.bends), model.least_bends + 1e-300)
        stiffness = np.log(self._bends @ (model.duals * sizes) ** 2)
        self._sizes = sizes * np.exp((stiffness.mean() - stiffness) / 4)
        self.is_convex = bool(model.bends.min() >= 0)
        self.newton = self._newton_point()
        self.is_newton = self.is_convex and self.length(self.newton) <= radius
        self.main = self.newton if self.is_newton else self.within(radius)

    def length(self, point: Floats) -> float:
        return float(np.linalg.norm((point - self._model.centre) / self._sizes))

    def others(self, *, few: bool) -> list[Floats]:
        """Shorter steps, for a model that overshoots; longer, for a wall such as e^x or x⁴."""
        main, newton, length = self.main, self.newton, self.length(self.main)
        if self.is_newton:
            bent = self.within(0.5 * length)
            points = [self._along(main, 1.5), self._along(bent, 1.8), bent]
            further = [] if few else [self._along(main, share) for share in (2, 3, 6, 0.2)]
        else:
            points = [self.within(3 * length), self._along(main, 1.8), self.within(0.4 * length)]
            further = [] if few else [self.within(0.1 * length)]
            if not few and self.is_convex:
                further.append(self.within(10 * length))
            if not few and (self.is_convex or self.length(newton) < 3 * length):
                further += [self._along(newton, share) for share in (1, 2, 0.5, 0.2)]
        return points + further

    def _along(self, point: Floats, share: float) -> Floats:
        centre = self._model.centre
        return self._region.clip(centre + share * (point - centre))

    def within(self, radius: float) -> Floats:
        model, sizes = self._model, self._sizes
        hessian = model.hessian * np.outer(sizes, sizes)
        limits = self._region.steps_from(model.centre, sizes)
        step = step_off_saddles(model.gradient * sizes, hessian, radius or 1.0, limits)
        return self._region.move(model.centre, step * sizes, 1e-10 * sizes * np.abs(step).max())

    def _newton_point(self) -> Floats:
        """The minimum once every bend is turned upwards, found where the model is a round bowl."""
        model = self._model
        stretch = self._bends**-0.5
        axes, slopes = model.directions.T * stretch, model.slopes * stretch
        if not slopes.any():
            return model.centre
        limits = self._region.steps_along(model.centre, axes)
        step = trust_step(slopes, np.eye(len(slopes)), 2 * float(np.linalg.norm(slopes)), limits)
        end = self._region.move(model.centre, axes @ step, 1e-10 * np.abs(axes) @ np.abs(step))
        return self._nearest_as_low(end)

    def _nearest_as_low(self, end: Floats) -> Floats:
        """Each direction leans by chance on the level ones, along which x would drift."""
        model, sizes = self._model, self._sizes
        level = model.directions[model.is_flat & (model.slopes == 0)]
        if not len(level):
            return end
        amounts = np.linalg.lstsq((level / sizes).T, (end - model.centre) / sizes, rcond=None)[0]
        nearest: Floats = end - amounts @ level
        return nearest if np.array_equal(self._region.clip(nearest), nearest) else end
