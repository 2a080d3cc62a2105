"""Expands the right side of a formula into terms, and those into coefficients, by R's rules."""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeAlias

from fedopt.errors import SetupError
from fedopt.study.model.syntax import Node
from fedopt.support.limits import MAX_VARIABLES

Term: TypeAlias = frozenset[Node]
"""The parts that are multiplied. The intercept has none."""

INTERCEPT: Term = frozenset()
_TOO_MANY = f"this has more than {MAX_VARIABLES} coefficients."


class Coefficient(NamedTuple):
    """It multiplies its parts: each a number, or 1 where a factor has the level of that index."""

    name: str
    parts: tuple[tuple[Node, int | None], ...]


def expand(side: Node) -> list[Term]:
    """Main effects first, then pairs, and so on. The intercept is there unless it is removed."""
    return sorted(_sum(side, [INTERCEPT]), key=len)


def coefficients(
    terms: Sequence[Term], order: Sequence[Node], levels_of: Callable[[Node], dict[int, str] | None]
) -> list[Coefficient]:
    """A factor loses its first level where an earlier term already stands for that one."""
    found: list[Coefficient] = []
    has_constant = INTERCEPT in terms
    for place, term in enumerate(terms):
        parts = sorted(term, key=order.index)
        choices: list[Sequence[tuple[str, int | None]]] = []
        for part in parts:
            levels, rest = levels_of(part), term - {part}
            if levels is None:
                choices.append([(str(part), None)])
                continue
            is_covered = any(rest <= other for other in terms[:place]) if rest else has_constant
            has_constant |= not rest
            choices.append([(f"{part}{name}", i) for i, name in levels.items()][is_covered:])
        if len(found) + math.prod(map(len, choices)) > MAX_VARIABLES:
            raise SetupError(_TOO_MANY)
        cells = list(itertools.product(*choices[::-1]))  # The first factor varies fastest.
        if len(parts) > 1 and list(map(len, choices)) == [len(levels_of(p) or ()) for p in parts]:
            # All the cells add up to a constant. Beside another, R gives the last no estimate.
            cells, has_constant = cells[: len(cells) - has_constant], True
        for backwards in cells:
            name = ":".join(name for name, _ in backwards[::-1]) or "(Intercept)"
            indices = [index for _, index in backwards[::-1]]
            found.append(Coefficient(name, tuple(zip(parts, indices, strict=True))))
    return found


def _sum(node: Node, terms: list[Term]) -> list[Term]:
    is_sum = bool(node.signs) and node.signs[0] in "+-"
    signs, operands = (["+", *node.signs], node.operands) if is_sum else (["+"], (node,))
    for sign, operand in zip(signs, operands, strict=True):
        adds = sign == "+"
        if operand[:2] == ("unary", "-"):
            adds, operand = not adds, operand.operands[0]
        if operand.kind == "number" and operand.number in (0, 1):
            adds, named = adds == bool(operand.number), [INTERCEPT]
        else:
            named = _terms(operand)
        terms = _distinct([*terms, *named]) if adds else [t for t in terms if t not in named]
    return terms


def _terms(node: Node) -> list[Term]:
    if node.kind == "name" and node.text == ".":
        raise SetupError("'.' would differ between the parties. Name each column.")
    if node.kind in ("name", "call"):
        return [frozenset([node])]
    if node.kind == "(":
        terms = _sum(node.operands[0], [])
        if any(part.kind == "number" for part in (node.operands[0], *_summands(node.operands[0]))):
            raise SetupError(f"{node}: put the 0 or 1 outside the brackets.")
        return terms
    if node.signs and set(node.signs) <= {"*", ":", "/"}:
        terms = _terms(node.operands[0])
        for sign, operand in zip(node.signs, node.operands[1:], strict=True):
            terms = _combine(sign, terms, _terms(operand))
        return terms
    if node.signs == ["^"] and node.operands[0].kind == "(" and node.operands[1].text.isdigit():
        terms = base = _terms(node.operands[0])
        for _ in range(1, int(min(node.operands[1].number, len(base)))):
            terms = _combine("*", terms, base)
        return terms
    if node.kind == "text":
        raise SetupError(f"{node} is text. Put a column's name in `backticks`.")
    if node.signs[:1] == ["|"]:
        raise SetupError(f"{node}: there are no random effects. site() gives each an intercept.")
    # R would quietly read age^2 as age.
    raise SetupError(f"{node} is not a term. For arithmetic or a test, write I({node}).")


def _summands(node: Node) -> tuple[Node, ...]:
    return node.operands if node.kind == "unary" or node.text[:1] in "+-" else ()


def _combine(sign: str, left: list[Term], right: list[Term]) -> list[Term]:
    if len(left) * len(right) > 100 * MAX_VARIABLES:
        raise SetupError(_TOO_MANY)
    if sign == "/":
        return _distinct([*left, *(term.union(*left) for term in right)])
    products = [one | other for one in left for other in right]
    return _distinct(products if sign == ":" else [*left, *right, *products])


def _distinct(terms: Iterable[Term]) -> list[Term]:
    distinct = list(dict.fromkeys(terms))
    if len(distinct) > MAX_VARIABLES:
        raise SetupError(_TOO_MANY)
    return distinct
