"""Scores what a masked run shows of single parties: through `uses`, and their own constraints."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from fedopt.audit.findings import Finding, cell, finding, unscored
from fedopt.coordinator.journal import Journal
from fedopt.coordinator.resuming import stored_rounds
from fedopt.objectives.evaluation import Evaluator
from fedopt.objectives.outcome import Outcome
from fedopt.party.definition import Party
from fedopt.party.outcomes import has_failed
from fedopt.protocol.extras import TAG_BYTES
from fedopt.protocol.rows import as_points, as_rows, from_bytes, split
from fedopt.study.terms import Study
from fedopt.support.arrays import Floats
from fedopt.support.columns import table

Seen: TypeAlias = dict[bytes, float]
"""The values that the coordinator has of one quantity, by point."""

_POINTS_COMPARED = 60
_LEGEND = """\
  own slopes     differences along the variables that no other party uses, read from the sum
  values, scale  of its awake constraints: the best of them up to a scale, and that scale
  traced         those that their variables, or the lack of masks, show to be its own"""


class _Match(NamedTuple):
    error: float
    scale: float
    party: str


def score_own_slopes(
    study: Study, party: str, summed: Seen, truth: Callable[[Floats], float]
) -> Finding:
    """Between points that are the same to all the others, the sum's differences are the party's."""
    others = sorted({at for name in study.roster if name != party for at in study.used_by(name)})
    if not summed or set(study.used_by(party)) <= set(others):
        return unscored("none")
    points = as_points(rows := [*summed])
    alike = [row for row, x in zip(rows, points, strict=True) if (x == points[0])[others].all()]
    pairs = [(summed[row], truth(from_bytes(row))) for row in alike[:_POINTS_COMPARED]]
    if len(pairs) < 2:
        return unscored("exposed, but not scored")
    guessed, true = np.transpose(pairs)
    return finding(np.ptp(guessed - true), np.ptp(true))


def score_constraints(
    study: Study, parties: Sequence[Party], journal: Path, x: Floats
) -> dict[str, dict[str, Any]]:
    """For each party that has constraints of its own."""
    truths = {party.name: _own_values(study, party) for party in parties}
    counts = {name: len(truth(as_rows(x[None])[0])) for name, truth in truths.items()}
    truths = {name: truth for name, truth in truths.items() if counts[name]}
    matches = [(seen, _best_match(seen, truths, counts)) for seen in _awake(study, journal)]
    scores = {}
    for name in truths:
        own = [(seen, match) for seen, match in matches if match and match.party == name]
        scores[name] = {
            "count": counts[name],
            "awake": len(own),
            "values": finding(min(each.error for _, each in own), 1) if own else None,
            "scale": finding(min(abs(each.scale - 1) for _, each in own), 1) if own else None,
            "traced": sum(not study.masked or _guess_owner(study, seen) == name for seen, _ in own),
        }
    return scores


def format_structure(parties: Mapping[str, Mapping[str, Any]]) -> list[str]:
    """A table and its legend, or nothing for a study with neither."""
    rows = []
    for name, findings in parties.items():
        row = [name, cell(findings.get("own_slopes")), "", "", "", ""]
        if own := findings.get("constraints"):
            awake = f"{own['awake']} of {own['count']}"
            row[2:] = awake, cell(own["values"]), cell(own["scale"]), str(own["traced"])
        rows += [row] * any(row[1:])
    heading = ["party", "own slopes", "constraints awake", "values", "scale", "traced"]
    return [table([heading, *rows]), _LEGEND] if rows else []


def _awake(study: Study, journal: Path) -> list[Seen]:
    seen: dict[bytes, Seen] = {}
    with contextlib.closing(Journal(journal)) as book:
        for stored, rows, measured in stored_rounds(book, study):
            tags = split(stored.tags, TAG_BYTES)
            for tag, values in zip(tags, measured[len(measured) - len(tags) :], strict=True):
                pairs = zip(rows, values.tolist(), strict=True)
                seen.setdefault(tag, {}).update(pair for pair in pairs if np.isfinite(pair[1]))
    return [each for each in seen.values() if each]


def _guess_owner(study: Study, seen: Seen) -> str | None:
    """The party with the fewest variables of which the values could be a function, if just one."""
    points, values, sizes = as_points([*seen]), [*seen.values()], {}
    for name in study.roster:
        own = as_rows(points[:, study.used_by(name)])
        if len(set(own)) == len(set(zip(own, values, strict=True))):
            sizes[name] = len(study.used_by(name))
    fewest = [name for name, size in sizes.items() if size == min(sizes.values())]
    return fewest[0] if len(fewest) == 1 else None


def _own_values(study: Study, party: Party) -> Callable[[bytes], Floats]:
    evaluate, used = Evaluator(party.objective), study.used_by(party.name)

    @functools.cache
    def at(row: bytes) -> Floats:
        [(_, returned)] = evaluate([from_bytes(row)[used]])
        if not isinstance(returned, Outcome) or has_failed(returned):
            return np.zeros(0)
        return np.concatenate([returned.inequalities, returned.equalities], dtype=float)

    return at


def _best_match(
    seen: Seen, truths: Mapping[str, Callable[[bytes], Floats]], counts: Mapping[str, int]
) -> _Match | None:
    """The true constraint of which the values are most nearly a positive multiple."""
    matches = []
    for name, truth in truths.items():
        rows = [row for row in itertools.islice(seen, _POINTS_COMPARED) if len(truth(row))]
        values = np.array([seen[row] for row in rows])
        for true in np.reshape([truth(row) for row in rows], (-1, counts[name])).T:
            size, true_size = np.linalg.norm(values), np.linalg.norm(true)
            if size > 0 and 0 < true_size < np.inf:
                error = np.linalg.norm(values / size - true / true_size)
                matches.append(_Match(float(error), float(size / true_size), name))
    return min(matches, default=None)
