"""Reads study.toml, and edits its roster."""

import json
import math
import os
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from fedopt.errors import SetupError
from fedopt.games.cooperation import sweep_weights
from fedopt.objectives.function import FileFunction
from fedopt.study.constraints import read_constraint
from fedopt.study.model.definition import Model
from fedopt.study.model.file import read_model
from fedopt.study.terms import SOLVER_OPTIONS, Kind, Study, Variable, check_name
from fedopt.support.settings import Section, read_text, suggest
from fedopt.transport.keys import parse_public_key
from fedopt.transport.sockets import Address

FORMAT = 1

_OPTION_KINDS: dict[str, type] = {
    "rhobeg": float,
    "rhoend": float,
    "ftol": float,
    "maxfev": int,
    "npt": int,
    "batch": int,
    "plain": bool,
}
_TOP_LEVEL = ("format", "name", "kind", "public", "masking", "weights", "constraints")
# From the heading to its last setting. A comment after that may belong to what follows.
_ENTRY = re.compile(
    r"^[^\S\n]*\[\[\s*parties\s*\]\].*\n(?:(?:\s*#.*\n)*\s*[^\s#\[].*\n)*\n?", re.MULTILINE
)


def load_study(path: Path, *, need_keys: bool = True, stand_ins: Sequence[str] = ()) -> Study:
    """Runs no code that the file names.

    A simulation makes its own keys, and its parties stand in for a roster that is still empty.
    """
    # Accents have two spellings, and a copy that went through another system may have the other.
    file = Section.parse(unicodedata.normalize("NFC", read_text(path)), path).check_format(FORMAT)
    file.refuse_seed().allow(*_TOP_LEVEL, "coordinator", "variables", "model", "solver", "parties")
    kind = Kind(file.choice("kind", [kind.value for kind in Kind], Kind.SUM.value))
    coordinator = file.section("coordinator").allow("address", "key")
    solver = file.section("solver").refuse_seed()
    solver.allow(*_OPTION_KINDS, "standard_errors", "method")
    roster = _read_roster(file, need_keys) or dict.fromkeys(stand_ins, b"")
    if not roster:
        raise file.error("parties", "there are none yet. Add them with `fedopt add NAME=KEY`.")
    model = _read_model(file, kind, list(roster)) if "model" in file else None
    variables, scales = _coefficients(model) if model else _read_variables(file, kind, list(roster))
    options: dict[str, Any] = {
        name: _read_option(solver, name) for name in SOLVER_OPTIONS if name in solver
    }
    for section, key, owner in ((file, "weights", Kind.PARETO), (solver, "method", Kind.GAME)):
        if key in section and kind != owner:
            raise section.error(key, f'is only for kind = "{owner}".')
    names = [variable.name for variable in variables]
    standard_errors = solver.get("standard_errors", bool, bool(model and model.is_likelihood))
    if model and not {"npt", "plain"} & options.keys():
        options.setdefault("batch", "full")
    return Study(
        name=_read_name(file) if "name" in file else "study",
        kind=kind,
        variables=variables,
        roster=roster,
        coordinator_key=_read_key(coordinator, need_keys),
        address=_read_address(coordinator, need_keys),
        masking=file.get("masking", bool, True),
        options=options | ({"scale": scales} if scales else {}),
        standard_errors=standard_errors,
        tallies=model.tallies(standard_errors) if model else (),
        model=model,
        constraints=tuple(read_constraint(c, names, kind) for c in file.sections("constraints")),
        uses=_read_uses(file, names),
        weights=_read_weights(file, len(roster)) if kind == Kind.PARETO else (),
        public=FileFunction(file, "public") if "public" in file else None,
        method=FileFunction(solver, "method") if "method" in solver else None,
    )


def add_parties(path: Path, keys: Mapping[str, bytes]) -> list[str]:
    """Appends to the roster, and returns it. Comments stay, and a refused edit changes nothing."""
    text = read_text(path).rstrip("\n") + "\n"
    listed = _read_roster(Section.read(path), need_keys=False)
    for name, key in keys.items():
        if listed.get(name, key) != key:
            raise SetupError(f"{path} already lists {name!r}. To set its key, edit the file.")
        if name not in listed:
            quoted = json.dumps(check_name(name), ensure_ascii=False)
            text += f'\n[[parties]]\nname = {quoted}\nkey = "{key.hex()}"\n'
    return _rewrite(path, text)


def remove_parties(path: Path, names: Sequence[str]) -> list[str]:
    """Takes their entries out, and returns the roster. All else stays as it was written."""
    text = unicodedata.normalize("NFC", read_text(path)) + "\n"
    before = Section.parse(text, path)
    listed = list(_read_roster(before, need_keys=False))
    for name in names:
        if name not in listed:
            raise SetupError(f"{path} does not list {name!r}. {suggest(name, listed)}")
    if isinstance(before.values.get("weights"), list):
        raise before.error("weights", "go by the roster's order. Edit both by hand.")
    leaves = iter([name in names for name in listed])
    text = _ENTRY.sub(lambda entry: "" if next(leaves, False) else entry[0], text)
    staying = [entry for entry in before.values["parties"] if entry["name"] not in names]
    if {"parties": [], **Section.parse(text, path).values} != {**before.values, "parties": staying}:
        raise before.error("parties", "is not a plain list of [[parties]]. Edit it by hand.")
    return _rewrite(path, text.rstrip("\n") + "\n")


