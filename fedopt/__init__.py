"""Multi-party black-box optimisation. The names below are the whole public interface."""

import importlib
import logging
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fedopt.deployment import run_coordinator, run_party
    from fedopt.errors import (
        FedoptError,
        LinkError,
        ObjectiveError,
        RefusalError,
        SetupError,
        StateError,
    )
    from fedopt.games.game import Game
    from fedopt.objectives.outcome import Outcome
    from fedopt.party.definition import Party, Policy
    from fedopt.privacy.gaussian import Gaussian
    from fedopt.privacy.mechanisms import Additive, Mixed
    from fedopt.simulation.api import bargain, equilibrium, pareto, simulate
    from fedopt.solver.ask_tell import DFOp
    from fedopt.solver.interface import Status
    from fedopt.solver.minimize import minimize

__version__ = "0.1.0"
__all__ = [
    "Additive",
    "DFOp",
    "FedoptError",
    "Game",
    "Gaussian",
    "LinkError",
    "Mixed",
    "ObjectiveError",
    "Outcome",
    "Party",
    "Policy",
    "RefusalError",
    "SetupError",
    "StateError",
    "Status",
    "bargain",
    "equilibrium",
    "minimize",
    "pareto",
    "run_coordinator",
    "run_party",
    "simulate",
]

# Names load on first use, so that a party's process never imports SciPy.
_HOMES = {
    "deployment": "run_coordinator run_party",
    "errors": "FedoptError LinkError ObjectiveError RefusalError SetupError StateError",
    "games.game": "Game",
    "objectives.outcome": "Outcome",
    "party.definition": "Party Policy",
    "privacy.gaussian": "Gaussian",
    "privacy.mechanisms": "Additive Mixed",
    "simulation.api": "bargain equilibrium pareto simulate",
    "solver.ask_tell": "DFOp",
    "solver.interface": "Status",
    "solver.minimize": "minimize",
}

logging.getLogger(__name__).addHandler(logging.NullHandler())


def _load(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names.split():
            return getattr(importlib.import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__


if not TYPE_CHECKING:  # So that type checkers still catch a misspelt name.
    __getattr__ = _load
