"""What a curious coordinator can work out from one party's answers. It never sees an objective.

Rounds share points. The differences between shared points give one round's scale relative to the
last, and their values give its shift. That leaves one unknown scale and one unknown shift for a
whole stretch of rounds, and every round is one more sample of them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fedopt.privacy import ring
from fedopt.protocol.rows import from_bytes
from fedopt.solver.parts.region import Region
from fedopt.solver.parts.trust_step import trust_step
from fedopt.support.arrays import Floats

_ROUNDS_PER_BLOCK = 25
_SHAPE_ITERATIONS = 20
_MOST_VARIABLES_FOR_CROSS_TERMS = 40
_MOST_POINTS_FITTED = 4000


class Heard(NamedTuple):
    """One answer: each point's value and the part of f that γ scales with it, in fixed point."""

    values: dict[bytes, int]
    public: dict[bytes, int]
    spread: float

    def scaled(self, point: bytes) -> int:
        """(1 + γ)(f/J + l + η), if the answer has no mask."""
        return self.values[point] + self.public[point]


@dataclass
class Stretch:
    """Rounds that fit together, restated at the scale of the first and relative to one point."""

    first: Heard
    heights: dict[bytes, float] = field(default_factory=dict)
    public: dict[bytes, float] = field(default_factory=dict)
    scales: list[float] = field(default_factory=list)
    spreads: list[float] = field(default_factory=list)
    levels: list[float] = field(default_factory=list)

    def add(self, heard: Heard, scale: float) -> None:
        anchor = next((p for p in heard.values if p in self.heights), next(iter(heard.values)))
        height = self.heights.setdefault(anchor, 0.0)
        for point in heard.values.keys() - self.public.keys():
            rise = ring.to_float(heard.scaled(point) - heard.scaled(anchor))
            self.heights[point] = height + rise / scale
            self.public[point] = ring.to_float(heard.public[point])
        self.scales.append(scale)
        self.spreads.append(heard.spread)
        self.levels.append(ring.to_float(heard.scaled(anchor)) / scale - height)

    def shape(self) -> dict[bytes, float]:
        """The party's objective at each point, up to a shift."""
        scale = self._first_scale()
        return {p: height / scale - self.public[p] for p, height in self.heights.items()}

    def shift(self) -> float:
        """What must be added to `shape`. Rounds without η all give the same, exact value."""
        levels = np.array(self.levels) / self._first_scale()
        size = max(map(abs, self.heights.values())) + np.abs(levels).min()
        exact = _repeated(levels, 1e-11 * size)
        return _pooled(levels) if exact is None else exact

    def _first_scale(self) -> float:
        """Rounds without γ all have the same scale. Otherwise each round's |γ| ≤ u narrows it."""
        scales, spreads = np.array(self.scales), np.array(self.spreads)
        plain = _repeated(scales, 1e-11)
        if plain is not None:
            return 1 / plain
        return float(((1 - spreads) / scales).max() + ((1 + spreads) / scales).min()) / 2


def stretches(transcript: Sequence[Heard]) -> list[Stretch]:
    """Masks and record-level noise keep rounds from fitting together: each then stands alone."""
    found: list[Stretch] = []
    last = None
    for heard in transcript:
        if not heard.values:
            continue
        ratio = None if last is None else _scale_ratio(last, heard)
        if ratio is None:
            found.append(Stretch(heard))
        found[-1].add(heard, 1.0 if ratio is None else ratio * found[-1].scales[-1])
        last = heard
    return found


def guess_minimiser(found: Sequence[Stretch], x: Floats, lower: Floats, upper: Floats) -> Floats:
    """The lowest point of a quadratic fitted around the run's result `x`."""
    longest = max(found, key=lambda stretch: len(stretch.scales))
    is_exact = 2 * len(longest.scales) > sum(len(stretch.scales) for stretch in found)
    # A short stretch leaves its scale in doubt, which would spoil exact values.
    usable = [longest] if is_exact and any(longest.spreads) else found
    tables = [stretch.shape() for stretch in usable]
    if max(abs(value) for table in tables for value in table.values()) > 10 * ring.LARGEST_VALUE:
        return x  # No objective has such values. They are masks, and x is the best guess left.
    stride = 1 + sum(map(len, tables)) // _MOST_POINTS_FITTED
    samples = [[*table.items()][::stride] for table in tables]
    offsets = [np.array([from_bytes(point) for point, _ in some]) - x for some in samples]
    frame = _frame(np.vstack(offsets))
    scaled: list[Floats] = [offset @ np.linalg.inv(frame).T for offset in offsets]
    values = [np.array([value for _, value in some]) for some in samples]
    parts = [_fitting_rows(*pair, is_exact) for pair in zip(scaled, values, strict=True)]
    rows, weights = (np.concatenate(part) for part in zip(*parts, strict=True))
    terms = np.linalg.lstsq(rows[:, :-1] * weights[:, None], rows[:, -1] * weights, rcond=None)[0]
    # The better the quadratic fits the farthest points, the farther beyond them it is trusted.
    misfit = np.abs(rows[:, :-1] @ terms - rows[:, -1]).max() / (np.ptp(rows[:, -1]) or 1.0)
    reach = np.linalg.norm(np.vstack(scaled), axis=1).max() * max(0.5, 0.03 / (misfit + 1e-6))
    limits = Region.of_rows(frame, lower - x, upper - x)
    step = trust_step(*_convex_quadratic(terms, len(x)), reach, limits)
    guess: Floats = np.clip(x + frame @ step, lower, upper)
    return guess


