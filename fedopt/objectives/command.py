"""A command as the objective: x goes in as JSON or as arguments, and a number comes out."""

import hashlib
import json
import math
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from fedopt.errors import ObjectiveError
from fedopt.objectives.logs import log
from fedopt.objectives.outcome import Outcome, read_json
from fedopt.objectives.processes import process_tree
from fedopt.support.arrays import Floats
from fedopt.support.settings import Section, suggest, unicode_encoding

_PLACEHOLDER = re.compile(r"\{([^{}]+)\}")
# Fortran writes D for E, and no letter at all before an exponent of three digits.
_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[edq]([+-]?\d+)|([+-]\d{3}))?", re.IGNORECASE)
_OUTPUT_BYTES = 16 << 20
_LOGGED_BYTES = 8 << 10


class _FailedPoint(Exception):
    """Why an evaluation gave no value."""


@dataclass(frozen=True)
class CommandObjective:
    arguments: Sequence[str]
    variables: Sequence[str]
    as_json: bool
    files: Sequence[Path]
    output: str | None
    label: str | None
    timeout: float | None
    keep: bool
    folders: Path
    fingerprint: str

    def __call__(self, x: Floats) -> float | Outcome:
        point = dict(zip(self.variables, map(float, x), strict=True))
        try:
            self.folders.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            self.folders.mkdir(mode=0o700, exist_ok=True)
            with (
                tempfile.TemporaryFile(dir=self.folders) as stdout,
                tempfile.TemporaryFile(dir=self.folders) as stderr,
            ):
                return self._evaluate(point, stdout, stderr)
        except OSError as error:
            raise ObjectiveError(
                f"cannot run {self.arguments[0]}: {error}. Check that it runs by hand (a script "
                f"needs a first line such as #!/bin/sh) and that {self.folders} can be written."
            ) from error

    def _evaluate(
        self, point: dict[str, float], stdout: IO[bytes], stderr: IO[bytes]
    ) -> float | Outcome:
        folder = Path(tempfile.mkdtemp(prefix="point-", dir=self.folders))
        try:
            for path in self.files:
                copy = shutil.copytree if path.is_dir() else shutil.copy
                copy(path, folder / path.name)
            self._run(point, folder, stdout, stderr)
            output = self._output(folder, stdout)
            return (self.label is None and read_json(output)) or _parse(output, self.label)
        except _FailedPoint as failure:
            reason = f"failed point {json.dumps(point)}: the command {failure}"
            log.warning("%s", reason)
            self._record_failure(reason, _tail(stderr, _LOGGED_BYTES))
            return math.nan
        finally:
            if text := _tail(stderr, _LOGGED_BYTES).strip():
                log.warning("the command's stderr: %s", text)
            if self.keep:
                log.info("kept %s for %s", folder, json.dumps(point))
            else:
                shutil.rmtree(folder, ignore_errors=True)

    def _record_failure(self, reason: str, stderr: str) -> None:
        """Also in a file, because a cluster's log does not reach the party."""
        with (self.folders / "failures.log").open("a", encoding="utf-8") as file:
            file.write(f"{time.strftime('%Y-%m-%d %H:%M:%S')} {reason}\n{stderr}\n")

    def _run(
        self, point: dict[str, float], folder: Path, stdout: IO[bytes], stderr: IO[bytes]
    ) -> None:
        # Files, not pipes: nothing blocks when the program ignores its input or leaves a child.
        with tempfile.TemporaryFile(dir=self.folders) as stdin:
            if self.as_json:
                stdin.write(json.dumps(point).encode() + b"\n")
                stdin.seek(0)
            arguments = self.arguments if self.as_json else _fill(self.arguments, point)
            with process_tree(
                arguments, cwd=folder, stdin=stdin, stdout=stdout, stderr=stderr
            ) as process:
                try:
                    code = process.wait(self.timeout)
                except subprocess.TimeoutExpired:
                    raise _FailedPoint(f"passed its time limit of {self.timeout:g} s") from None
        if code:
            raise _FailedPoint(f"exited with {code}" if code > 0 else f"died of signal {-code}")

    def _output(self, folder: Path, stdout: IO[bytes]) -> str:
        if self.output is None:
            return _tail(stdout, _OUTPUT_BYTES)
        if not (folder / self.output).is_file():
            raise _FailedPoint(f"wrote no file {self.output!r}")
        with (folder / self.output).open("rb") as file:
            return _tail(file, _OUTPUT_BYTES)


