"""The commands that run a study: coordinator, party and simulate."""

import contextlib
import dataclasses
import logging
import math
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from fedopt.cli.spreadsheet import check_destination, write_table
from fedopt.cli.terminal import Outcome
from fedopt.deployment import run_coordinator, run_party
from fedopt.errors import SetupError
from fedopt.objectives.function import FileFunction
from fedopt.party.budget import describe_budget
from fedopt.party.definition import Party
from fedopt.party.file import PartyFile
from fedopt.solver.interface import Status
from fedopt.study.file import load_study
from fedopt.study.labels import constraint_rows
from fedopt.study.model import summary
from fedopt.study.terms import Study
from fedopt.support.columns import known_digits, plus_or_minus, table
from fedopt.support.text import printable

log = logging.getLogger("fedopt")

_NOT_CONVERGED, _DEADLINE = 7, 8


def coordinator(file: Path, csv: Path | None = None, **settings: Any) -> Outcome:
    study = load_study(file)
    return _run(study, csv, lambda: run_coordinator(file, **settings))


def party(file: Path, new_run: bool) -> Outcome:
    study = load_study(PartyFile.read(file).study_path)
    result = dataclasses.asdict(run_party(file, new_run=new_run))
    if study.weights:
        result |= {"front": result["x"], "x": result["x"][-1], "weights": study.weights}
    # The party has done its part, whatever the solver made of it.
    return _summarise(study, result)._replace(code=0)


def simulate(
    study: Path,
    parties: Sequence[Path],
    journal: Path | None,
    seed: int | None,
    csv: Path | None = None,
) -> Outcome:
    from fedopt.simulation.local import run_locally  # It needs SciPy, which a party does without.

    with loaded_for_simulation(study, parties) as (agreed, members):
        return _run(agreed, csv, lambda: run_locally(agreed, members, journal=journal, seed=seed))


@contextlib.contextmanager
def loaded_for_simulation(
    study: Path, parties: Sequence[Path]
) -> Iterator[tuple[Study, list[Party]]]:
    """The parties' real state folders are left alone."""
    files = [PartyFile.read(path) for path in parties]
    agreed = load_study(study, need_keys=False, stand_ins=[file.name for file in files])
    _announce_code(agreed, files)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        moved = [dataclasses.replace(f, state=Path(scratch, str(i))) for i, f in enumerate(files)]
        yield agreed, [file.load(agreed) for file in moved]


def _announce_code(study: Study, files: Sequence[PartyFile]) -> None:
    """A deployed party runs none of the study's code, but a simulation runs everybody's."""
    parts = [study.public, study.method, *(each.function for each in study.constraints)]
    named = [f"{part.path} (the study's)" for part in parts if isinstance(part, FileFunction)]
    for file in files:
        objective = file.file.section("objective")
        if "function" in objective:
            named.append(f"{FileFunction(objective, 'function').path} ({file.name})")
        if "command" in objective:
            named.append(f"the command {objective.values['command']} ({file.name})")
    for code in named:
        log.info("About to run %s.", printable(code, 2000))


def _run(study: Study, csv: Path | None, run: Callable[[], Mapping[str, Any]]) -> Outcome:
    if csv:
        check_destination(csv)
    outcome = _summarise(study, result := run())
    try:
        if csv:
            write_table(csv, study.variable_names, result)
    except SetupError as error:  # The result itself must not be lost with it.
        log.warning("%s", error)
        return outcome._replace(code=error.exit_code)
    return outcome


def _summarise(study: Study, result: Mapping[str, Any]) -> Outcome:
    names = study.variable_names
    answer = _model_lines(study, result) if "table" in result else [_answer_table(names, result)]
    lines = [result["message"], *answer]
    if "regrets" in result:
        lines += ["Regrets:", table(result["regrets"].items())]
    if len(result.get("prices", ())):
        lines += _price_lines(study, result["prices"])
    if study.constraints and "maxcv" in result:
        lines.append(f"Largest violation of the study's constraints: {result['maxcv']:.2g}")
    if study.totals and not study.tallies and "totals" in result:
        lines += ["Totals:", table(result["totals"].items())]
    if not math.isnan(result.get("fun", math.nan)):
        lines.append(f"Objective: {result['fun']:.12g}")
    points = f"{result['nfev']} points in " if "nfev" in result else ""
    lines.append(f"{points}{result['rounds']} rounds.")
    if study.uses and "busiest_nfev" in result:
        lines.append(f"The busiest party made {result['busiest_nfev']} evaluations.")
    if "budget" in result:
        lines.append(f"Budget: {describe_budget(result['budget'])}.")
    if "budgets" in result:
        spent = [(name, describe_budget(each)) for name, each in result["budgets"].items()]
        lines += ["Budgets:", table(spent)]
    lines.append(result["protection"])
    data = {"variables": dict(zip(names, result["x"], strict=True)), **result}
    code = 0 if result["success"] else _NOT_CONVERGED
    if result["status"] == Status.DEADLINE:
        code = _DEADLINE
    return Outcome("\n".join(lines).strip(), data | {"fingerprint": study.fingerprint}, code)


def _model_lines(study: Study, result: Mapping[str, Any]) -> list[str]:
    terms = study.terms()
    columns = summary.columns(terms, result)
    counts = ", ".join(f"{count} {name}" for name, count in summary.counts(result).items())
    return [
        f"{summary.kind(terms)}: {terms['model.formula']}",
        *summary.conditions(terms),
        *[f"{counts}."] * bool(counts),
        table([list(columns), *zip(*columns.values(), strict=True)]),
        *summary.tests(terms, result),
    ]


def _price_lines(study: Study, prices: Sequence[float]) -> list[str]:
    if all(map(math.isnan, prices)):
        return ["The prices are not known: Mixed noise hides them, and an early end has none."]
    labels = [printable(row.label, 60) for row in constraint_rows(study.terms(), len(prices))]
    return ["Prices, by constraint:", table(zip(labels, prices, strict=True))]


def _answer_table(names: Sequence[str], result: Mapping[str, Any]) -> str:
    if "front" in result:
        weights = [" ".join(f"{weight:.3g}" for weight in row) for row in result["weights"]]
        stages = [(label, *x) for label, x in zip(weights, result["front"], strict=True)]
        return table([("weights", *names), *stages])
    accuracy = result.get("accuracy", [math.nan] * len(names))
    x = map(known_digits, result["x"], accuracy)
    if "standard_errors" in result:
        rows = zip(names, x, result["standard_errors"], strict=True)
        return table([("", "estimate", "standard error"), *rows])
    return table(zip(names, x, map(plus_or_minus, accuracy), strict=True))
