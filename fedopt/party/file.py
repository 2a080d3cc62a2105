"""Reads party.toml, which is private to one organisation."""

from __future__ import annotations

import contextlib
import math
import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fedopt.errors import SetupError
from fedopt.objectives.function import load_function
from fedopt.objectives.tables.loading import load_table
from fedopt.objectives.tables.policy import TABLE_KEYS, TablePolicy
from fedopt.party.definition import Party, Policy, Privacy
from fedopt.party.model_guard import tell_of_gaps
from fedopt.party.model_table import load_model_table
from fedopt.privacy.gaussian import Gaussian
from fedopt.privacy.mechanisms import Additive, Mixed, PowerSchedule, Schedule
from fedopt.study.terms import Study
from fedopt.support.settings import Section, suggest
from fedopt.transport.proxy import Proxy

FORMAT = 1

_TOP_LEVEL = ("format", "name", "study", "key", "state", "workers", "dask", "disagreement")
_ADDITIVE: dict[str, Any] = {"epsilon": float, "per_run": float, "scale": Schedule, "factor": float}
_MECHANISMS: dict[str, tuple[Callable[..., Privacy], dict[str, Any]]] = {
    "additive": (Additive, _ADDITIVE),
    "mixed": (Mixed, _ADDITIVE | {"spread": Schedule, "either_or": bool, "own_gamma": bool}),
    "gaussian": (
        Gaussian,
        {"epsilon": float, "delta": float, "clip": float, "per_run": float, "trusted": int},
    ),
    "none": (lambda: None, {}),
}


@dataclass(frozen=True)
class PartyFile:
    """All that can be read without the study. `load` then adds the objective and the policy."""

    file: Section
    name: str
    study_path: Path
    key_path: Path
    state: Path
    privacy: Privacy
    dask: str | None
    proxy: Proxy | None

    @classmethod
    def read(cls, path: Path) -> PartyFile:
        file = Section.read(path).check_format(FORMAT)
        file.refuse_seed().allow(*_TOP_LEVEL, "proxy", "rounding", "objective", "privacy", "policy")
        name = unicodedata.normalize("NFC", file.get("name", str))
        if "workers" in file and "dask" in file:
            raise file.error("dask", "give workers or dask, not both.")
        return cls(
            file,
            name,
            study_path=file.path("study", "study.toml"),
            key_path=file.path("key", "party.key"),
            state=file.path("state", "state/" + re.sub(r"[^\w-]", "_", name)),
            privacy=_read_privacy(file.section("privacy").refuse_seed()),
            dask=file.get("dask", str, None),
            proxy=_read_proxy(file),
        )

    @property
    def ledger_path(self) -> Path:
        return self.state / "ledger.sqlite"

    def check_not_renamed(self) -> None:
        """The default state folder follows the name, so a new name would mean a new budget."""
        home = self.file.file.absolute().parent
        if "state" in self.file or self.state.parent != home / "state" or self.ledger_path.exists():
            return
        ledgers = set(home.glob(f"state/*/{self.ledger_path.name}"))
        for path in home.glob(f"*{self.file.file.suffix}") if ledgers else ():
            with contextlib.suppress(SetupError):  # Not every such file is a party's.
                other = PartyFile.read(path)
                if other.key_path.resolve() != self.key_path.resolve():
                    ledgers.discard(other.ledger_path)
        if ledgers:
            found = min(ledgers).parent.name
            raise self.file.error(
                "state",
                f"{self.name!r} has no ledger, but state/{found} holds one that is no other "
                f'party\'s. If this party had that name, set state = "state/{found}" to keep its '
                f'account. If its data are other data, set state = "state/{self.state.name}".',
            )

    def load(self, study: Study, objective: Callable[..., Any] | None = None) -> Party:
        file = self.file
        if self.name not in study.roster:
            raise file.error(
                "name",
                f"{self.name!r} is not on the study's roster. {suggest(self.name, study.roster)} "
                "If it is new, get the study again once the coordinator has added it.",
            )
        self.check_not_renamed()
        policy = _read_policy(file.section("policy"), study)
        disagreement, workers = file.get("disagreement", float, None), file.get("workers", int, 1)
        rounding = file.get("rounding", str, None)
        if objective or "table" not in file.section("objective"):
            for key in file.section("policy").values.keys() & TABLE_KEYS:
                raise file.section("policy").error(
                    key, "holds only for objective.table. Remove it."
                )
        objective = objective or self._read_objective(study)
        with file.blame(""):
            return Party(
                self.name,
                objective,
                self.privacy,
                policy=policy,
                disagreement=disagreement,
                workers=workers,
                rounding=rounding,
            )

    def _read_objective(self, study: Study) -> Callable[..., Any]:
        section = self.file.section("objective")
        names = [study.variables[index].name for index in study.used_by(self.name)]
        per_record = isinstance(self.privacy, Gaussian)
        policy = TablePolicy(self.file.section("policy"))
        if study.model:
            if not per_record:
                tell_of_gaps(study)
            return load_model_table(
                section,
                study.model,
                site=self.name,
                tallies=study.tallies,
                per_record=per_record,
                policy=policy,
            )
        if "table" in section:
            return load_table(section, names, per_record=per_record, policy=policy)
        if "command" in section:
            from fedopt.objectives.command import load_command

            if isinstance(self.privacy, Gaussian):
                raise section.error("command", "gives one number, and Gaussian needs one a record.")
            return load_command(section, names, state_dir=self.state)
        section.allow("function", "table", "command")
        if "function" not in section:
            raise section.error("", "missing. Give it a function, a table or a command.")
        return load_function(section, "function")


