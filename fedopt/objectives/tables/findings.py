"""What is wrong with a table, and what follows: the party stops, or under Gaussian goes on."""

import logging
from collections import defaultdict
from collections.abc import Iterable

from fedopt.errors import SetupError
from fedopt.objectives.logs import log
from fedopt.objectives.tables.cells import few
from fedopt.objectives.tables.sheets import Sheet

_MOST_EXPLAINED = 5


class Findings:
    """If rows are `isolated`, nothing in them stops the party, since stopping would tell."""

    def __init__(self, sheet: Sheet, isolated: bool) -> None:
        self.sheet, self.isolated = sheet, isolated
        self._not_data: dict[str, list[int]] = defaultdict(list)
        self._dropped: dict[str, list[int]] = defaultdict(list)
        self._faults: dict[str, str] = {}
        self._notes: list[str] = []

    @property
    def dropped(self) -> int:
        return len(set().union(*self._dropped.values()))

    def note(self, text: str) -> None:
        self._notes.append(text)

    def ignore(self, row: int, what: str) -> None:
        self._not_data[what].append(row)

    def drop(self, rows: Iterable[int], reason: str) -> None:
        self._dropped[reason].extend(rows)

    def reject(self, rows: list[int], reason: str, problem: str, column: str | None = None) -> None:
        """Bad rows. `problem` explains the first, and says what to do."""
        if not self.isolated:
            raise self.sheet.error(rows[0], problem, column)
        self._faults.setdefault(reason, f"{self.sheet.where(rows[0], column)}: {problem}")
        self.drop(rows, reason)

    def object(self, problem: str) -> None:
        """A fault that only several rows together show."""
        if not self.isolated:
            raise SetupError(problem)
        log.warning("%s Under Gaussian privacy the party goes on, as stopping would tell.", problem)

    def reasons(self) -> list[str]:
        return self._notes + [
            f"{reason}: row {rows[0]}" if len(rows) == 1 else f"{reason}: rows {few(rows)}"
            for reason, rows in (self._not_data | self._dropped).items()
            if rows
        ]

    def tell_party(self, used: int) -> None:
        level = logging.WARNING if self._faults else logging.INFO
        log.log(level, "%s: %d rows used, %d dropped", self.sheet.place, used, self.dropped)
        for line in [*self.reasons(), *list(self._faults.values())[:_MOST_EXPLAINED]]:
            log.log(level, "  %s", line)
