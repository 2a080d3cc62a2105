"""A table under the party's own loss function."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fedopt.errors import ObjectiveError
from fedopt.objectives.function import load_function
from fedopt.objectives.logs import log
from fedopt.objectives.tables.columns import Column
from fedopt.objectives.tables.objective import (
    TableObjective,
    fingerprint_of,
    persons_in,
)
from fedopt.objectives.tables.policy import TablePolicy
from fedopt.objectives.tables.records import FILE_KEYS
from fedopt.objectives.tables.terms import (
    Term,
    categories,
    complete_records,
    read_term,
    tell_coding,
)
from fedopt.support.arrays import Floats
from fedopt.support.settings import Section

_TRIAL_ROWS = 8


@dataclass(frozen=True)
class _FunctionModel:
    function: Callable[..., Any]
    variables: Sequence[str]
    inputs: Mapping[str, Floats]

    def __call__(self, points: Floats) -> Floats:
        return np.array([self.at(x) for x in points])

    def at(self, x: Floats, rows: slice = slice(None)) -> Floats:
        parameters = dict(zip(self.variables, x, strict=True))
        # Copies, so that a function that works in place cannot change later evaluations.
        columns = {name: values[rows].copy() for name, values in self.inputs.items()}
        count = len(next(iter(columns.values())))
        returned = self.function(parameters, columns) if count else np.zeros(0)
        values = np.asarray(returned)
        if values.dtype.kind not in "fiub" or values.shape not in ((), (count,)):
            raise ObjectiveError(
                f"the loss function must return a number, or one number for each of {count} rows, "
                f"not {type(returned).__name__} of shape {values.shape}."
            )
        return values.astype(float)


def load_own_loss(
    section: Section, variables: Sequence[str], per_record: bool, policy: TablePolicy
) -> TableObjective:
    if "loss" in section:
        raise section.error("loss", "set either loss or function, not both.")
    section.allow(*FILE_KEYS, "function", "inputs", "person")
    terms = _inputs(section)
    function = load_function(section, "function")
    policy.tell_party(per_record, ("min_rows", "min_per_category"))
    records = complete_records(section, terms.values(), per_record)
    records.finish()
    tell_coding(records)
    policy.check_counts(records, categories(records, terms.values()))
    inputs = {name: term.values(records) for name, term in terms.items()}
    model, persons = _FunctionModel(function, tuple(variables), inputs), persons_in(records)
    if per_record:
        _require_sum_over_records(section, model)
    settings = [function.fingerprint, list(variables), list(inputs), per_record]
    return TableObjective(
        model=model,
        rows=len(records.rows),
        per_record=per_record,
        persons=persons,
        fingerprint=fingerprint_of(settings, [*inputs.values(), persons]),
    )


def _inputs(section: Section) -> dict[str, Term]:
    if isinstance(section.values.get("inputs"), dict):
        stated = section.section("inputs")
        terms = {name: read_term(stated, name) for name in stated.values}
    else:
        terms = {name: Term(Column(name)) for name in section.list_of("inputs", str)}
    if all(term.column is None for term in terms.values()):
        raise section.error("inputs", "list the columns that the function reads.")
    return terms


def _require_sum_over_records(section: Section, model: _FunctionModel) -> None:
    """Catches the usual slip, such as centring a column. One trial cannot prove its absence.

    Its rows are made up, since a refusal must not depend on the real ones.
    """
    rising = np.linspace(0.1, 0.9, _TRIAL_ROWS)
    trial = replace(model, inputs={name: rising**i for i, name in enumerate(model.inputs, 1)})
    x, half = np.linspace(0.01, 0.02, len(model.variables)), slice(_TRIAL_ROWS // 2)
    try:
        with np.errstate(all="ignore"):
            whole, part = trial.at(x), trial.at(x, half)
    except Exception as error:
        log.warning(
            "The loss function failed on made-up rows (%r). It must return NaN for a row that "
            "has no loss: an error in a run would tell the coordinator of that row.",
            error,
        )
        return
    if not whole.ndim or not part.ndim or not np.allclose(whole[half], part, 1e-9, 0, True):
        raise section.error(
            "function",
            "Gaussian privacy needs one loss for each row, computed from that row alone. "
            "Return an array, and use no sum, mean or other statistic of a column.",
        )
