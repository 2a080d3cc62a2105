"""`fedopt check`: everything that a run would check, without an answer or a charge."""

import logging
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from fedopt.cli.reviewing import read_budget
from fedopt.cli.terminal import Outcome
from fedopt.deployment import coordinator_key, listening_address, party_key
from fedopt.errors import SetupError
from fedopt.objectives import outcome
from fedopt.objectives.evaluation import open_evaluator, read_value
from fedopt.objectives.identity import fingerprint
from fedopt.party.budget import describe_budget
from fedopt.party.consent import DeclinedError, answering_region, check_fit, check_inside
from fedopt.party.file import PartyFile
from fedopt.party.loop import probe, refusal
from fedopt.party.outcomes import check_own, count_parts, has_failed
from fedopt.privacy.gaussian import Gaussian
from fedopt.study.file import load_study
from fedopt.study.terms import Study
from fedopt.support.arrays import Floats
from fedopt.support.settings import Section
from fedopt.transport.hub import Hub

log = logging.getLogger("fedopt")


def check(
    file: Path, offline: bool, no_evaluation: bool, key: Path | None, listen: str | None
) -> Outcome:
    contents = Section.read(file)
    if "model" in contents and not contents.sections("parties"):
        names = load_study(file, need_keys=False, stand_ins=["NAME"]).variable_names
        return _before_the_roster(f"{file} has these coefficients: {', '.join(names)}.", names)
    if contents.values.keys() & {"variables", "model", "coordinator"}:
        study = load_study(file)
        steps = _check_study(file, study, key, listen, not offline, not no_evaluation)
    elif key or listen:
        raise SetupError("--key and --listen are for a study. A party's key is in its own file.")
    else:
        settings = PartyFile.read(file)
        has_table = "table" in contents.section("objective")
        if has_table and not Section.read(settings.study_path).sections("parties"):
            study = load_study(settings.study_path, need_keys=False, stand_ins=[settings.name])
            settings.load(study)
            return _before_the_roster(f"{file} can read its table.", study.variable_names)
        study = load_study(settings.study_path)
        steps = _check_party(settings, study, not offline, not no_evaluation)
    log.info("Study fingerprint: %s", study.fingerprint)
    passed = []
    for step in steps:
        log.info("ok: %s", step)
        passed.append(step)
    text = f"{file} is ready. Study fingerprint: {study.fingerprint}"
    return Outcome(text, {"fingerprint": study.fingerprint, "passed": passed})


def _before_the_roster(text: str, names: list[str]) -> Outcome:
    later = "The study has no roster yet. Check again once it has."
    return Outcome(f"{text} {later}", {"fingerprint": None, "passed": [text], "variables": names})


def _check_study(
    file: Path, study: Study, key: Path | None, listen: str | None, online: bool, evaluate: bool
) -> Iterator[str]:
    from fedopt.coordinator.measures import Measures
    from fedopt.coordinator.solvers import make_solver

    # The key comes first: without it this is a party's copy, whose code must not be run.
    secret_key = coordinator_key(file, study, key)
    yield "the coordinator's key matches the study"
    make_solver(study, measures=(measures := Measures(study)))
    yield f"the solver's settings suit {len(study.variables)} variables"
    if count := len(measures.constraints.order):
        yield f"the constraints have {count} rows, and some point meets the linear ones"
    if study.public is not None:
        fingerprint(study.public)
        if evaluate:
            yield f"f at the start is {_value(_try(study.public, measures.start))}"
    if online:
        address = listening_address(study, listen)
        Hub(address, secret_key, study.roster).close()
        yield f"the coordinator can listen on {address}"


def _check_party(settings: PartyFile, study: Study, online: bool, evaluate: bool) -> Iterator[str]:
    secret_key = party_key(settings, study)
    party = settings.load(study)
    yield f"{party.name} is on the roster with this key"
    try:
        check_fit(study, party)
        start = study.start[study.used_by(party.name)]
        check_inside(study, party.name, answering_region(study, party), start[None])
        yield "the study meets this party's policy"
        yield describe_budget(read_budget(settings))
        if evaluate and isinstance(party.privacy, Gaussian):
            party.privacy.read(_try(party.objective, start, settings.dask))
            yield "the objective gives one loss per record"
        elif evaluate:
            returned = _try(party.objective, start, settings.dask)
            yield f"the objective at the start is {_value(outcome.cost_of(returned))}"
            if isinstance(returned, outcome.Outcome):
                yield _describe(returned, study)
        if online:
            probe(study, secret_key, settings.proxy)
            yield f"the coordinator at {study.address} admits this key and has the same study"
    except DeclinedError as declined:
        raise refusal(party.name, declined) from None


def _try(objective: Callable[..., Any], start: Floats, dask: str | None = None) -> Any:
    with open_evaluator(objective, dask=dask) as evaluate:
        [(_, returned)] = evaluate([start.copy()])
    return returned


def _value(returned: Any) -> float:
    if not math.isfinite(value := read_value(returned)):
        log.warning("The start is a failed point. The solver will have to search for a good one.")
    return value


def _describe(returned: outcome.Outcome, study: Study) -> str:
    if has_failed(returned):
        return "its constraints and totals fail there, so they could not be counted"
    counts, broken = count_parts(returned, study), (returned.inequalities > 0).sum()
    check_own(counts, study)
    return f"it has {counts}; the start would wake {broken} of the inequalities"
