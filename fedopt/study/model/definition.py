"""A study's model, and the numbers that it makes of any rows."""

import hashlib
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fedopt.objectives.tables.regression import NO_COX_UNDER_GAUSSIAN, Regression
from fedopt.study.model.formula import Coefficient
from fedopt.study.model.syntax import Node
from fedopt.study.model.values import Levels, evaluate
from fedopt.support.arrays import Floats, Mask

SITE = Node("call", "site")
"""A factor whose levels are the roster. Its column in the data has the name `str(SITE)`."""

RATIOS = {"logistic": "odds ratio", "poisson": "rate ratio", "cox": "hazard ratio"}

_LEAST_IMAGINED_ROWS = 512


@dataclass(frozen=True, kw_only=True)
class Model:
    """`roles` has the outcome, or time and event, and any weight and offset.

    `settings` is what the parties agree on, by its name in the file.
    """

    regression: Regression
    roles: Mapping[str, Node]
    strata: tuple[Node, ...]
    filter: Node | None
    coefficients: tuple[Coefficient, ...]
    levels: Levels
    ranges: Mapping[str, tuple[float, float]]
    settings: Mapping[str, Any]

    @property
    def ratio(self) -> str | None:
        """What e to the power of a coefficient is called, if the predictor is a logarithm."""
        return RATIOS.get(self.regression.loss)

    @property
    def is_likelihood(self) -> bool:
        return self.regression.loss not in ("huber", "quantile")

    def tallies(self, standard_errors: bool) -> tuple[str, ...]:
        """The totals for the result. The sum of squares gives the level away, so only σ asks it."""
        squares = standard_errors and self.regression.loss == "least-squares"
        wanted = {"rows": True, "dropped": True, "events": self.ratio, "squares": squares}
        wanted["weights"] = standard_errors and self.ratio and "weight" in self.roles
        return tuple(name for name, is_wanted in wanted.items() if is_wanted)

    @property
    def parts(self) -> list[Node]:
        """What the coefficients multiply."""
        return list(dict.fromkeys(part for each in self.coefficients for part, _ in each.parts))

    @property
    def has_sites(self) -> bool:
        return SITE in self.parts

    @property
    def needed(self) -> list[str]:
        """The columns in which a row needs a value."""
        nodes = (*self.roles.values(), *self.parts, *self.strata)
        return list(dict.fromkeys(name for node in nodes for name in node.columns))

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys([*self.needed, *(self.filter.columns if self.filter else ())]))

    @property
    def without_range(self) -> list[str]:
        """The columns of numbers that a coefficient multiplies, and that have no range."""
        return self._without_range(p for c in self.coefficients for p, i in c.parts if i is None)

    def _without_range(self, nodes: Iterable[Node]) -> list[str]:
        names = dict.fromkeys(name for node in nodes for name in node.columns)
        return [name for name in names if name not in self.ranges and name not in self.levels]

    @property
    def why_not_gaussian(self) -> str:
        if self.regression.loss == "cox":
            return NO_COX_UNDER_GAUSSIAN
        roles = ("offset",) if self.ratio else ("outcome", "offset")
        if not (
            lacking := self._without_range([self.roles[r] for r in roles if r in self.roles])
            + self.without_range
        ):
            return ""
        return (
            f"Gaussian noise needs a public range for {', '.join(lacking)}. In the study, set "
            f"columns.{lacking[0]}.range = [least, most], without looking at the data."
        )

    @property
    def null(self) -> list[int]:
        """The coefficients of the null model: the intercept, and the sites' own."""
        return [i for i, c in enumerate(self.coefficients) if all(p == SITE for p, _ in c.parts)]

    def values(self, node: Node, data: Mapping[str, Floats]) -> Floats:
        """A factor's are its levels' indices."""
        name = factor_name(node, self.levels)
        return evaluate(node, data, self.levels) if name is None else data[name]

    def features(self, data: Mapping[str, Floats]) -> Floats:
        """A row for each coefficient, and a column for each row of the data."""
        values = {part: self.values(part, data) for part in self.parts}
        features = np.ones((len(self.coefficients), len(data[str(SITE)])))
        with np.errstate(all="ignore"):
            for feature, coefficient in zip(features, self.coefficients, strict=True):
                for part, level in coefficient.parts:
                    feature *= values[part] if level is None else values[part] == level
        return features

    @cached_property
    def imagined_data(self) -> dict[str, Floats]:
        """Rows spread over the declared levels and ranges, the same for everyone."""
        count = max(_LEAST_IMAGINED_ROWS, 8 * len(self.coefficients))
        data = {}
        for name in (*self.columns, str(SITE)):
            bits = np.frombuffer(hashlib.shake_128(name.encode()).digest(4 * count), "<u4")
            share = (bits + 0.5) / 2**32
            if name in self.levels:
                data[name] = np.floor(share * len(self.levels[name]))
            else:
                low, high = self.ranges.get(name, (0.0, 1.0))
                # Two thirds lie next to an end, as real rows often do.
                data[name] = low + np.clip(3 * share - 1, 1e-3, 1 - 1e-3) * (high - low)
        return data

    @property
    def coefficient_sizes(self) -> Floats:
        """Those that move a predictor by about its own size, over the declared ranges."""
        features = self.imagined_features
        spreads = features.std(axis=1) if features.size else np.zeros(len(features))
        return (1.0 if self.ratio else self.imagined_spread) / np.where(spreads > 0, spreads, 1.0)

    @property
    def is_sized(self) -> Mask:
        """The coefficients whose `coefficient_sizes` rest on ranges and levels, not on a guess."""
        numbers = ((p for p, level in c.parts if level is None) for c in self.coefficients)
        return np.array([not self._without_range(parts) for parts in numbers])

    def imagined(self, role: str) -> Floats:
        values = self.values(self.roles[role], self.imagined_data)
        return values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)

    @property
    def imagined_spread(self) -> float:
        """The outcome's, as a power of two so that everyone has the same; 1 without a range."""
        spread = (
            0 if self._without_range([self.roles["outcome"]]) else self.imagined("outcome").std()
        )
        return math.ldexp(1.0, math.frexp(spread)[1] - 1) if 0 < spread < math.inf else 1.0

    @cached_property
    def imagined_features(self) -> Floats:
        """Cox's are centred, since a shift means nothing to it."""
        features = self.features(self.imagined_data)
        features = features[:, np.isfinite(features).all(axis=0)]
        if self.regression.loss == "cox" and features.size:
            features -= features.mean(axis=1, keepdims=True)
        return features


def factor_name(node: Node, levels: Levels) -> str | None:
    """The column with levels that this stands for, if it does."""
    if node.calls("factor", "as.factor", "C") and len(node.operands) == 1:
        node = node.operands[0]
    name = str(SITE) if node == SITE else node.text if node.kind == "name" else None
    return name if name in levels else None
