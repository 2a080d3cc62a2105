"""The bounds and the public linear constraints, as the search under noise meets them."""

from typing import NamedTuple

import numpy as np

from fedopt.solver.parts.binding import Binding, binding
from fedopt.solver.parts.faces import step_within
from fedopt.solver.parts.linear import strictly_inside
from fedopt.solver.parts.merit import LocalProblem
from fedopt.solver.parts.region import Region
from fedopt.solver.parts.trust_step import Faces, trust_step
from fedopt.support.arrays import Floats, Mask

# A limit this near to x, in the variables' scales, may hold it back.
_NEAR = 1e-9


class Limits(NamedTuple):
    """Centres keep to the whole region. The points around them keep to the `strict` rows."""

    region: Region
    strict: Mask
    scales: Floats

    @property
    def has_rows(self) -> bool:
        return len(self.strict) > 0

    def centre_near(self, x: Floats) -> Floats:
        return strictly_inside(self.region.clip(x), self.region, self.strict, self.scales)

    def points_near(self, points: Floats, units: Floats) -> Floats:
        points = self.region.clip(points)
        if not self.strict.any():
            return points
        firm = self.region.with_rows(self.strict)
        return np.array([strictly_inside(x, firm, self.strict[self.strict], units) for x in points])

    def lowest(self, x: Floats, gradient: Floats, frame: Floats, radius: float) -> Floats:
        """The end of the trust-region step. In the rows of `frame`, the Hessian is the identity."""
        steps, slopes, bowl = self.region.steps_along(x, frame.T), frame @ gradient, np.eye(len(x))
        if self.has_rows:
            faces = Faces.of(*steps.as_rows())._replace(doubts=np.array(1e-9))
            step = step_within(slopes, bowl, radius, faces, np.zeros(len(x)))[0]
        else:
            step = trust_step(slopes, bowl, radius, steps)
        return self.centre_near(x + step @ frame)

    def open_directions(self, x: Floats, gradient: Floats) -> Floats:
        """Rows that span the directions in which the slope presses against no limit."""
        if self.has_rows:
            return self._binding(x, gradient).face() * self.scales
        room = np.where(gradient > 0, x - self.region.lower, self.region.upper - x)
        directions: Floats = np.eye(len(x))[room > _NEAR * self.scales]
        return directions

    def prices(self, x: Floats, gradient: Floats) -> Floats:
        return self._binding(x, gradient).exact[len(x) :]

    def _binding(self, x: Floats, gradient: Floats) -> Binding:
        slope = LocalProblem.of_slope(gradient * self.scales)
        return binding(slope, self.region.steps_along(x, np.diag(self.scales)), _NEAR)