def _rewrite(path: Path, text: str) -> list[str]:
    roster = _read_roster(Section.parse(text, path), need_keys=False)
    draft = path.with_name(f"{path.name}.new")
    try:
        draft.write_text(text, encoding="utf-8")
        os.replace(draft, path)
    except OSError as error:
        raise SetupError(f"cannot write {path}: {error.strerror}.") from None
    return list(roster)


def _read_option(solver: Section, name: str) -> Any:
    if name == "batch" and isinstance(given := solver.values[name], str):
        if given != "full":
            raise solver.error(name, f'must be "full", or a number without quotes, not {given!r}.')
        return given
    return solver.get(name, _OPTION_KINDS[name])


def _read_name(section: Section) -> str:
    name = section.get("name", str)
    with section.blame("name"):
        return check_name(name)


def _read_key(section: Section, needed: bool) -> bytes:
    if not needed and not section.get("key", str, ""):
        return b""
    text = section.get("key", str)
    with section.blame("key"):
        return parse_public_key(text)


def _read_address(section: Section, needed: bool) -> str:
    if not needed and "address" not in section:
        return ""
    text = section.get("address", str)
    with section.blame("address"):
        address = Address.parse(text)
    if address.host in ("*", "0.0.0.0", "[::]"):
        raise section.error("address", "must be a name or address that the parties can reach.")
    return str(address)


def _read_roster(file: Section, need_keys: bool) -> dict[str, bytes]:
    roster: dict[str, bytes] = {}
    taken = {_read_key(file.section("coordinator"), needed=False)}
    for entry in file.sections("parties"):
        name, key = _read_name(entry.allow("name", "key", "uses")), _read_key(entry, need_keys)
        if name in roster:
            raise entry.error("name", f"{name!r} is listed twice. Give each party its own name.")
        if key and key in taken:
            raise entry.error("key", "is listed twice. Everyone needs a key of their own.")
        roster[name] = key
        taken.add(key)
    return roster


def _read_model(file: Section, kind: Kind, parties: Sequence[str]) -> Model:
    if kind != Kind.SUM:
        raise file.error("model", f"is for a sum, not a {kind} study.")
    for section in (file, *file.sections("parties")):
        for key in section.values.keys() & {"variables", "constraints", "uses"}:
            raise section.error(key, "does not go with [model]. Leave one of them out.")
    model, solver = read_model(file.section("model"), parties), file.section("solver")
    if solver.get("standard_errors", bool, False) and not model.is_likelihood:
        raise solver.error("standard_errors", f"the {model.regression.loss} loss has none.")
    if model.regression.loss != "least-squares" or "public" in file:  # f is in the loss's unit.
        return model
    # So that one clip suits outcomes in any unit.
    return replace(model, regression=replace(model.regression, sigma=model.imagined_spread))


def _coefficients(model: Model) -> tuple[tuple[Variable, ...], list[float]]:
    return tuple(Variable(each.name, 0.0, -math.inf, math.inf) for each in model.coefficients), []


def _read_variables(
    file: Section, kind: Kind, parties: Sequence[str]
) -> tuple[tuple[Variable, ...], list[float]]:
    table = file.section("variables")
    if not table.values:
        raise file.error("variables", "missing. Add a table of lines like x = { start = 0 }.")
    entries = {name: _variable_entry(table, name) for name in table.values}
    variables = tuple(_read_variable(name, entry, kind, parties) for name, entry in entries.items())
    scaled = any("scale" in entry for entry in entries.values())
    scales = [
        entry.get("scale", float, abs(variable.start) or 1.0)
        for entry, variable in zip(entries.values(), variables, strict=True)
    ]
    return variables, scales if scaled else []


def _variable_entry(table: Section, name: str) -> Section:
    with table.blame(name):
        check_name(name)
    if type(table.values[name]) in (int, float):
        return Section({"start": table.values[name]}, table.file, f"variables.{name}")
    return table.section(name).allow("start", "lower", "upper", "scale", "owner")


def _read_variable(name: str, entry: Section, kind: Kind, parties: Sequence[str]) -> Variable:
    start = entry.get("start", float)
    lower, upper = entry.get("lower", float, -math.inf), entry.get("upper", float, math.inf)
    if not math.isfinite(start):
        raise entry.error("start", "must be finite.")
    if lower > upper or lower == math.inf or upper == -math.inf:
        raise entry.error("lower", f"{lower:g} to {upper:g} holds no number. Swap or mend them.")
    if kind != Kind.GAME and "owner" in entry:
        raise entry.error("owner", 'is only for kind = "game".')
    owner = entry.choice("owner", parties) if kind == Kind.GAME else ""
    return Variable(name, min(max(start, lower), upper), lower, upper, owner)


def _read_uses(file: Section, names: list[str]) -> dict[str, tuple[int, ...]]:
    uses = {}
    for entry in [entry for entry in file.sections("parties") if "uses" in entry]:
        used = entry.list_of("uses", str)
        for name in used:
            if name not in names:
                raise entry.error("uses", f"{name!r} is no variable. {suggest(name, names)}")
        if not used or len(set(used)) < len(used):
            raise entry.error("uses", "must name one or more variables, each once.")
        uses[_read_name(entry)] = tuple(map(names.index, used))
    return uses


def _read_weights(file: Section, parties: int) -> tuple[tuple[float, ...], ...]:
    is_count = not isinstance(file.values.get("weights"), list)
    weights: Any = file.get("weights", int) if is_count else file.get("weights", list)
    with file.blame("weights"):
        return tuple(map(tuple, sweep_weights(weights, parties).tolist()))
