"""Chooses between DFOp and full rounds, and reads the options for the one chosen."""

from typing import Any

from fedopt.errors import SetupError
from fedopt.solver.arguments import read_start_and_bounds
from fedopt.solver.dfop.restarts import Run
from fedopt.solver.full.counts import FULL, default_maxfev_in_full_rounds
from fedopt.solver.full.pattern import Pattern
from fedopt.solver.full.run import FullRun
from fedopt.solver.options import Options, read_options
from fedopt.solver.parts.method import Method


def choose_method(x0: Any, pattern: Pattern | None, **given: Any) -> tuple[Options, Method]:
    options, full = choose_options(x0, pattern, **given)
    return options, FullRun(options, full) if full else Run(options)


def choose_options(
    x0: Any, pattern: Pattern | None, **given: Any
) -> tuple[Options, Pattern | None]:
    """The pattern is None for DFOp. Without a `batch`, the busiest party's cost decides."""
    if not _wants_full_rounds(pattern, given):
        return read_options(x0, **given), None
    size = len(read_start_and_bounds(x0, None)[0])
    pattern = pattern or Pattern.of(size)
    if given.get("maxfev") is None:
        given["maxfev"] = default_maxfev_in_full_rounds(size, len(pattern.pairs()))
    given["batch"] = size  # For DFOp, should it take over.
    options = read_options(x0, **given)
    return options, pattern if options.free.any() else None


def _wants_full_rounds(pattern: Pattern | None, given: dict[str, Any]) -> bool:
    batch = given.get("batch")
    shapes_the_set = given.get("npt") is not None or given.get("plain", False) is not False
    if not isinstance(batch, str):
        is_open = "batch" not in given and not shapes_the_set
        return is_open and pattern is not None and pattern.favours_full_rounds()
    if batch != FULL:
        raise SetupError(f'batch must be a whole number, 1 or more, or "{FULL}", not {batch!r}.')
    if shapes_the_set:
        raise SetupError(f'npt and plain have no meaning with batch = "{FULL}". Leave them out.')
    return True
