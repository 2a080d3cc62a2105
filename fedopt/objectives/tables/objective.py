"""A table as the objective: a linear model under a built-in loss, or the party's own function."""

import hashlib
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fedopt.errors import ObjectiveError
from fedopt.objectives.function import load_function
from fedopt.objectives.tables import losses
from fedopt.objectives.tables.records import FILE_KEYS, Column, Records, read_records
from fedopt.objectives.tables.terms import Term, read_column_term, read_features, read_term
from fedopt.support.arrays import Floats
from fedopt.support.settings import Section, suggest

Loss: TypeAlias = Callable[[Floats, Floats], Floats]
Ids: TypeAlias = NDArray[np.int64]

_REGRESSION_TERMS = ("outcome", "weight", "offset")
# For each loss: the settings that name columns, and those that give its parameters.
_LOSS_KEYS = {
    "least-squares": (_REGRESSION_TERMS, ("sigma",)),
    "logistic": (_REGRESSION_TERMS, ()),
    "poisson": ((*_REGRESSION_TERMS, "exposure"), ()),
    "huber": (_REGRESSION_TERMS, ("sigma", "threshold")),
    "quantile": (_REGRESSION_TERMS, ("quantile", "smoothing")),
    "cox": (("time", "event", "offset"), ("ties",)),
}
_REQUIRED_TERMS = ("outcome", "time", "event")
_ZERO_OR_ONE = 'It must be 0 or 1, or yes or no. To make it so, use { column = "name", above = 0 }.'


@dataclass(frozen=True)
class TableObjective:
    """x -> the summed loss; with `per_record`, each record's loss, and its person if known."""

    model: Callable[[Floats], Floats]
    per_record: bool
    persons: Ids | None
    fingerprint: str

    def __call__(self, x: Floats) -> float | Floats | tuple[Floats, Ids]:
        with np.errstate(all="ignore"):
            values = self.model(np.asarray(x, dtype=float))
            total = float(values.sum())
        if self.per_record:
            return values if self.persons is None else (values, self.persons)
        return total if math.isfinite(total) else math.nan


@dataclass(frozen=True)
class _LinearModel:
    design: Floats
    offset: Floats | float
    weight: Floats | float
    loss: Loss

    def __call__(self, x: Floats) -> Floats:
        return self.weight * self.loss(self.design @ x + self.offset, x)


@dataclass(frozen=True)
class _FunctionModel:
    function: Callable[..., Any]
    variables: Sequence[str]
    inputs: Mapping[str, Floats]

    def __call__(self, x: Floats, rows: slice = slice(None)) -> Floats:
        parameters = dict(zip(self.variables, x, strict=True))
        # Copies, so that a function that works in place cannot change later evaluations.
        columns = {name: values[rows].copy() for name, values in self.inputs.items()}
        returned = self.function(parameters, columns)
        values = np.asarray(returned)
        count = len(next(iter(columns.values())))
        if values.dtype.kind not in "fiub" or values.shape not in ((), (count,)):
            raise ObjectiveError(
                f"the loss function must return a number, or one number for each of {count} rows, "
                f"not {type(returned).__name__} of shape {values.shape}."
            )
        return values.astype(float)


def load_table(section: Section, variables: Sequence[str], *, per_record: bool) -> TableObjective:
    """The objective that party.toml's `[objective]` describes with `table = "file"`."""
    load = _load_function_model if "function" in section else _load_linear_model
    return load(section, variables, per_record)


def _load_linear_model(
    section: Section, variables: Sequence[str], per_record: bool
) -> TableObjective:
    name = _loss_name(section)
    term_keys, parameter_keys = _LOSS_KEYS[name]
    if name == "cox" and per_record:
        raise section.error(
            "loss",
            "Gaussian privacy needs a sum over records, and in Cox's loss one record changes "
            "the terms of others. Use additive or mixed noise, or a Poisson loss with exposure.",
        )
    terms = {key: read_column_term(section, key) for key in term_keys if key in _REQUIRED_TERMS}
    terms |= {key: read_term(section, key) for key in term_keys if key in section}
    sigma = _sigma_variable(section, variables) if name == "least-squares" else None
    features = read_features(section, [v for v in variables if v != sigma])
    if name == "cox":
        _refuse_intercept(section, features)
    records, persons = _read(section, [*terms.values(), *features.values()], per_record)
    _check_ranges(section, name, terms, records)
    data = {key: term.values(records) for key, term in terms.items()}
    unused = Term(constant=0.0)
    design = np.column_stack([features.get(v, unused).values(records) for v in variables])
    offset = data.get("offset", 0.0) + np.log(data.get("exposure", 1.0))
    loss = _make_loss(section, name, data, None if sigma is None else variables.index(sigma))
    settings = [name, list(data), [section.values.get(key) for key in parameter_keys]]
    return TableObjective(
        _LinearModel(design, offset, data.get("weight", 1.0), loss),
        per_record,
        persons,
        _fingerprint([settings, per_record], [design, *data.values(), persons]),
    )


def _loss_name(section: Section) -> str:
    """Also checks the section's keys, which depend on the loss."""
    shared = (*FILE_KEYS, "loss", "function", "variables", "person")
    keys = {name: (*terms, *parameters) for name, (terms, parameters) in _LOSS_KEYS.items()}
    section.allow(*shared, *dict.fromkeys(key for own in keys.values() for key in own))
    if "loss" not in section:
        raise section.error("loss", f"missing. Choose one of {', '.join(keys)}, or set function.")
    name = section.choice("loss", keys)
    for key in section.values:
        if key not in (*shared, *keys[name]):
            raise section.error(key, f"{name} has no such setting, only {', '.join(keys[name])}.")
    return name


