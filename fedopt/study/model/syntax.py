"""Parses the part of R's syntax that formulas use. Nothing here is ever run as Python."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import NamedTuple

from fedopt.errors import SetupError

_LONGEST = 20_000
_DEEPEST = 40
_TOKEN = re.compile(
    r"""\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)
    |(?P<name>(?:[^\W\d]|\.)[\w.]*)|`(?P<quoted>[^`]+)`|"(?P<text>[^"]*)"|'(?P<single>[^']*)'
    |(?P<sign>%in%|[<>=!]=|\*\*|[-+*/^:~<>&|!(),])|(?P<other>\S))""",
    re.VERBOSE,
)
# How tightly each operator binds, as in R.
_BINARY = {
    "~": 1,
    "|": 2,
    "&": 3,
    **dict.fromkeys(("==", "!=", "<", "<=", ">", ">="), 5),
    **dict.fromkeys("+-", 6),
    **dict.fromkeys("*/", 7),
    "%in%": 8,
    ":": 9,
    "^": 11,
}
_UNARY = {"!": 4, "-": 10, "+": 10}
_TRUTHS = {"TRUE": "1", "FALSE": "0"}


class Node(NamedTuple):
    """`kind` is name, number, text, call, unary, chain or (.

    A chain is operands joined by operators of one rank, which `text` lists with spaces between.
    So a sum of a thousand terms is no deeper than one of two.
    """

    kind: str
    text: str
    operands: tuple[Node, ...] = ()

    def __str__(self) -> str:
        """As R prints it."""
        inner = list(map(str, self.operands))
        if self.kind == "chain":
            signs = [sign if sign in "^/:" else f" {sign} " for sign in self.signs]
            return "".join(map(str.__add__, ["", *signs], inner))
        if self.kind in ("call", "("):
            return f"{self.text}({', '.join(inner)})"
        if self.kind == "text":
            return f"'{self.text}'" if '"' in self.text else f'"{self.text}"'
        if self.kind == "name" and not re.fullmatch(r"[^\W\d_][\w.]*", self.text):
            return f"`{self.text}`"
        return self.text + "".join(inner)

    @property
    def signs(self) -> list[str]:
        return self.text.split() if self.kind == "chain" else []

    @property
    def number(self) -> float:
        return float(_TRUTHS.get(self.text, self.text))

    def calls(self, *functions: str) -> bool:
        return self.kind == "call" and self.text in functions

    def walk(self) -> Iterator[Node]:
        yield self
        for operand in self.operands:
            yield from operand.walk()

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(node.text for node in self.walk() if node.kind == "name"))


def parse(source: str) -> Node:
    source = " ".join(source.split())
    if len(source) > _LONGEST or not source.isprintable():
        raise SetupError(f"must be printable text of at most {_LONGEST:,} characters.")
    parser = _Parser(source)
    node = parser.expression(0, 0)
    parser.expect("")
    return node


class _Parser:
    def __init__(self, source: str) -> None:
        self._source = source
        self._tokens = _TOKEN.finditer(source)
        self._advance()

    def expression(self, least_rank: int, depth: int) -> Node:
        if depth > _DEEPEST:
            raise self._error("this is nested too deeply")
        node = self._operand(depth)
        while (rank := _BINARY.get(self._sign or "", 0)) > least_rank:
            signs, operands = [], [node]
            while _BINARY.get(self._sign or "") == rank:
                signs.append(self._advance())
                # Powers group from the right.
                operands.append(self.expression(rank - (signs[-1] == "^"), depth + 1))
            node = Node("chain", " ".join(signs), tuple(operands))
        return node

    def expect(self, sign: str) -> None:
        if self._sign != sign:
            wanted = repr(sign) if sign else "an operator, such as +,"
            raise self._error(f"{wanted} is missing. Put a name that has spaces in `backticks`")
        self._advance()

    def _operand(self, depth: int) -> Node:
        kind, sign = self._kind, self._sign
        if sign in _UNARY:
            return Node("unary", self._advance(), (self.expression(_UNARY[sign], depth + 1),))
        if sign == "(":
            return Node("(", "", self._arguments(depth, several=False))
        if kind in ("sign", "other", ""):
            raise self._error("a name or a number is missing. Put an unusual name in `backticks`")
        text = self._advance()
        if kind == "name" and self._sign == "(":
            return Node("call", text, self._arguments(depth, several=True))
        if kind == "name" and text in _TRUTHS:
            kind = "number"
        return Node({"quoted": "name", "single": "text"}.get(kind, kind), text)

    def _arguments(self, depth: int, *, several: bool) -> tuple[Node, ...]:
        self.expect("(")
        arguments = [] if several and self._sign == ")" else [self.expression(0, depth + 1)]
        while several and self._sign == ",":
            self._advance()
            arguments.append(self.expression(0, depth + 1))
        self.expect(")")
        return tuple(arguments)

    def _advance(self) -> str:
        """Returns the text of the token that it leaves. At the end, `_sign` is empty."""
        left: str = getattr(self, "_text", "")
        match = next(self._tokens, None)
        self._kind = (match and match.lastgroup) or ""
        self._text = match[self._kind] if match else ""
        self._place = match.start() if match else len(self._source)
        if self._kind == "sign":
            self._text = self._text.replace("**", "^")
        self._sign = self._text if self._kind in ("sign", "") else None
        return left

    def _error(self, problem: str) -> SetupError:
        rest = self._source[self._place :].lstrip()
        if self._kind == "other" and self._text == "=":
            problem = "compare with ==, and give arguments without their names"
        return SetupError(f"at {repr(rest[:20]) if rest else 'the end'}: {problem}.")
