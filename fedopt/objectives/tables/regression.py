"""A built-in loss: its settings, and what it asks of the outcome and the other columns."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from fedopt.objectives.tables import losses
from fedopt.objectives.tables.objective import LinearModel, Loss
from fedopt.objectives.tables.records import Records
from fedopt.support.arrays import Floats
from fedopt.support.settings import Section

PARAMETERS = {
    "least-squares": ("sigma",),
    "logistic": (),
    "poisson": (),
    "huber": ("sigma", "threshold"),
    "quantile": ("quantile", "smoothing"),
    "cox": ("ties",),
}
NO_COX_UNDER_GAUSSIAN = (
    "Gaussian privacy needs a sum over records, and in Cox's loss one record changes "
    "the terms of others. Use additive or mixed noise, or a Poisson loss with exposure."
)


class Source(Protocol):
    """Gives each record one number, such as its outcome."""

    @property
    def name(self) -> str: ...

    def values(self, records: Records) -> Floats: ...


@dataclass(frozen=True)
class Regression:
    loss: str
    sigma: float = 1.0
    threshold: float = 1.345
    quantile: float = 0.5
    smoothing: float = 0.0
    ties: str = "efron"
    sigma_index: int | None = None

    @classmethod
    def read(cls, section: Section, loss: str, sigma_index: int | None = None) -> Regression:
        return cls(
            loss,
            _positive(section, "sigma", cls.sigma) if sigma_index is None else cls.sigma,
            _positive(section, "threshold", cls.threshold),
            _positive(section, "quantile", cls.quantile, below=1.0),
            _positive(section, "smoothing", cls.smoothing),
            section.choice("ties", ("efron", "breslow"), cls.ties),
            sigma_index,
        )

    @property
    def binary_role(self) -> str | None:
        """Which column must be 0 or 1."""
        return {"logistic": "outcome", "cox": "event"}.get(self.loss)

    def check(
        self, records: Records, roles: Mapping[str, Source], above: Callable[[str, float], str]
    ) -> None:
        """`above` spells, as the settings would, 1 for a column's values above a number."""
        for role, source in roles.items():
            values = source.values(records)
            if role == self.binary_role:
                valid = (values == 0) | (values == 1)
                rule = "" if valid.all() else _binary_rule(source.name, values, above)
            elif role == "weight" or (role, self.loss) == ("outcome", "poisson"):
                valid, rule = values >= 0, f"The {role} cannot be negative."
            elif role == "exposure":
                valid, rule = values > 0, "The exposure must be above 0."
            else:
                continue
            records.require(source.name, values, valid, rule)

    def model(self, features: Floats, data: Mapping[str, Floats]) -> LinearModel:
        if self.loss == "cox":
            features = _centred(features, data["event"], data.get("strata", 0 * data["event"]))
        offset = data.get("offset", 0.0) + np.log(data.get("exposure", 1.0))
        return LinearModel(features, offset, data.get("weight", 1.0), self._loss(data))

    def _loss(self, data: Mapping[str, Floats]) -> Loss:
        if self.loss == "cox":
            cox = data["time"], data["event"], self.ties == "efron"
            strata = data.get("strata")
            return losses.Cox(*cox) if strata is None else losses.StratifiedCox(*cox, strata)
        outcome = data["outcome"]
        if self.loss == "logistic":
            return losses.Logistic(outcome)
        if self.loss == "poisson":
            return losses.Poisson(outcome)
        if self.loss == "quantile":
            return losses.Quantile(outcome, self.quantile, self.smoothing)
        if self.loss == "huber":
            return losses.Huber(outcome, self.sigma, self.threshold)
        return losses.LeastSquares(outcome, self.sigma, self.sigma_index)


def _centred(features: Floats, event: Floats, strata: Floats) -> Floats:
    """A shift within a stratum changes only the rounding of Cox's loss, which a year's ruins.

    By the events' median, so that a column that is the same in all rows at risk is exactly 0.
    """
    centred = features.copy()
    for rows in losses.rows_by(strata):
        if len(events := rows[event[rows] == 1]):
            centred[:, rows] -= np.median(features[:, events], axis=1, keepdims=True)
    return centred


def _binary_rule(name: str, values: Floats, above: Callable[[str, float], str]) -> str:
    found = np.unique(values).tolist()
    listed = ", ".join(f"{value:g}" for value in found[:8]) + ", ..." * (len(found) > 8)
    rule = f"It must be 0 or 1, or yes or no, and the column holds {listed}."
    if len(found) == 1:
        return f"{rule} If {found[0]:g} is an event, use {above(name, found[0] - 1)}."
    if found[0] >= 0 and found[-1] <= 1:
        return f"{rule} For a proportion, give a row of 1 and a row of 0, weighted by their counts."
    if len(found) > 8:
        middle = float(np.median(values))
        return f"{rule} Choose another loss, or a threshold, as in {above(name, middle)}."
    if len(found) == 3 and {0, 1} < set(found):
        [odd] = set(found) - {0, 1}
        rule += f" If {odd:g} means no value, set missing = [{odd:g}]."
    least = found[0] if len(found) == 2 else min((v for v in found if v >= 0), default=found[0])
    return f"{rule} If all values above {least:g} are events, use {above(name, least)}."


def _positive(section: Section, key: str, default: float, below: float = math.inf) -> float:
    value = section.get(key, float, default)
    if value != default and not 0 < value < below:
        limit = "finite" if math.isinf(below) else f"below {below:g}"
        raise section.error(key, f"must be above 0 and {limit}, not {value:g}.")
    return value
