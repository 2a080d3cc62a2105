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
from fedopt.objectives.evaluation import open_evaluator, read_value
from fedopt.objectives.identity import fingerprint
from fedopt.party.budget import describe_budget
from fedopt.party.consent import DeclinedError, answering_region, check_fit, check_inside
from fedopt.party.file import PartyFile
from fedopt.party.loop import probe, refusal
from fedopt.privacy.gaussian import Gaussian
from fedopt.study.file import load_study
from fedopt.study.terms import Study
from fedopt.support.settings import Section
from fedopt.transport.hub import Hub

log = logging.getLogger("fedopt")


def check(
    file: Path, offline: bool, no_evaluation: bool, key: Path | None, listen: str | None
) -> Outcome:
    contents = Section.read(file)
    if "variables" in contents or "coordinator" in contents:
        study = load_study(file)
        steps = _check_study(file, study, key, listen, not offline, not no_evaluation)
    elif key or listen:
        raise SetupError("--key and --listen are for a study. A party's key is in its own file.")
    else:
        settings = PartyFile.read(file)
        study = load_study(settings.study_path)
        steps = _check_party(settings, study, not offline, not no_evaluation)
    log.info("Study fingerprint: %s", study.fingerprint)
    passed = []
    for step in steps:
        log.info("ok: %s", step)
        passed.append(step)
    text = f"{file} is ready. Study fingerprint: {study.fingerprint}"
    return Outcome(text, {"fingerprint": study.fingerprint, "passed": passed})


def _check_study(
    file: Path, study: Study, key: Path | None, listen: str | None, online: bool, evaluate: bool
) -> Iterator[str]:
    from fedopt.coordinator.solvers import make_solver

    # The key comes first: without it this is a party's copy, whose code must not be run.
    secret_key = coordinator_key(file, study, key)
    yield "the coordinator's key matches the study"
    make_solver(study)
    yield f"the solver's settings suit {len(study.variables)} variables"
    if study.public is not None:
        fingerprint(study.public)
        if evaluate:
            yield f"f at the start is {_try_start(study, study.public, read_value)}"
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
        check_inside(study, answering_region(study, party), study.start)
        yield "the study meets this party's policy"
        yield describe_budget(read_budget(settings))
        if evaluate and isinstance(party.privacy, Gaussian):
            _try_start(study, party.objective, party.privacy.read, settings.dask)
            yield "the objective gives one loss per record"
        elif evaluate:
            value = _try_start(study, party.objective, read_value, settings.dask)
            yield f"the objective at the start is {value}"
        if online:
            probe(study, secret_key, settings.proxy)
            yield f"the coordinator at {study.address} admits this key and has the same study"
    except DeclinedError as declined:
        raise refusal(party.name, declined) from None


def _try_start(
    study: Study, objective: Callable[..., Any], read: Callable[[Any], Any], dask: str | None = None
) -> Any:
    with open_evaluator(objective, dask=dask) as evaluate:
        [(_, returned)] = evaluate([study.start])
    value = read(returned)
    if isinstance(value, float) and not math.isfinite(value):
        log.warning("The start is a failed point. The solver will have to search for a good one.")
    return value
