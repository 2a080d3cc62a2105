"""Reads TOML settings, with errors that name the file, the key and the fix."""

from __future__ import annotations

import codecs
import contextlib
import difflib
import math
import os
import tomllib
import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar, overload

from fedopt.errors import SetupError
from fedopt.support.text import printable

T = TypeVar("T")
D = TypeVar("D")

_REQUIRED: Any = object()
_KIND_NAMES: dict[type, str] = {
    bool: "true or false, without quotes",
    int: "a whole number, without quotes",
    float: "a number, without quotes",
    str: "text in quotes",
    list: "a list in [brackets]",
    dict: "a table",
}
# UTF-32 comes first: its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def unicode_encoding(data: bytes) -> str:
    """The Unicode encoding that a file's mark or zero bytes show; UTF-8 if nothing does."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[0:200:2].count(0), data[1:200:2].count(0)
    if max(even, odd) > len(data[:200]) // 8:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


def read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise SetupError(f"cannot read {path}: {error.strerror}. Check the path.") from None


def read_text(path: Path) -> str:
    """A text file as any editor saves it, with plain newlines."""
    data = read_bytes(path)
    try:
        text = data.decode(unicode_encoding(data))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise SetupError(f"{path}, line {line}: not Unicode text. Save it as UTF-8.") from None
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def suggest(name: str, valid: Iterable[str]) -> str:
    """A sentence that offers the valid name nearest to a wrong one."""
    by_folded = {choice.casefold(): printable(choice) for choice in valid}
    nearest = difflib.get_close_matches(name.casefold(), by_folded, n=1, cutoff=0.5)
    if nearest:
        return f"Did you mean {by_folded[nearest[0]]!r}?"
    return f"Valid names: {', '.join(by_folded.values()) or 'none'}."


class Section:
    """One table of a TOML file. Call `allow` first, so that a misspelling is named as one."""

    def __init__(self, values: Mapping[str, Any], file: Path, name: str = "") -> None:
        self.values = values
        self.file = file
        self.name = name

    @classmethod
    def read(cls, file: Path) -> Section:
        return cls.parse(read_text(file), file)

    @classmethod
    def parse(cls, text: str, file: Path) -> Section:
        try:
            return cls(tomllib.loads(text), file)
        except RecursionError:
            raise SetupError(f"{file} has brackets nested too deeply to be settings.") from None
        except ValueError as error:
            if "\xa0" in text:  # Mail programs swap spaces for no-break ones.
                return cls.parse(text.replace("\xa0", " "), file)
            raise SetupError(
                f"{file} is not valid TOML: {error}. Each line is a [heading], a # comment or "
                "name = value. Text needs straight quotes, a Windows path 'single' ones, and a "
                "number a decimal point."
            ) from None

    def __contains__(self, key: str) -> bool:
        return key in self.values

    def error(self, key: str, problem: str) -> SetupError:
        where = printable(self._qualify(key))  # A study's keys come from the other side.
        return SetupError(": ".join(filter(None, [str(self.file), where, problem])))

    @contextlib.contextmanager
    def blame(self, key: str) -> Iterator[None]:
        """Puts the file and the key in front of an error from code that knows neither."""
        try:
            yield
        except SetupError as error:
            raise self.error(key, str(error)) from None

    def refuse_seed(self) -> Section:
        if "seed" in self:
            raise self.error(
                "seed", "would make the noise predictable. Only a simulation takes one: --seed."
            )
        return self

    def check_format(self, newest: int) -> Section:
        version = self.get("format", int, 1)
        if not 1 <= version <= newest:
            raise self.error("format", f"is {version}, and this fedopt reads {newest}. Upgrade it.")
        return self

    def allow(self, *keys: str) -> Section:
        for key in self.values:
            if key not in keys:
                raise self.error(key, f"unknown setting. {suggest(key, keys)}")
        return self

    @overload
    def get(self, key: str, kind: type[T]) -> T: ...
    @overload
    def get(self, key: str, kind: type[T], default: D) -> T | D: ...
    def get(self, key: str, kind: type, default: Any = _REQUIRED) -> Any:
        if key in self.values:
            return self._checked(key, self.values[key], kind)
        if default is _REQUIRED:
            raise self.error(key, f"missing. Set it to {_KIND_NAMES[kind]}.")
        return default

    def list_of(self, key: str, kind: type[T]) -> list[T]:
        return [self._checked(key, item, kind) for item in self.get(key, list)]

    def choice(self, key: str, choices: Iterable[str], default: str = _REQUIRED) -> str:
        value = self.get(key, str, default)
        valid = list(choices)
        if value not in valid:
            raise self.error(key, f"{value!r} is not known. {suggest(value, valid)}")
        return value

    def path(self, key: str, default: str = _REQUIRED) -> Path:
        """A path, relative to the file that names it."""
        return self.locate(key, self.get(key, str, default))

    def locate(self, key: str, name: str) -> Path:
        """The file that `name`, in the setting `key`, stands for."""
        if any(unicodedata.category(letter) in ("Cc", "Cs") for letter in name):
            raise self.error(key, f"{name!r} is no path. Put a Windows path in 'single' quotes.")
        # Path.expanduser would raise for a user that this machine does not have.
        return self.file.absolute().parent / os.path.expanduser(name)

    def section(self, key: str) -> Section:
        """A sub-table; an empty one if it is absent."""
        return Section(self.get(key, dict, {}), self.file, self._qualify(key))

    def sections(self, key: str) -> list[Section]:
        """An array of tables; an empty one if it is absent."""
        tables = self.list_of(key, dict) if key in self else []
        return [
            Section(table, self.file, f"{self._qualify(key)}[{number}]")
            for number, table in enumerate(tables, 1)
        ]

    def _qualify(self, key: str) -> str:
        return ".".join(part for part in (self.name, key) if part)

    def _checked(self, key: str, value: Any, kind: type) -> Any:
        if type(value) is int and value.bit_length() > 1023:
            raise self.error(key, "is too large a number.")
        if kind is float and type(value) is int:
            return float(value)
        if kind is int and type(value) is float and value.is_integer():
            return int(value)
        if type(value) is not kind or (isinstance(value, float) and math.isnan(value)):
            raise self.error(key, f"must be {_KIND_NAMES[kind]}, not {value!r}.")
        return value
