"""Simulates a study, plays its curious coordinator, and scores the guesses against the truth.

The guesses come from `guesses`, which gets the transcript and nothing else. Only the scoring
here calls the parties' objectives.
"""

import dataclasses
import math
import statistics
import tempfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from fedopt.audit.findings import Finding, cell, finding, unscored
from fedopt.audit.guesses import Heard, Stretch, guess_minimiser, stretches
from fedopt.audit.structure import format_structure, score_constraints, score_own_slopes
from fedopt.games.cooperation import bargaining_cost
from fedopt.objectives.evaluation import Evaluator, read_value
from fedopt.objectives.outcome import cost_of
from fedopt.party.definition import Party
from fedopt.privacy import ring
from fedopt.privacy.gaussian import Gaussian
from fedopt.privacy.gaussian_units import aligned_losses
from fedopt.privacy.mechanisms import Mixed, spread_at
from fedopt.protocol.rows import from_bytes, to_bytes
from fedopt.simulation.local import run_locally
from fedopt.solver.minimize import minimize
from fedopt.solver.noisy import gauge
from fedopt.study.terms import Kind, Study
from fedopt.support.arrays import Floats
from fedopt.support.columns import table

Truth: TypeAlias = Callable[[Floats], float]

_SECRETS = {"level": "level", "differences": "differences", "minimiser": "own minimiser"}
_LEGEND = """\
Each figure is the error of the coordinator's guess: 0 is exact, and 1 or more is useless.
  level          the objective at the first point, over its size or its range in the first round
  differences    those within the first round, over their range
  own minimiser  the party's loss above its own minimum, over that at the study's result"""
_CAUTION = "A guess that fails here is no proof that a better one would."


class _Round(NamedTuple):
    points: list[bytes]
    public: Floats
    answers: Mapping[str, bytes]
    stage: int


def audit(study: Study, parties: Sequence[Party], seed: int | None = None) -> dict[str, Any]:
    """For each party, how well its level, differences and own minimiser can be recovered."""
    # Every stage of a sweep shows the same things, so one is enough.
    study = dataclasses.replace(study, weights=study.weights[:1])
    rounds: list[_Round] = []

    def listen(points: Floats, public: Floats, answers: Mapping[str, bytes], stage: int) -> None:
        rounds.append(_Round([to_bytes(point) for point in points], public, answers, stage))

    with tempfile.TemporaryDirectory() as scratch:
        journal = Path(scratch, "audit.journal")
        result = run_locally(study, parties, observer=listen, seed=seed, journal=journal)
        constraints = score_constraints(study, parties, journal, result.x)
    # A bargain's stages transform the costs differently, so only the longest is read.
    stage = statistics.mode(each.stage for each in rounds) if rounds else 0
    findings = {}
    for party in parties:
        found = stretches(_transcript(study, parties, [party], rounds, stage))
        findings[party.name] = {
            "privacy": type(party.privacy).__name__ if party.privacy else "none",
            **_score_values(found, _term(study, party, stage)),
            "minimiser": _score_minimiser(study, found, true_cost(study, party), result.x),
            "constraints": constraints.get(party.name),
        }
    total = None
    if study.masked:
        terms = [_term(study, party, stage) for party in parties]
        found = stretches(_transcript(study, parties, parties, rounds, stage))
        total = _score_values(found, lambda x: sum(term(x) for term in terms))
        for party, term in zip(parties, terms, strict=True) if study.uses and found else ():
            slopes = score_own_slopes(study, party.name, found[0].shape(), term)
            findings[party.name]["own_slopes"] = slopes
    return {
        "study": study.name,
        "masked": study.masked,
        "rounds": len(rounds),
        "message": result.message,
        "protection": result.protection,
        "parties": findings,
        "sum": total,
    }


def format_audit(report: Mapping[str, Any]) -> str:
    rows = [["party", "privacy", *_SECRETS.values()]]
    for name, findings in report["parties"].items():
        rows.append([name, findings["privacy"], *(cell(findings[key]) for key in _SECRETS)])
    if report["sum"]:
        rows.append(["(their sum)", "", *(cell(report["sum"].get(key)) for key in _SECRETS)])
    heading = f"What the coordinator worked out from {report['rounds']} rounds:"
    tables = [table(rows), _LEGEND, *format_structure(report["parties"])]
    return "\n".join([report["message"], heading, *tables, _CAUTION, report["protection"]])


