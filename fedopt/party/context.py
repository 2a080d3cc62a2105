"""Everything that a party holds for as long as its process lives."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from fedopt.party.definition import Party
from fedopt.party.ledger import Ledger
from fedopt.privacy.entropy import Entropy
from fedopt.study.terms import Study
from fedopt.support.arrays import Floats


@dataclass(frozen=True)
class PartyContext:
    """`evaluate` yields each point's index and what the objective returned, as each finishes.

    `dither_key` stands in for the secret key where that is thrown away after each run.
    `outage_seconds` is how long it waits for an objective that fails everywhere.
    """

    study: Study
    party: Party
    secret_key: bytes
    objective_fingerprint: str
    ledger: Ledger
    evaluate: Callable[[Sequence[Floats]], Iterator[tuple[int, Any]]]
    entropy: Entropy
    dither_key: bytes | None = None
    source_fingerprint: str = ""
    outage_seconds: float = math.inf

    @property
    def index(self) -> int:
        return list(self.study.roster).index(self.party.name)
