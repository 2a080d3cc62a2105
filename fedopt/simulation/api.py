"""The public ways to run a federation on this machine: a sum, a game, a sweep, a bargain."""

import math
import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from fedopt.errors import SetupError
from fedopt.games.cooperation import sweep_weights
from fedopt.games.game import define_game
from fedopt.party.definition import Party
from fedopt.simulation.local import run_locally
from fedopt.solver.arguments import read_start_and_bounds
from fedopt.solver.public_constraints import read_rows
from fedopt.study.terms import SOLVER_OPTIONS, Constraint, Kind, Study, Variable, check_name
from fedopt.support.arrays import as_real
from fedopt.support.settings import suggest

_TERMS = ("bounds", "constraints", "totals", "masking", "standard_errors")
_RUN_OPTIONS = ("callback", "seed", "journal", "executor")


def simulate(
    parties: Iterable[Party],
    x0: Any,
    public: Callable[..., Any] | None = None,
    *,
    bounds: Any = None,
    constraints: Any = None,
    totals: Mapping[str, tuple[float | None, float | None]] | None = None,
    callback: Callable[..., Any] | None = None,
    masking: bool = True,
    standard_errors: bool = False,
    executor: Executor | None = None,
    journal: str | PathLike[str] | None = None,
    seed: int | None = None,
    **options: Any,
) -> OptimizeResult:
    """Minimises `public(x)` plus the parties' objectives, with one process for each party.

    Args:
        parties: a `Party` for each organisation.
        x0, bounds, constraints, callback: as for `minimize`.
        totals: `(lower, upper)` for the sum of the parties' shares of each name, with None for no
            limit. A party gives its shares in an `Outcome`.
        public: f, which the coordinator evaluates; on `executor` if one is given.
        masking: whether the coordinator can read only the sum of the answers.
        standard_errors: after converging, measure the Hessian of a negative log-likelihood.
        journal: a file to keep the run in, for `fedopt report`.
        seed: makes keys and noise repeatable, and so worthless as protection.
        options: `rhobeg`, `rhoend`, `ftol`, `maxfev`, `npt`, `batch`, `scale` and `plain`, as
            for `minimize`.

    Returns:
        SciPy's result, with `rounds`, each party's `budgets` and the `protection` in force.
        `fun` is NaN unless no party adds noise. `prices` has one for each row of `constraints`,
        and then for each total that has a limit.
    """
    run = {"callback": callback, "executor": executor, "journal": journal, "seed": seed}
    terms = {"bounds": bounds, "masking": masking, "standard_errors": standard_errors}
    limits = {"constraints": constraints, "totals": totals}
    return _run(_listed(parties), x0, {**options, **run, **terms, **limits}, public=public)


def equilibrium(
    parties: Iterable[Party],
    x0: Any,
    blocks: Mapping[str, Sequence[int]],
    bounds: Any = None,
    constraints: Any = None,
    *,
    method: Callable[..., Any] | None = None,
    **options: Any,
) -> OptimizeResult:
    """Finds a Nash equilibrium: each party minimises its own objective over its block of x.

    Nothing is summed, so nothing is masked.

    Args:
        blocks: the indices of each party's variables, by its name.
        constraints: shared `scipy.optimize.LinearConstraint`s.
        method: a solution concept of your own: a class that takes a `Game` and has `done`, `ask`,
            `tell` and `result`.
        options: `rhobeg`, `rhoend`, `maxfev`, `callback`, `journal` and `seed`, as for `simulate`.

    Returns:
        As `simulate`, with each player's `regrets`, and `prices` under constraints.
    """
    players = _listed(parties)
    game = define_game([party.name for party in players], x0, blocks, bounds, constraints)
    pairs = zip(game.players, game.blocks, strict=True)
    owners = {int(index): name for name, block in pairs for index in block}
    rows = zip(game.constraint_matrix, game.constraint_lower, game.constraint_upper, strict=True)
    shared = tuple(Constraint(tuple(a.tolist()), float(low), float(high)) for a, low, high in rows)
    if "totals" in options:
        raise SetupError("a game has no totals, since nothing in it is summed. Leave them out.")
    options["bounds"] = bounds
    return _run(players, x0, options, owners, kind=Kind.GAME, constraints=shared, method=method)