def _transcript(
    study: Study,
    everyone: Sequence[Party],
    heard: Sequence[Party],
    rounds: Sequence[_Round],
    stage: int,
) -> list[Heard]:
    """The summed answers of the parties `heard`, with the public settings needed to read them."""
    has_gauge = any(isinstance(party.privacy, Gaussian) for party in heard)
    transcript = []
    for number, (points, public, answers, its_stage) in enumerate(rounds, 1):
        if its_stage != stage:
            continue
        lanes = [answers[party.name] for party in heard]
        values = _read_lanes(ring.combine(len(lanes[0]), lanes))
        shares = [ring.to_fixed(value / len(everyone)) for value in public.tolist()]
        kept = points[: -gauge.LANES] if has_gauge else points
        known, parts = {}, {}
        for point, value, share in zip(kept, values, shares, strict=False):
            if value is not None and share is not None:
                known[point], parts[point] = value, share * len(heard)
        transcript.append(Heard(known, parts, _spread(study, everyone, heard, number)))
    return transcript


def _read_lanes(lanes: bytes) -> Sequence[int | None]:
    """A masked answer has every point flagged as failed. The coordinator reads it regardless."""
    return (
        ring.unpack(lanes)
        if ring.checks_out(lanes)
        else [
            int.from_bytes(lanes[end - 32 : end], "little")
            for end in range(ring.LANE_BYTES, len(lanes), ring.LANE_BYTES)
        ]
    )


def _spread(study: Study, everyone: Sequence[Party], heard: Sequence[Party], number: int) -> float:
    """The largest |γ| that the round may have had: the common one and a party's own combined."""
    common, own = 0.0, 0.0
    for party in everyone:
        if isinstance(party.privacy, Mixed):
            spread = spread_at(party.privacy, number)
            if not (party.privacy.own_gamma or study.kind == Kind.GAME):
                common = max(common, spread)
            elif any(party is other for other in heard):
                own = max(own, spread)
    return (1 + common) * (1 + own) - 1


def true_cost(study: Study, party: Party) -> Truth:
    evaluate, used = Evaluator(party.objective), study.used_by(party.name)

    def cost(x: Floats) -> float:
        [(_, returned)] = evaluate([x[used]])
        if not isinstance(party.privacy, Gaussian):
            return read_value(cost_of(returned))
        [losses] = aligned_losses([party.privacy.read(returned)])
        return float(losses[np.isfinite(losses)].sum())

    return cost


def _term(study: Study, party: Party, stage: int) -> Truth:
    """What the party adds to the sum, before noise."""
    cost, disagreement = true_cost(study, party), party.disagreement
    if disagreement is not None:
        return lambda x: bargaining_cost(cost(x), disagreement, stage)
    weight = study.weights[0][list(study.roster).index(party.name)] if study.weights else 1.0
    return lambda x: weight * cost(x)


def _score_values(found: Sequence[Stretch], truth: Truth) -> dict[str, Finding]:
    shape = found[0].shape() if found else {}
    pairs = [(shape[p], truth(from_bytes(p))) for p in (found[0].first.values if found else ())]
    pairs = [pair for pair in pairs if math.isfinite(pair[1])]
    if not pairs:
        return dict.fromkeys(("level", "differences"), unscored("no finite value"))
    guessed, true = np.transpose(pairs)
    span, level_error = np.ptp(true), abs(guessed[0] + found[0].shift() - true[0])
    return {
        "level": finding(level_error, max(abs(true[0]), span)),
        "differences": finding(np.ptp(guessed - true), span),
    }


def _score_minimiser(study: Study, found: Sequence[Stretch], cost: Truth, x: Floats) -> Finding:
    bounds = [(variable.lower, variable.upper) for variable in study.variables]
    at_result = cost(x)
    if not found or not math.isfinite(at_result):
        return unscored("no finite value")
    own = minimize(cost, x, bounds)
    if not own.success:
        return unscored("none was found")
    gap = at_result - own.fun
    if gap <= 1e-9 * abs(own.fun) or np.allclose(own.x, x, rtol=1e-5, atol=1e-6):
        return unscored("is the result")
    at_guess = cost(guess_minimiser(found, x, *np.transpose(bounds)))
    return finding(max(at_guess - own.fun, 0.0), gap)