def _scale_ratio(before: Heard, after: Heard) -> float | None:
    """The scale of one round over that of the last; None if they do not fit together."""
    shared = [point for point in after.values if point in before.values]
    old, new = (
        np.array([ring.to_float(heard.scaled(p) - heard.scaled(shared[0])) for p in shared])
        for heard in (before, after)
    )
    if len(shared) < 3 or not old.any():
        return None
    longest = np.abs(old).argmax()
    ratio = float(new[longest] / old[longest]) if before.spread or after.spread else 1.0
    fits = ratio > 0 and np.abs(new - ratio * old).max() <= 1e-9 * abs(new[longest])
    return ratio if fits else None


def _repeated(samples: Floats, tolerance: float) -> float | None:
    """A value that a tenth of the samples share, which continuous noise would never produce."""
    ordered, run = np.sort(samples), 1 + len(samples) // 10
    if len(ordered) <= run:
        return None
    widths = ordered[run:] - ordered[:-run]
    return float(ordered[widths.argmin() + run // 2]) if widths.min() <= tolerance else None


def _pooled(samples: Floats) -> float:
    """Medians of blocks, weighted by their precision, as the noise's scale may rise or fall."""
    blocks = np.array_split(samples, math.ceil(len(samples) / _ROUNDS_PER_BLOCK))
    medians = np.array([np.median(block) for block in blocks])
    widths = np.array([np.mean(np.abs(block - np.median(block))) for block in blocks]) + 1e-150
    return float(np.average(medians, weights=(widths.min() / widths) ** 2))


def _frame(offsets: Floats) -> Floats:
    """Columns in whose terms the points lie evenly in all directions, and most within 1.

    The solver shaped its points to the objective, so this undoes bad scaling. It is Tyler's
    estimate, which counts near and far points alike.
    """
    moved = offsets[offsets.any(axis=1)]
    frame = np.eye(offsets.shape[1])
    if not len(moved):
        return frame
    for _ in range(_SHAPE_ITERATIONS):
        lengths = np.linalg.norm(np.linalg.solve(frame, moved.T), axis=0)
        directions = moved / lengths[:, None]
        shape = directions.T @ directions * len(frame) / len(moved)
        # The ridge covers variables that never moved.
        frame = np.linalg.cholesky(shape + np.diag(1e-9 * np.diag(shape) + (np.diag(shape) == 0)))
    return frame * float(np.quantile(lengths, 0.75))


def _fitting_rows(offsets: Floats, values: Floats, is_exact: bool) -> tuple[Floats, Floats]:
    """Each point's quadratic terms and then its value, less the unknown shift; and its weight."""
    first, second = _term_indices(offsets.shape[1])
    rows = np.column_stack((offsets, offsets[:, first] * offsets[:, second], values))
    # Exact values miss a quadratic by the cube of their distance; noisy ones by their noise.
    distances = np.sqrt(np.mean(offsets**2, axis=1))
    weights = (distances + 1e-3) ** -3 if is_exact else np.ones(len(rows))
    return rows - np.average(rows, axis=0, weights=weights**2), weights


def _convex_quadratic(terms: Floats, variables: int) -> tuple[Floats, Floats]:
    """A gradient, and a Hessian made convex."""
    half = np.zeros((variables, variables))
    half[_term_indices(variables)] = terms[variables:]
    curvatures, axes = np.linalg.eigh(half + half.T)
    return terms[:variables], (axes * np.abs(curvatures)) @ axes.T


def _term_indices(variables: int) -> tuple[np.ndarray, ...]:
    has_cross_terms = variables <= _MOST_VARIABLES_FOR_CROSS_TERMS
    return np.triu_indices(variables) if has_cross_terms else np.diag_indices(variables)
