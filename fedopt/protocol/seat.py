"""Everything that a party holds for as long as its process lives."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from fedopt.arrays import Floats
from fedopt.party import Party
from fedopt.privacy.entropy import Entropy
from fedopt.privacy.ledger import Ledger
from fedopt.study import Study


@dataclass(frozen=True)
class Seat:
    """`evaluate` yields each point's index and what the objective returned, as each finishes."""

    study: Study
    party: Party
    secret_key: bytes
    objective_fingerprint: str
    ledger: Ledger
    evaluate: Callable[[Sequence[Floats]], Iterator[tuple[int, Any]]]
    entropy: Entropy

    @property
    def index(self) -> int:
        return list(self.study.roster).index(self.party.name)
