"""The inverse Hessian at a minimum. It counts only if two stencils of different widths agree."""

from typing import NamedTuple

import numpy as np

from fedopt.solver.full.axes import REACH, WIDEST, lay, wanted_shape
from fedopt.solver.full.linking import LinkedRounds
from fedopt.solver.full.measuring import Carried, Measurer
from fedopt.solver.full.model import CLEAR, FAINT, Model
from fedopt.solver.full.pattern import Pattern
from fedopt.solver.parts.driver import Rounds
from fedopt.solver.parts.region import Region
from fedopt.support.arrays import Floats, Mask

# Each pass's bends, in units of the usual. A wide one is the most accurate if the loss is smooth.
_WIDTHS = (1000.0, 1.0, 10.0, 0.1, 1.0)
_SPARE_PASSES = 4
_AGREEMENT = 2e-2  # On the variance in every direction.
_WIDENING, _MOST_WIDENINGS = 1e3, 8
_NOT_DEFINITE = "the Hessian is not positive definite, so x is no minimum"
_NOT_SMOOTH = (
    "the curvature changes with the step. The loss must be a smooth negative log-likelihood, "
    "computed to many digits, that determines every variable; least squares needs its sigma"
)


class UnavailableError(Exception):
    """Why there are no standard errors."""


class Guess(NamedTuple):
    """For a stencil at the answer: its shape, the variables' sizes, and the Hessian if known."""

    shape: Floats
    sizes: Floats
    hessian: Floats | None = None

    def among(self, chosen: Mask) -> "Guess":
        block = np.ix_(chosen, chosen)
        hessian = None if self.hessian is None else self.hessian[block]
        return Guess(self.shape[block], self.sizes[chosen], hessian)


class Covariance(NamedTuple):
    matrix: Floats
    undetermined: Mask  # The variables that a flat direction moves. The matrix holds for the rest.
    rank: int


class Probe:
    """Stencils around x, which the round before held. Every round must have scale 1."""

    def __init__(self, x: Floats, box: Region, pattern: Pattern) -> None:
        self._x, self._box, self._pattern = x, box, pattern
        self.room: Floats = np.minimum(x - box.lower, box.upper - x) / REACH
        self._measurer = Measurer(LinkedRounds(len(x), after=x), box, pattern)

    def first_guess(self) -> Rounds[Guess]:
        """Widens a stencil of the axes alone until each one's bend stands out from the noise."""
        sizes = np.minimum(np.maximum(np.abs(self._x), 1.0), self._box.upper - self._box.lower)
        widths = 1e-5 * sizes
        widest = np.minimum(self.room, 1e12 * sizes)
        widened = np.zeros(len(sizes), dtype=bool)
        for _ in range(_MOST_WIDENINGS):
            axes_alone = Carried([np.eye(len(sizes))])
            model = yield from self._measure(np.diag(widths**-2), axes_alone)
            noise, cubic = model.errors
            if widened.any() and cubic > 1e-3 * model.axis_bends[widened].max() > CLEAR * noise:
                widths[widened] /= _WIDENING  # They have met a wall, as a run-off's way back is.
                widest[widened], widened = 0.0, np.zeros(len(sizes), dtype=bool)
                continue
            faint = model.axis_bends <= FAINT * noise
            widened = faint & (widths < widest)
            wanted = np.diag(wanted_shape(model, np.maximum(sizes, widths / WIDEST))) ** -0.5
            has_narrowed = (wanted < 0.01 * widths)[~faint].any()
            widths = np.where(faint, widths * np.where(widened, _WIDENING, 1.0), wanted)
            if not (widened.any() or has_narrowed):
                break
        return Guess(np.diag(widths**-2), np.maximum(sizes, widths / WIDEST))

    def covariance(self, guess: Guess) -> Rounds[Covariance]:
        """Each pass lies along the last one's own axes, so inverting magnifies no error."""
        shape, sizes, expected = guess
        widths, spare = [1.0] * (expected is None) + [*_WIDTHS], _SPARE_PASSES
        while widths:
            inside = shape / widths.pop(0) + np.diag((0.99 * self.room) ** -2)
            model = yield from self._measure(inside, Carried(), mirrored=expected is not None)
            if spare and self._is_too_narrow(model, sizes):
                widths, spare = [1.0, *widths], spare - 1
            elif expected is not None and _agrees(model, expected):
                return _inverted(model)
            shape, expected = wanted_shape(model, sizes), model.hessian
        raise UnavailableError(_NOT_SMOOTH)

    def _is_too_narrow(self, model: Model, sizes: Floats) -> bool:
        """Whether a bend is faint where there is room to widen. Two such may agree by chance."""
        faint = np.abs(model.bends) < FAINT * model.errors.noise
        spans = np.abs(model.directions[faint]) / np.minimum(WIDEST * sizes, self.room)
        return bool((spans.max(axis=1) < 0.1).any())

    def _measure(self, shape: Floats, carried: Carried, *, mirrored: bool = False) -> Rounds[Model]:
        stencil = lay(self._x, shape, self._box, self._pattern)._replace(mirrored=mirrored)
        model, _ = yield from self._measurer.measure(self._x[None], stencil, carried)
        if model is None:
            raise UnavailableError("the objective failed at a point near the answer")
        return model


def _agrees(model: Model, expected: Floats) -> bool:
    if model.errors.cubic > 0.1 * model.axis_bends.mean():
        return False
    sizes = np.abs(model.bends)
    sizes[model.is_flat] = sizes.max() or 1.0
    axes = model.directions / np.sqrt(sizes)[:, None]
    return bool(
        np.linalg.norm(axes @ expected @ axes.T - np.diag(model.bends / sizes), 2) < _AGREEMENT
    )


def _inverted(model: Model) -> Covariance:
    if model.bends.min() < 0:
        raise UnavailableError(_NOT_DEFINITE)
    firm = model.directions[~model.is_flat]
    matrix = (firm.T / model.bends[~model.is_flat]) @ firm
    # A flat direction's own errors are a small share of the stencil's width in each variable.
    moves = np.abs(model.directions[model.is_flat]).max(axis=0, initial=0.0)
    return Covariance(matrix, moves > 0.03 * np.linalg.norm(firm, axis=0), len(firm))