def _read_proxy(file: Section) -> Proxy | None:
    if "proxy" not in file:
        return None
    with file.blame("proxy"):
        return Proxy.parse(str(file.values["proxy"]))


def _read_privacy(section: Section) -> Privacy:
    every = {name for _, settings in _MECHANISMS.values() for name in settings}
    section.allow("mechanism", *sorted(every))
    mechanism = section.choice("mechanism", _MECHANISMS, "additive")
    build, kinds = _MECHANISMS[mechanism]
    for key in section.values.keys() - {"mechanism", *kinds}:
        raise section.error(key, f'has no meaning with mechanism = "{mechanism}".')
    required = ("epsilon", "delta", "clip") if build is Gaussian else ()
    arguments = {
        key: _read_schedule(section, key) if kind == Schedule else section.get(key, kind)
        for key, kind in kinds.items()
        if key in section or key in required
    }
    with section.blame(""):
        return build(**arguments)


def _read_schedule(section: Section, key: str) -> Schedule:
    if not isinstance(section.values[key], dict):
        return section.get(key, float)
    table = section.section(key).allow("start", "power")
    return PowerSchedule(table.get("start", float), table.get("power", float))


def _read_policy(section: Section, study: Study) -> Policy:
    keys = ("box", "max_points", "min_parties", "require_masking", "answer_seconds")
    section.allow(*keys, *TABLE_KEYS)
    box = section.section("box").allow(*study.variable_names)
    arguments: dict[str, Any] = {
        "box": [_read_range(box, name) for name in study.variable_names],
        "max_points": section.get("max_points", int, None),
        "min_parties": section.get("min_parties", int, 1),
        "require_masking": section.get("require_masking", bool, True),
        "answer_seconds": section.get("answer_seconds", float, None),
    }
    with section.blame(""):
        return Policy(**arguments)


def _read_range(box: Section, name: str) -> list[float]:
    ends = box.list_of(name, float) if name in box else [-math.inf, math.inf]
    if len(ends) != 2 or ends[0] > ends[1]:
        raise box.error(name, "must be [lower, upper], with lower <= upper.")
    return ends
