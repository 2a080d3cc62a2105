"""The value of a parsed expression in each row. NaN is a missing value, and 1 and 0 are truth."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np

from fedopt.errors import SetupError
from fedopt.objectives.tables.cells import label
from fedopt.study.model.syntax import Node
from fedopt.support.arrays import Floats
from fedopt.support.settings import suggest

Levels: TypeAlias = Mapping[str, tuple[str, ...]]
"""Each factor's levels. In the data, a factor's value is its level's index."""

_FUNCTIONS: dict[str, Callable[[Any], Any]] = {
    "I": np.positive,
    "log": np.log,
    "log2": np.log2,
    "log10": np.log10,
    "log1p": np.log1p,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "abs": np.abs,
}
_ARITHMETIC = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}
_TESTS = {
    "==": np.equal,
    "!=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "&": np.logical_and,
    "|": np.logical_or,
}


def evaluate(node: Node, data: Mapping[str, Floats], levels: Levels) -> Floats:
    """Raises SetupError for what makes no sense, whatever the data are."""
    if not node.columns:
        raise SetupError(f"{node} names no column. Put a name that has spaces in `backticks`.")
    with np.errstate(all="ignore"):
        return np.asarray(_Evaluator(data, levels).value(node), dtype=float)


def is_test(node: Node) -> bool:
    if node.kind == "(" or (node.calls("I") and node.operands):
        return is_test(node.operands[0])
    return node[:2] == ("unary", "!") or any(sign in (*_TESTS, "%in%") for sign in node.signs)


class _Evaluator:
    def __init__(self, data: Mapping[str, Floats], levels: Levels) -> None:
        self._data, self._levels = data, levels

    def value(self, node: Node) -> Any:
        if node.kind == "number":
            return node.number
        if node.kind == "name" and node.text not in self._levels:
            return self._data[node.text]
        if node.kind == "name":
            example = f"{node} == {Node('text', self._levels[node.text][-1])}"
            raise SetupError(f"{node} has levels, so it is no number. Test it, as in {example}.")
        if node.kind == "text":
            raise SetupError(
                f"{node} is text, which only a column with declared levels can equal: set "
                f"columns.NAME.levels = [{node}, ...]. If it is a name, put it in `backticks`."
            )
        if node.kind == "chain":
            return self._chain(node)
        if node.kind == "call":
            return self._function(node)(self.value(node.operands[0]))
        inner = self.value(node.operands[0])
        if node.text == "!":
            return _test("==", inner, 0.0)
        return -inner if node.text == "-" else inner

    def _function(self, node: Node) -> Callable[[Any], Any]:
        if node.text not in _FUNCTIONS:
            raise SetupError(f"{node.text}() has no meaning here. {suggest(node.text, _FUNCTIONS)}")
        if len(node.operands) != 1:
            raise SetupError(f"{node}: {node.text}() takes one argument.")
        return _FUNCTIONS[node.text]

    def _chain(self, node: Node) -> Any:
        if len(node.signs) > 1 and is_test(node) and node.signs[0] not in "&|":
            raise SetupError(f"{node}: make one comparison at a time, and join them with &.")
        first, second, *_ = node.operands
        if node.text == "%in%":
            return self._is_among(first, second.operands if second.calls("c") else (second,))
        for factor, literal in ((first, second), (second, first)):
            if node.text in ("==", "!=") and self._is_factor(factor):
                return _test(node.text, self._is_among(factor, (literal,)), 1.0)
        total = self.value(first)
        for sign, operand in zip(node.signs, node.operands[1:], strict=True):
            if sign in _TESTS:
                total = _test(sign, total, self.value(operand))
            elif sign in _ARITHMETIC:
                total = _ARITHMETIC[sign](total, self.value(operand))
            else:
                raise SetupError(f"{node}: {sign} has no meaning here.")
        return total

    def _is_factor(self, node: Node) -> bool:
        return node.kind == "name" and node.text in self._levels

    def _is_among(self, node: Node, options: tuple[Node, ...]) -> Any:
        if self._is_factor(node):
            values, wanted = self._data[node.text], [self._index(node, o) for o in options]
        else:
            values, wanted = self.value(node), list(map(self.value, options))
        return np.where(np.isnan(values), np.nan, sum(values == one for one in wanted) > 0)

    def _index(self, factor: Node, literal: Node) -> int:
        levels = self._levels[factor.text]
        wanted = label(literal.text if literal.kind == "text" else str(literal))
        if literal.columns or wanted not in map(label, levels):
            example = Node("text", levels[0])
            raise SetupError(f"{literal} is no level of {factor}. Name one in quotes: {example}.")
        return list(map(label, levels)).index(wanted)


def _test(sign: str, left: Any, right: Any) -> Any:
    """As in R, it is missing if a side is, unless the other side settles it."""
    gaps = np.isnan(left), np.isnan(right)
    unknown = gaps[0] | gaps[1]
    if sign == "&":
        unknown &= (left != 0) & (right != 0)
    elif sign == "|":
        unknown &= (gaps[0] | (left == 0)) & (gaps[1] | (right == 0))
    return np.where(unknown, np.nan, _TESTS[sign](left, right))
