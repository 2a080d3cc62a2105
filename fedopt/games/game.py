"""The public part of a game: who owns which variables, and which points are allowed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fedopt.errors import SetupError
from fedopt.solver.arguments import read_start_and_bounds
from fedopt.solver.parts.linear import nearest_feasible
from fedopt.solver.parts.region import Region
from fedopt.solver.public_constraints import read_linear
from fedopt.support.arrays import Floats, Indices
from fedopt.support.settings import suggest


@dataclass(frozen=True, eq=False)
class Game:
    """What a solution concept is given. The arrays are read-only.

    Player `players[j]` chooses `x[blocks[j]]`, and row j of each answer holds its costs. A point
    is feasible if `lower <= x <= upper` and `constraint_lower <= constraint_matrix @ x <=
    constraint_upper`. `x0` is the feasible point nearest to the start that the user gave.
    """

    x0: Floats
    lower: Floats
    upper: Floats
    players: tuple[str, ...]
    blocks: tuple[Indices, ...]
    constraint_matrix: Floats
    constraint_lower: Floats
    constraint_upper: Floats

    @property
    def constrained(self) -> bool:
        """Whether there are shared constraints, under which each player's scale matters."""
        return len(self.constraint_matrix) > 0


def define_game(
    players: Sequence[str],
    x0: Any,
    blocks: Mapping[str, Sequence[int]],
    bounds: Any = None,
    constraints: Any = None,
) -> Game:
    start, lower, upper = read_start_and_bounds(x0, bounds)
    owned = _read_blocks(players, blocks, len(start))
    rows = read_linear(constraints, len(start), "a game")
    start = nearest_feasible(start, Region(lower, upper, *rows))
    for array in (start, lower, upper, *owned, *rows):
        array.flags.writeable = False
    return Game(start, lower, upper, tuple(players), owned, *rows)


def _read_blocks(players: Sequence[str], blocks: Any, size: int) -> tuple[Indices, ...]:
    _check_names(players, blocks)
    owned = tuple(_read_block(name, blocks[name], size) for name in players)
    owners: dict[int, str] = {}
    for name, block in zip(players, owned, strict=True):
        for index in block.tolist():
            if owners.get(index) == name:
                raise SetupError(f"blocks[{name!r}] lists variable {index} twice. List it once.")
            if index in owners:
                raise SetupError(
                    f"blocks overlap: variable {index} belongs to both {owners[index]!r} and "
                    f"{name!r}. Give each variable exactly one owner."
                )
            owners[index] = name
    if left_out := [str(index) for index in range(size) if index not in owners]:
        raise SetupError(
            f"blocks leave out variable {', '.join(left_out)}. Give each variable an owner; "
            "equal bounds keep one fixed."
        )
    return owned


def _check_names(players: Sequence[str], blocks: Any) -> None:
    if not isinstance(blocks, Mapping):
        raise SetupError(
            "blocks must map each party's name to the indices of its variables, such as "
            f"{{'north': [0, 1], 'south': [2]}}, not {blocks!r}."
        )
    if len(set(players)) < len(players):
        raise SetupError("two parties have the same name. Give each its own.")
    for name in blocks:
        if name not in players:
            raise SetupError(
                f"blocks names {name!r}, but no party has that name. {suggest(str(name), players)}"
            )
    for name in players:
        if name not in blocks:
            raise SetupError(f"party {name!r} has no block. Give it a variable, or leave it out.")


def _read_block(name: str, block: Any, size: int) -> Indices:
    try:
        indices = np.array(block if np.isscalar(block) else list(block), ndmin=1)
    except (TypeError, ValueError):
        indices = np.array([None])
    if indices.size == 0:
        raise SetupError(f"blocks[{name!r}] is empty. Give the party a variable, or leave it out.")
    if indices.ndim != 1 or indices.dtype.kind not in "iu":
        raise SetupError(f"blocks[{name!r}] must be a list of indices into x0, not {block!r}.")
    if (outside := indices[(indices < 0) | (indices >= size)]).size:
        raise SetupError(
            f"blocks[{name!r}] has index {outside[0]}, but x0 has {size} variables. "
            f"Use indices from 0 to {size - 1}."
        )
    return indices.astype(np.intp)
