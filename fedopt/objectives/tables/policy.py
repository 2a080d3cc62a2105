"""A party's terms for its table: the columns that a study may name, and the fewest rows."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from fedopt.objectives.logs import log
from fedopt.objectives.tables.cells import name_key
from fedopt.objectives.tables.records import Records
from fedopt.support.arrays import Floats
from fedopt.support.settings import Section

TABLE_KEYS = ("columns", "min_rows", "min_per_category")
_USUAL = {
    "columns": "columns = [those that a study may use]",
    "min_rows": "min_rows = 10",
    "min_per_category": "min_per_category = 3",
}


@dataclass(frozen=True)
class TablePolicy:
    """`section` is party.toml's `[policy]`."""

    section: Section

    def check_columns(self, named_by_study: Iterable[str]) -> None:
        """Before the table is opened, so that the refusal tells nothing about it."""
        if "columns" not in self.section:
            return
        allowed = set(map(name_key, self.section.list_of("columns", str)))
        if others := [name for name in named_by_study if name_key(name) not in allowed]:
            raise self.section.error(
                "columns",
                f"the study uses {', '.join(map(repr, others))}, which this list does not allow. "
                "Add what you agree to, or have the study changed.",
            )

    def check_counts(self, records: Records, categories: Mapping[str, Floats]) -> None:
        """Each of `categories` sorts the records into groups, by equal values."""
        used, least = len(records.rows), self._count("min_per_category")
        if used < (fewest := self._count("min_rows")):
            self._object(records, "min_rows", f"is {fewest}, and the study would use {used}.")
        for name, values in categories.items() if least > 1 and used else ():
            _, places, counts = np.unique(values, return_index=True, return_counts=True)
            if counts.min() < least:
                self._object(
                    records,
                    "min_per_category",
                    f"is {least}, and a category of {name!r} has only {counts.min()}, from row "
                    f"{records.rows[places[counts.argmin()]]}. Have the study merge or omit it.",
                )

    def check_left_out(self, records: Records, count: int) -> None:
        """Two studies, with a filter and without, would show the rows that it leaves out."""
        if 0 < count < (least := self._count("min_per_category")):
            problem = f"is {least}, and the study's filter singles out {count} by leaving it out."
            self._object(records, "min_per_category", problem)

    def tell_party(self, per_record: bool, keys: Iterable[str] = TABLE_KEYS) -> None:
        if not per_record:
            log.info(
                "These answers are exact. A coordinator that picks its points to that end can "
                'read whole rows of the table from them. Only mechanism = "gaussian" prevents it.'
            )
        # Under Gaussian no count is enforced, and none is needed.
        unset = [k for k in keys if k not in self.section and (k == "columns" or not per_record)]
        if unset:
            usual = ", ".join(_USUAL[key] for key in unset)
            log.warning(
                "%s: nothing limits what a study takes of the table. Under [policy], set %s.",
                self.section.file,
                usual,
            )

    def _count(self, key: str) -> int:
        count = self.section.get(key, int, 1)
        if count < 1:
            raise self.section.error(key, f"must be 1 or more, not {count}.")
        return count

    def _object(self, records: Records, key: str, problem: str) -> None:
        records.findings.object(str(self.section.error(key, problem)))


def two_valued(columns: Mapping[str, Floats]) -> dict[str, Floats]:
    """The columns of numbers that are categories in effect."""
    return {
        name: values
        for name, values in columns.items()
        if len(values) and ((values == values.min()) | (values == values.max())).all()
    }
