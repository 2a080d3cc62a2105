"""Checks the solver's arguments and fills in their defaults."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from fedopt.errors import SetupError
from fedopt.solver.arguments import read_numbers, read_start_and_bounds
from fedopt.support.arrays import Floats, Mask
from fedopt.support.limits import MAX_POINTS_PER_ROUND

DEFAULT_RHOBEG = 0.5
DEFAULT_RHOEND = 1e-7
EVALUATIONS_PER_VARIABLE = 500
# A variable that has gone this many first steps, with no bound ahead, shows there is no minimum.
RUNAWAY = 1e17
POINTS_PER_VARIABLE = 8
# A full quadratic of up to this many points (n = 6) repays the cost of keeping them all near.
CHEAP_NPT = 28
# Points closer than this, relative to their size, differ by little more than rounding.
RESOLUTION = 64 * float(np.finfo(float).eps)


@dataclass(frozen=True)
class Options:
    """A checked problem. All arrays but `x0` and `free` cover the free variables only."""

    x0: Floats
    free: Mask
    lower: Floats
    upper: Floats
    first_steps: Floats  # How far the first points lie from x0, along each axis.
    sizes_are_guessed: bool  # Whether first_steps come from x0 alone.
    rhobeg: float
    last_steps: Floats  # The trust region's reach, along each axis, at which the run ends.
    relative_last_step: float  # The same as a share of |x|; the larger of the two holds.
    maxfev: int
    first_npt: int
    min_npt: int
    max_npt: int
    batch: int
    plain: bool
    ftol: float  # The run may end when this share of its gain is left to gain.

    @property
    def runaway(self) -> Floats:
        """How far each free variable may go from its start."""
        return RUNAWAY * np.maximum(self.first_steps, self.rhobeg)

    def tolerances(self, x: Floats) -> Floats:
        """The last steps, for a run that ends at x."""
        relative = max(self.relative_last_step, 8 * RESOLUTION * math.sqrt(len(x)))
        return np.maximum(self.last_steps, relative * np.abs(x))


def read_options(
    x0: Any,
    *,
    bounds: Any = None,
    rhobeg: float | None = None,
    rhoend: float | None = None,
    maxfev: int | None = None,
    npt: int | None = None,
    batch: int = 1,
    scale: Any = None,
    plain: bool = False,
    ftol: float | None = None,
) -> Options:
    start, lower, upper = read_start_and_bounds(x0, bounds)
    if not isinstance(plain, bool | np.bool_):
        raise SetupError(f"plain must be True or False, not {plain!r}.")
    free = upper / 2 - lower / 2 > 8 * RESOLUTION * np.abs(start) + 1e-150
    guessed = scale is None and rhobeg is None and not plain
    units = np.ones(start.size) if scale is None else _read_scale(scale, start.size)
    sizes = np.where(np.abs(start) > 1e-100, 0.5 * np.abs(start), 1.0) if guessed else units
    first, last = _read_radii(rhobeg, rhoend, plain)
    first_steps = np.maximum(first * sizes, 8 * RESOLUTION * np.abs(start))
    first_steps = np.minimum(first_steps, 0.4 * upper - 0.4 * lower)
    last_steps = last * (np.minimum(units, first_steps / first) if rhoend is None else units)
    most_new = read_count("batch", batch)
    room = MAX_POINTS_PER_ROUND - most_new  # For the kept points.
    first_npt, min_npt, max_npt = _read_npt(npt, start.size, int(free.sum()), plain, room)
    return Options(
        x0=start,
        free=free,
        lower=lower[free],
        upper=upper[free],
        first_steps=first_steps[free],
        sizes_are_guessed=guessed,
        rhobeg=first,
        last_steps=last_steps[free],
        relative_last_step=1e-3 * last if guessed and rhoend is None else 0.0,
        maxfev=read_count(
            "maxfev", default_maxfev(start.size, first_npt) if maxfev is None else maxfev
        ),
        first_npt=first_npt,
        min_npt=min_npt,
        max_npt=max_npt,
        batch=most_new,
        plain=bool(plain),
        ftol=_read_ftol(ftol),
    )


def default_maxfev(variables: int, npt: int | None = None) -> int:
    """Parties hold a coordinator to this, so it must never fall below an earlier release's."""
    return max(EVALUATIONS_PER_VARIABLE * variables, 2 * (npt or 0))


def _read_radii(rhobeg: Any, rhoend: Any, plain: bool) -> tuple[float, float]:
    first = 1.0 if plain else DEFAULT_RHOBEG
    if rhobeg is not None:
        first = _read_positive("rhobeg", rhobeg)
    if rhoend is None:
        return first, min(DEFAULT_RHOEND, 1e-3 * first)
    last = _read_positive("rhoend", rhoend)
    if rhobeg is not None and last > first:
        raise SetupError(f"rhoend ({last}) is above rhobeg ({first}). Lower it, or raise rhobeg.")
    return first, last


def _read_ftol(ftol: Any) -> float:
    if ftol is None:
        return 0.0
    if isinstance(ftol, bool) or not isinstance(ftol, Real) or not 0 <= float(ftol) < 1:
        raise SetupError(f"ftol is a share of the gain, from 0 to below 1, not {ftol!r}. Try 1e-6.")
    return float(ftol)


def _read_npt(npt: Any, size: int, free: int, plain: bool, room: int) -> tuple[int, int, int]:
    """How many points the interpolation set starts with, may shrink to, and may grow to."""
    first, full = 2 * free + 1, _full_quadratic(free)
    if npt is None and plain:
        return first, first, first
    if npt is None:
        fewest = full if full <= CHEAP_NPT else math.ceil(1.7 * free) + 1
        return first, fewest, min(full, POINTS_PER_VARIABLE * (free + 1), max(room, first))
    count = read_count("npt", npt)
    if not size + 2 <= count <= _full_quadratic(size):
        raise SetupError(
            f"npt must be from {size + 2} to {_full_quadratic(size)} for {size} variables, "
            f"not {count}. Leave it out to let the solver choose."
        )
    count = min(count, full)
    return count, count, count


def _full_quadratic(size: int) -> int:
    return (size + 1) * (size + 2) // 2


def _read_scale(scale: Any, size: int) -> Floats:
    sizes = read_numbers("scale", scale)
    if sizes.shape not in ((), (1,), (size,)) or not ((sizes > 0) & (sizes < np.inf)).all():
        raise SetupError(
            f"scale must be one positive number, or one for each of the {size} variables, "
            f"not {scale!r}."
        )
    return np.resize(sizes, size)


def _read_positive(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise SetupError(f"{name} must be a positive number, not {value!r}.")
    return float(value)


def read_count(name: str, value: Any) -> int:
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not is_number or not float(value).is_integer() or value < 1:
        raise SetupError(f"{name} must be a whole number, 1 or more, not {value!r}.")
    return int(value)
