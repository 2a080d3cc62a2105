"""A party's table under the study's model. The party's file adds only its own spellings."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fedopt.objectives.logs import log
from fedopt.objectives.outcome import Outcome
from fedopt.objectives.tables.cells import few, label
from fedopt.objectives.tables.columns import Column
from fedopt.objectives.tables.objective import (
    TableObjective,
    fingerprint_of,
    person_column,
    persons_in,
)
from fedopt.objectives.tables.policy import TablePolicy, two_valued
from fedopt.objectives.tables.records import FILE_KEYS, Fixes, Records, labels_of
from fedopt.objectives.tables.regression import PARAMETERS
from fedopt.study.model.definition import SITE, Model
from fedopt.study.model.syntax import Node
from fedopt.support.arrays import Floats
from fedopt.support.settings import Section

_FIXES = Fixes(
    other_column='If this table has another name for it, set names.COLUMN = "its name here" '
    "under [objective].",
    category='For a category, the study must declare columns."{column}".levels = ["{value}", ...], '
    "with the reference first.",
)
_SET_BY_THE_STUDY = (
    *("loss", "outcome", "time", "event", "weight", "offset", "exposure", "variables"),
    *(key for keys in PARAMETERS.values() for key in keys),
)


@dataclass(frozen=True, kw_only=True)
class _WithTallies(TableObjective):
    """`tallies` has this party's share of each of the study's; the squares vary with x."""

    tallies: Mapping[str, float] = field(default_factory=dict)

    def _from_losses(self, losses: Floats) -> Any:
        returned = super()._from_losses(losses)
        if self.per_record:
            return returned
        squares = {"squares": 2 * returned} if "squares" in self.tallies else {}
        return Outcome(returned, totals={**self.tallies, **squares})


@dataclass(frozen=True)
class _Expression:
    """A part of the model, as a source of one number for each record."""

    model: Model
    columns: Mapping[str, Column]
    node: Node

    @property
    def name(self) -> str:
        return self.node.text if self.node.kind == "name" else str(self.node)

    def values(self, records: Records) -> Floats:
        data = {name: records.values[column] for name, column in self.columns.items()}
        return self.model.values(self.node, data)


def load_model_table(
    section: Section,
    model: Model,
    *,
    site: str,
    tallies: tuple[str, ...],
    per_record: bool,
    policy: TablePolicy,
) -> TableObjective:
    columns = _read_columns(section, model)
    policy.check_columns(column.name for column in columns.values())
    policy.tell_party(per_record)
    person = person_column(section, per_record)
    records = Records(section, [*columns.values(), *person], isolated=per_record, fixes=_FIXES)
    roles = {role: _Expression(model, columns, node) for role, node in model.roles.items()}
    left_out = _apply_filter(records, model, columns)
    records.drop_incomplete([*(columns[name] for name in model.needed), *person])
    _keep_sound_rows(records, model, columns, roles)
    records.finish()
    data = {name: records.values[column] for name, column in columns.items()}
    _tell_coding(records, model, data)
    data[str(SITE)] = np.full(len(records.rows), model.levels[str(SITE)].index(site), dtype=float)
    policy.check_counts(records, _categories(model, data))
    policy.check_left_out(records, left_out)
    given = {role: source.values(records) for role, source in roles.items()}
    if model.regression.loss == "cox":
        given.setdefault("event", np.ones(len(records.rows)))
    if model.strata:
        given["strata"] = _groups([model.values(node, data) for node in model.strata])
    features, persons = model.features(data), persons_in(records) if person else None
    events = given.get("event", given.get("outcome", np.zeros(0)))
    shares = {
        "rows": len(records.rows),
        "dropped": records.findings.dropped,
        "events": events.sum(),
        "weights": np.sum(given.get("weight", 0)),
    }
    return _WithTallies(
        model=model.regression.model(features, given),
        rows=len(records.rows),
        per_record=per_record,
        persons=persons,
        fingerprint=fingerprint_of([list(given), per_record], [features, *given.values(), persons]),
        tallies={name: float(shares.get(name, 0)) for name in tallies},
    )


def _read_columns(section: Section, model: Model) -> dict[str, Column]:
    for key in section.values.keys() & {*_SET_BY_THE_STUDY, "function", "command"}:
        raise section.error(key, "the study's [model] settles this. Give only the table.")
    section.allow(*FILE_KEYS, "person", "names", "levels")
    names = section.section("names").allow(*model.columns)
    spellings = section.section("levels").allow(*(c for c in model.columns if c in model.levels))
    computed = [*model.roles.values(), *model.parts, *filter(None, [model.filter])]
    computed += [node for node in model.strata if node.kind != "name"]
    numeric = {name for node in computed for name in node.columns}
    columns = {}
    for name in model.columns:
        own_name = names.get(name, str, name)
        if name in model.levels:
            levels = _own_levels(spellings.section(name), model.levels[name])
            columns[name] = Column(own_name, levels=levels)
        else:  # Strata are each party's own, so they need no declared levels.
            columns[name] = Column(own_name, is_id=name not in numeric)
    return columns


def _own_levels(spellings: Section, levels: tuple[str, ...]) -> tuple[frozenset[str], ...]:
    spellings.allow(*levels)
    own = [labels_of(spellings, x) if x in spellings else frozenset([label(x)]) for x in levels]
    for place, labels in enumerate(own):
        if shared := [text for earlier in own[:place] for text in earlier & labels]:
            raise spellings.error("", f"{shared[0]!r} stands for two levels. Spell each level.")
    return tuple(own)


def _apply_filter(records: Records, model: Model, columns: Mapping[str, Column]) -> int:
    """Returns how many rows it leaves out. Where it has no value, the row is dropped."""
    if model.filter is None:
        return 0
    test = _Expression(model, columns, model.filter)
    unknown = np.isnan(test.values(records))
    records.findings.drop(records.rows[unknown].tolist(), "no value for the filter")
    left_out = int((test.values(records) == 0).sum())
    if left_out:
        records.findings.note(f"left out by the filter: {left_out}")
    records.keep(test.values(records) == 1)
    return left_out


def _keep_sound_rows(
    records: Records, model: Model, columns: Mapping[str, Column], roles: Mapping[str, _Expression]
) -> None:
    for node in dict.fromkeys([*model.roles.values(), *model.parts, *model.strata]):
        if node != SITE:
            source = _Expression(model, columns, node)
            values = source.values(records)
            rule = "Correct the row, or have the study change that term or filter such rows out."
            records.require(source.name, values, np.isfinite(values), rule)
    written = {source.name: source.node for source in roles.values()}
    model.regression.check(
        records, roles, lambda name, least: f"{written[name]} > {least:g} in the study's formula"
    )
    if "weight" in roles:
        records.keep(roles["weight"].values(records) > 0)


def _tell_coding(records: Records, model: Model, data: Mapping[str, Floats]) -> None:
    for name, values in data.items():
        if name in model.levels:
            counts = [f"{x} {(values == i).sum()}" for i, x in enumerate(model.levels[name])]
            log.info("  %s: %s", name, ", ".join(counts))
        elif len(known := values[np.isfinite(values)]):
            log.info("  %s: %g to %g", name, known.min(), known.max())
        low, high = model.ranges.get(name, (-np.inf, np.inf))
        if outside := records.rows[(values < low) | (values > high)].tolist():
            log.warning(
                "%s: %r is outside the study's range of %g to %g in rows %s. They are used as "
                "they are: check the unit, and list any code for no value in missing = [...].",
                *(records.sheet.place, name, low, high, few(outside)),
            )


def _categories(model: Model, data: Mapping[str, Floats]) -> dict[str, Floats]:
    """The outcome's classes, each factor's levels, and the cells of each interaction."""
    nodes = [*model.roles.values(), *model.parts]
    values = {str(node): model.values(node, data) for node in nodes}
    factors = {str(p) for c in model.coefficients for p, level in c.parts if level is not None}
    groups = two_valued(values) | {name: values[name] for name in values if name in factors}
    terms = {tuple(str(p) for p, _ in c.parts if str(p) in groups): 0 for c in model.coefficients}
    cells = {":".join(t): _groups([groups[name] for name in t]) for t in terms if len(t) > 1}
    strata = {f"strata({node})": model.values(node, data) for node in model.strata}
    return groups | cells | strata


def _groups(columns: list[Floats]) -> Floats:
    """Equal where all the columns are."""
    return np.unique(np.array(columns), axis=1, return_inverse=True)[1].ravel().astype(float)