def _sigma_variable(section: Section, variables: Sequence[str]) -> str | None:
    name = section.values.get("sigma")
    if not isinstance(name, str):
        return None
    if name not in variables:
        hint = suggest(name, variables)
        raise section.error("sigma", f"must be a number, or a variable of the study. {hint}")
    return name


def _refuse_intercept(section: Section, features: Mapping[str, Term]) -> None:
    for name, term in features.items():
        if term.column is None and term.constant:
            raise section.error(
                "loss",
                f"Cox's model has no intercept. Remove {name!r} from the study, or set "
                f"{name} = 0 under [objective.variables] if other parties use it.",
            )


def _read(section: Section, terms: Sequence[Term], per_record: bool) -> tuple[Records, Ids | None]:
    """The records, and their persons where those are the unit of privacy."""
    columns = [term.column for term in terms if term.column is not None]
    person = section.get("person", str, None)
    if person is None or not per_record:
        return read_records(section, columns), None
    ids = Column(person, is_id=True)
    records = read_records(section, [*columns, ids])
    return records, records.values[ids].astype(np.int64)


def _check_ranges(section: Section, loss: str, terms: Mapping[str, Term], records: Records) -> None:
    for key, term in terms.items():
        values = term.values(records)
        if key == "event" or (key, loss) == ("outcome", "logistic"):
            valid, rule = (values == 0) | (values == 1), _ZERO_OR_ONE
        elif key == "weight" or (key, loss) == ("outcome", "poisson"):
            valid, rule = values >= 0, f"The {key} cannot be negative."
        elif key == "exposure":
            valid, rule = values > 0, "The exposure must be above 0."
        else:
            continue
        if term.column is not None:
            records.require(term.column, valid, rule)
        elif not valid.all():
            raise section.error(key, rule)


def _make_loss(
    section: Section, name: str, data: Mapping[str, Floats], sigma_index: int | None
) -> Loss:
    if name == "cox":
        efron = section.choice("ties", ("efron", "breslow"), "efron") == "efron"
        return losses.Cox(data["time"], data["event"], efron)
    outcome = data["outcome"]
    if name == "logistic":
        return losses.Logistic(outcome)
    if name == "poisson":
        return losses.Poisson(outcome)
    if name == "quantile":
        quantile = _positive(section, "quantile", 0.5, below=1.0)
        return losses.Quantile(outcome, quantile, _positive(section, "smoothing", 0.0))
    sigma = _positive(section, "sigma", 1.0) if sigma_index is None else 1.0
    if name == "huber":
        return losses.Huber(outcome, sigma, _positive(section, "threshold", 1.345))
    return losses.LeastSquares(outcome, sigma, sigma_index)


def _positive(section: Section, key: str, default: float, below: float = math.inf) -> float:
    value = section.get(key, float, default)
    if value != default and not 0 < value < below:
        limit = "finite" if math.isinf(below) else f"below {below:g}"
        raise section.error(key, f"must be above 0 and {limit}, not {value:g}.")
    return value


def _load_function_model(
    section: Section, variables: Sequence[str], per_record: bool
) -> TableObjective:
    if "loss" in section:
        raise section.error("loss", "set either loss or function, not both.")
    section.allow(*FILE_KEYS, "function", "inputs", "person")
    terms = _function_inputs(section)
    function = load_function(section, "function")
    records, persons = _read(section, list(terms.values()), per_record)
    inputs = {name: term.values(records) for name, term in terms.items()}
    model = _FunctionModel(function, tuple(variables), inputs)
    if per_record:
        _require_sum_over_records(section, model, len(records.rows))
    settings = [function.fingerprint, list(variables), list(inputs), per_record]
    return TableObjective(
        model, per_record, persons, _fingerprint(settings, [*inputs.values(), persons])
    )


def _function_inputs(section: Section) -> dict[str, Term]:
    if isinstance(section.values.get("inputs"), dict):
        stated = section.section("inputs")
        terms = {name: read_term(stated, name) for name in stated.values}
    else:
        terms = {name: Term(Column(name)) for name in section.list_of("inputs", str)}
    if all(term.column is None for term in terms.values()):
        raise section.error("inputs", "list the columns that the function reads.")
    return terms


def _require_sum_over_records(section: Section, model: _FunctionModel, count: int) -> None:
    """Catches the usual slip, such as centring a column. One trial cannot prove its absence."""
    x = np.linspace(0.01, 0.02, len(model.variables))
    half = slice((count + 1) // 2)
    try:
        with np.errstate(all="ignore"):
            whole, part = model(x), model(x, half)
    except Exception as error:
        problem = f"failed on a trial that Gaussian privacy needs, at x = {x.tolist()}: {error!r}."
        raise section.error("function", f"{problem} Return NaN where it is undefined.") from error
    if not whole.ndim or not part.ndim or not np.allclose(whole[half], part, 1e-9, 0, True):
        raise section.error(
            "function",
            "Gaussian privacy needs one loss for each row, computed from that row alone. "
            "Return an array, and use no sum, mean or other statistic of a column.",
        )


def _fingerprint(settings: object, arrays: Sequence[Floats | Ids | None]) -> str:
    """Of the values as read, so that saving the same table another way does not end a run."""
    digest = hashlib.sha256(repr(settings).encode())
    for array in arrays:
        if array is not None:
            digest.update(repr(array.shape).encode())
            digest.update(np.ascontiguousarray(array, dtype="<f8").data)
    return digest.hexdigest()
