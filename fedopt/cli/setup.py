"""The commands that write files: init, key, add and remove."""

import json
import logging
import os
import re
import shlex
import unicodedata
from collections.abc import Callable, Sequence
from pathlib import Path

from fedopt.cli import starters
from fedopt.cli.terminal import Outcome
from fedopt.errors import SetupError
from fedopt.objectives.tables.regression import PARAMETERS
from fedopt.study.file import add_parties, load_study, remove_parties
from fedopt.study.model.formula import expand
from fedopt.study.model.syntax import parse
from fedopt.study.terms import check_name
from fedopt.support.settings import Section, suggest
from fedopt.transport.keys import create_key_file, parse_public_key, public_key, read_key_file
from fedopt.transport.sockets import Address

log = logging.getLogger("fedopt")


def init_study(
    folder: Path, address: str, formula: str | None = None, loss: str | None = None
) -> Outcome:
    place = Address.parse(address)
    if formula is None and loss is not None:
        raise SetupError("--loss goes with --formula.")
    problem = starters.VARIABLES if formula is None else _model_starter(formula, loss)
    to_edit = "Edit the variables" if formula is None else "Check the loss and declare the columns"
    public = _write_starter(
        folder / "study.toml",
        folder / "coordinator.key",
        lambda key: starters.STUDY.substitute(address=place, key=key, problem=problem),
    )
    text = (
        f"Wrote study.toml and coordinator.key in {folder.absolute()}.\n"
        f"{to_edit}, then add each party's public key with: fedopt add NAME=KEY"
    )
    return Outcome(text, {"study": str(folder / "study.toml"), "public_key": public})


def _model_starter(text: str, loss: str | None) -> str:
    with Section({}, Path("--formula")).blame(""):
        formula = parse(text)
        if formula.signs != ["~"]:
            raise SetupError('needs the form "outcome ~ term + term".')
        expand(formula.operands[1])
    loss = loss or ("cox" if formula.operands[0].calls("Surv") else "logistic")
    if loss not in PARAMETERS:
        raise SetupError(f"--loss: {loss!r} is not known. {suggest(loss, PARAMETERS)}")
    keys = [
        name if re.fullmatch(r"[A-Za-z0-9_]+", name) else _quoted(name) for name in formula.columns
    ]
    columns = "".join(starters.COLUMN.substitute(name=key) for key in keys)
    return starters.MODEL.substitute(formula=_quoted(str(formula)), loss=loss, columns=columns)


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)


def init_party(name: str, folder: Path, table: str | None = None) -> Outcome:
    parts = {"name": _quoted(check_name(name)), "objective": starters.FUNCTION, "policy": ""}
    if table is not None:
        # The file's paths are relative to the file.
        path = table if Path(table).is_absolute() else os.path.relpath(table, folder)
        parts["objective"] = starters.TABLE.substitute(table=_quoted(path))
        parts["policy"] = starters.TABLE_POLICY
    public = _write_starter(
        folder / "party.toml",
        folder / "party.key",
        lambda _: starters.PARTY.substitute(parts),
    )
    if table is None and not (folder / "objective.py").exists():
        (folder / "objective.py").write_text(starters.OBJECTIVE, encoding="utf-8")
    files, to_do = "party.toml, party.key and objective.py", "Edit objective.py"
    if table is not None:
        files, to_do = "party.toml and party.key", "List the columns that you allow under [policy]"
    text = (
        f"Wrote {files} in {folder.absolute()}.\n"
        f"{to_do}. Send this line to the coordinator, who sends back study.toml:\n"
        f"  {shlex.quote(f'{name}={public}')}"
    )
    return Outcome(text, {"party": str(folder / "party.toml"), "name": name, "public_key": public})


def key(file: Path) -> Outcome:
    created = not file.exists()
    public = _public_half(file)
    news = f"Made the secret key {file}." if created else f"{file} exists, and is left as it is."
    text = f"{news} Its public key:\n{public}"
    return Outcome(text, {"file": str(file), "created": created, "public_key": public})


def add(entries: Sequence[str], study: Path) -> Outcome:
    keys: dict[str, bytes] = {}
    for entry in entries:
        name, _, text = entry.rpartition("=")
        if not name or name in keys:
            raise SetupError("give each party once, as NAME=KEY, with no spaces around the sign.")
        try:
            keys[name] = parse_public_key(text)
        except SetupError as error:
            raise SetupError(f"the key of {name!r} is {error}") from None
    return _roster_changed(study, add_parties(study, keys))


def remove(names: Sequence[str], study: Path) -> Outcome:
    roster = remove_parties(study, [unicodedata.normalize("NFC", name) for name in names])
    log.warning(
        "If this study has been run, tell the parties first: two runs that differ by one party "
        "show the coordinator that party's own objective, as their difference."
    )
    return _roster_changed(study, roster)


def _roster_changed(study: Path, roster: list[str]) -> Outcome:
    text = f"The roster: {', '.join(roster) or 'nobody'}."
    try:
        fingerprint = load_study(study).fingerprint
    except SetupError as error:  # A game, say, whose other owners are still to be added.
        return Outcome(f"{text} The study is not ready yet: {error}", {"parties": roster})
    text += f" Send {study} to every party.\nStudy fingerprint: {fingerprint}"
    return Outcome(text, {"parties": roster, "fingerprint": fingerprint})


def _public_half(key_file: Path) -> str:
    if key_file.exists():
        return public_key(read_key_file(key_file)).hex()
    return create_key_file(key_file).hex()


def _write_starter(file: Path, key_file: Path, text: Callable[[str], str]) -> str:
    if file.exists():
        raise SetupError(f"{file} exists, and is left as it is. Name another folder.")
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        public = _public_half(key_file)
        file.write_text(text(public), encoding="utf-8")
    except OSError as error:
        raise SetupError(f"cannot write {file}: {error.strerror}.") from None
    return public