def pareto(
    parties: Iterable[Party],
    x0: Any,
    weights: Any,
    public: Callable[..., Any] | None = None,
    **options: Any,
) -> OptimizeResult:
    """Traces the Pareto front by minimising masked weighted sums.

    `weights` is a number of stages, or one row of positive weights per stage, in the order of
    `parties`. The result's `front` has one x for each. Other arguments are as for `simulate`.
    """
    members = _listed(parties)
    rows = tuple(map(tuple, sweep_weights(weights, len(members)).tolist()))
    return _run(members, x0, options, kind=Kind.PARETO, weights=rows, public=public)


def bargain(parties: Iterable[Party], x0: Any, **options: Any) -> OptimizeResult:
    """Finds the Nash bargaining solution, which maximises the product of the parties' gains.

    Each `Party` gives its `disagreement` cost, which never leaves its process. Other arguments
    are as for `simulate`.
    """
    return _run(_listed(parties), x0, options, kind=Kind.BARGAIN)


def _listed(parties: Iterable[Party]) -> list[Party]:
    listed = list(parties) if isinstance(parties, Iterable) else []
    if not listed or not all(isinstance(party, Party) for party in listed):
        raise SetupError("parties must be a list of one or more fedopt.Party(name, objective).")
    names = [party.name for party in listed]
    if twice := {name for name in names if names.count(name) > 1}:
        raise SetupError(f"two parties are named {min(twice)!r}. Give each its own name.")
    return listed


def _read_uses(parties: list[Party], size: int) -> dict[str, tuple[int, ...]]:
    uses = {party.name: tuple(party.uses) for party in parties if party.uses is not None}
    for name, used in uses.items():
        if max(used) >= size:
            raise SetupError(
                f"{name!r} uses x[{max(used)}], but x0 has {size} variables, counted from 0."
            )
    return uses


def _read_totals(totals: Any) -> tuple[list[Constraint], list[str]]:
    """Those that have a limit, and the names of the others."""
    if not isinstance(totals, Mapping | None):
        raise SetupError(f'totals must be like {{"co2": (None, 640)}}, not {totals!r}.')
    limited, tallies = [], []
    for name, limits in (totals or {}).items():
        is_pair = isinstance(limits, list | tuple | np.ndarray) and len(limits) == 2
        low, high = limits if is_pair else (math.nan, math.nan)
        lower = -math.inf if low is None else as_real(low)
        upper = math.inf if high is None else as_real(high)
        if lower is None or upper is None or not upper - lower >= 0:
            raise SetupError(
                f"the total {name!r} needs (lower, upper), with lower <= upper and None for no "
                f"limit, not {limits!r}."
            )
        if math.isinf(lower) and math.isinf(upper):
            tallies.append(check_name(name))
        else:
            limited.append(Constraint((), lower, upper, total=check_name(name)))
    return limited, tallies


def _run(
    parties: list[Party],
    x0: Any,
    options: dict[str, Any],
    owners: Mapping[int, str] | None = None,
    **terms: Any,
) -> OptimizeResult:
    known = (*SOLVER_OPTIONS, *_TERMS, *_RUN_OPTIONS)
    for name in options:
        if name not in known:
            raise SetupError(f"the option {name!r} is not supported. {suggest(name, known)}")
    for name in ("public", "method"):
        if not (terms.get(name) is None or callable(terms[name])):
            raise SetupError(f"{name} must be callable, not {terms[name]!r}.")
    seed, journal = options.get("seed"), options.get("journal")
    if not isinstance(seed, numbers.Integral | None):
        raise SetupError(f"seed must be a whole number, not {seed!r}.")
    columns = np.transpose(read_start_and_bounds(x0, options.get("bounds"))).tolist()
    public = [Constraint(*row) for row in read_rows(options.get("constraints"), len(columns))]
    limited, tallies = _read_totals(options.get("totals"))
    terms.setdefault("constraints", (*public, *limited))
    study = Study(
        name="simulation",
        variables=tuple(
            Variable(f"x[{index}]", start, lower, upper, (owners or {}).get(index, ""))
            for index, (start, lower, upper) in enumerate(columns)
        ),
        roster={party.name: b"" for party in parties},
        uses=_read_uses(parties, len(columns)),
        tallies=tuple(tallies),
        masking=bool(options.get("masking", True)),
        standard_errors=bool(options.get("standard_errors")),
        options={
            name: np.asarray(value).tolist()
            for name, value in options.items()
            if name in SOLVER_OPTIONS and value is not None
        },
        **terms,
    )
    return run_locally(
        study,
        parties,
        seed=None if seed is None else int(seed),
        journal=None if journal is None else Path(journal),
        callback=options.get("callback"),
        executor=options.get("executor"),
    )