def load_command(
    section: Section, variables: Sequence[str], *, state_dir: Path
) -> CommandObjective:
    """The objective that party.toml's `[objective]` describes with `command = [...]`."""
    section.allow("command", "input", "files", "output", "label", "timeout", "keep")
    if not isinstance(section.values.get("command"), list) or not section.values["command"]:
        example = '["./simulate", "--fast"]'
        raise section.error("command", f"list the program and each argument, as in {example}.")
    words = section.list_of("command", str)
    home = section.file.absolute().parent
    files = _files(section, home)
    output, label = section.get("output", str, None), section.get("label", str, None)
    if output is not None and (Path(output).anchor or ".." in Path(output).parts):
        raise section.error("output", "must be a file inside the working folder, such as out.txt.")
    # The command runs elsewhere, so a file named relative to party.toml needs its full path.
    local = {output, *(path.name for path in files)}
    named = {w: home / w for w in words[1:] if w not in local and os.path.isfile(home / w)}
    launcher, program = _program(section, home, words[0])
    as_json = _takes_json(section, words, variables)
    timeout = _timeout(section)
    settings = [words, list(variables), as_json, output, label, [path.name for path in files]]
    return CommandObjective(
        arguments=[*launcher, str(program), *(str(named.get(w, w)) for w in words[1:])],
        variables=tuple(variables),
        as_json=as_json,
        files=files,
        output=output,
        label=label,
        timeout=timeout,
        keep=section.get("keep", bool, False),
        folders=state_dir.absolute() / "evaluations",
        fingerprint=_fingerprint(section, settings, [program, *named.values(), *files]),
    )


def _program(section: Section, home: Path, name: str) -> tuple[list[str], Path]:
    """What must launch the program, if anything, and its full path."""
    beside = section.locate("command", name)
    found = shutil.which(beside) or (not os.path.dirname(name) and shutil.which(name))
    if beside.suffix == ".py" and beside.is_file() and (not found or sys.platform == "win32"):
        return [sys.executable], beside
    if found:
        return [], Path(found).absolute()
    if beside.is_file():
        raise section.error("command", f"{beside} is not executable. Run chmod +x on it.")
    raise section.error(
        "command",
        f"no program {name!r} in {home} or on PATH. There is no shell: give the program and "
        "each argument as separate items.",
    )


def _files(section: Section, home: Path) -> list[Path]:
    names = section.list_of("files", str) if "files" in section else []
    paths = [Path(os.path.normpath(section.locate("files", name))) for name in names]
    for path in paths:
        if not path.exists():
            raise section.error("files", f"{path} does not exist. Check the path.")
        if home.is_relative_to(path):
            raise section.error("files", f"{path} holds the party's own files. Use a subfolder.")
        if [other.name for other in paths].count(path.name) > 1:
            raise section.error("files", f"two are named {path.name!r}. Rename one.")
    return paths


def _takes_json(section: Section, words: Sequence[str], variables: Sequence[str]) -> bool:
    names = [name for word in words[1:] for name in _PLACEHOLDER.findall(word)]
    default = "arguments" if set(names) & set(variables) else "json"
    if section.choice("input", ("json", "arguments"), default) == "json":
        return True
    for name in names:
        if name.isidentifier() and name not in variables:
            raise section.error("command", f"{{{name}}} is no variable. {suggest(name, variables)}")
    return False


def _timeout(section: Section) -> float | None:
    seconds = section.get("timeout", float, math.inf)
    if seconds <= 0:
        raise section.error("timeout", "must be above 0 seconds. Leave it out for no limit.")
    return None if math.isinf(seconds) else seconds


def _fingerprint(section: Section, settings: object, paths: Sequence[Path]) -> str:
    digest = hashlib.sha256(repr(settings).encode())
    for root in paths:
        for path in filter(Path.is_file, [root, *sorted(root.rglob("*"))]):
            digest.update(os.fsencode(path.relative_to(root)))
            try:
                with path.open("rb") as file:
                    digest.update(hashlib.file_digest(file, "sha256").digest())
            except OSError as error:
                problem = f"cannot read {path}: {error.strerror}. Check its permissions."
                raise section.error("command", problem) from None
    return digest.hexdigest()


def _fill(arguments: Sequence[str], point: dict[str, float]) -> list[str]:
    """Puts each value in its {placeholder}; where there is none, all values go last."""
    filled = [
        _PLACEHOLDER.sub(lambda match: str(point.get(match[1], match[0])), argument)
        for argument in arguments
    ]
    return filled if filled != list(arguments) else [*filled, *map(str, point.values())]


def _tail(file: IO[bytes], size: int) -> str:
    file.seek(0)
    encoding = unicode_encoding(file.read(200))
    start = max(0, file.seek(0, os.SEEK_END) - size)
    file.seek(start - start % 4)  # At a whole character of UTF-16 or UTF-32.
    return file.read().decode(encoding, errors="replace")


def _parse(output: str, label: str | None) -> float:
    """The number on the last line, or the one that follows the last `label`."""
    if label is None:
        text = output.strip().replace("\r", "\n").rpartition("\n")[2].strip()
    else:
        pattern = rf"(?<!\w){re.escape(label)}(?:(?<!\w)|(?!\w))[ \t=:]*(\S*)"
        found = re.findall(pattern, output)
        if not found:
            raise _FailedPoint(f"did not print {label!r}")
        text = found[-1].rstrip(",;}")
    match = _NUMBER.fullmatch(text)
    value = float(f"{match[1]}e{match[2] or match[3] or 0}") if match else math.nan
    if not math.isfinite(value):
        hint = "" if label else '. If text comes before the number, set label = "that text"'
        if text.endswith("}") and not label:  # A label would read the cost and drop the rest.
            hint = ', nor valid JSON with a "cost"'
        raise _FailedPoint(f"gave {text[-200:]!r}, which is not a finite number{hint}")
    return value
