"""A query as one party needs it: its own variables at each point, and what binds the answer."""

import hashlib
import struct
from collections.abc import Sequence
from typing import NamedTuple

from fedopt.protocol.extras import MOST_LANES, Extras
from fedopt.protocol.messages import MalformedError, Query
from fedopt.protocol.rows import as_points, as_rows, rebuild
from fedopt.protocol.stencils import stencil_rows
from fedopt.study.terms import Study

_SETTINGS = struct.Struct("<IIddI")


class Asked(NamedTuple):
    """`rows` has the party's own variables, so some may be equal. `held` serves the next query."""

    query: Query
    extras: Extras
    rows: Sequence[bytes]
    held: Sequence[bytes]
    digest: bytes


def read_query(query: Query, before: Sequence[bytes], study: Study, party: str) -> Asked:
    extras, size = Extras.decode(query.extras), len(study.variables)
    if extras.is_stencil:
        rows = stencil_rows(query.fresh, size, study.used_by(party))
        held, points = [], [query.fresh]
    else:
        rows = held = points = rebuild(query.kept, query.fresh, before, 8 * size)
        if party in study.uses:
            rows = as_rows(as_points(held)[:, study.uses[party]])
    if extras.lanes(len(rows)) > MOST_LANES:
        raise MalformedError("its answer would not fit a message")
    if not 0 <= query.stage < 2**32:
        raise MalformedError("the study has no such stage")
    head = b"fedopt 2" + hashlib.sha256(query.extras).digest() if query.extras else b""
    settings = _SETTINGS.pack(query.round, len(rows), query.spread, query.share, query.stage)
    digest = hashlib.sha256(b"".join([head, query.run, settings, *points, query.public])).digest()
    return Asked(query, extras, rows, held, digest)
