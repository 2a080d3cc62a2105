"""A party's budget, and the noise that it buys in one round."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from fedopt.party.ledger import RHO, UNPROTECTED, VALUE_EPSILON, Ledger
from fedopt.party.ledger_format import Charge, Run
from fedopt.privacy import ring
from fedopt.privacy.entropy import Entropy, discrete_laplace
from fedopt.privacy.gaussian import Gaussian
from fedopt.privacy.mechanisms import Additive, laplace_scale, ratio_epsilon

# The least part of a Gaussian run's budget that a round may cost. Its timing is not free.
LEAST_SHARE = 1e-3
# Shares that are meant to sum to 1 may miss it by rounding.
_ROUNDING = 1e-6


class BudgetError(Exception):
    """The round would cost more than is left."""


def unit_of(privacy: Additive | Gaussian | None) -> str:
    if privacy is None:
        return UNPROTECTED
    return RHO if isinstance(privacy, Gaussian) else VALUE_EPSILON


def run_allowance(privacy: Additive | Gaussian | None, ledger: Ledger) -> float:
    """The ρ that a new Gaussian run may spend; 0 for the other mechanisms."""
    if not isinstance(privacy, Gaussian):
        return 0.0
    left = privacy.total_rho() - ledger.spent(RHO)
    if left < _ROUNDING * privacy.total_rho():
        raise BudgetError
    return min(left, privacy.run_rho())


def statement(privacy: Additive | Gaussian | None, ledger: Ledger) -> dict[str, Any]:
    """What is spent of the whole budget, in the unit in which it was given."""
    if isinstance(privacy, Gaussian):
        spent = privacy.epsilon_of(ledger.spent(RHO))
        return {"unit": "epsilon", "spent": spent, "budget": privacy.epsilon}
    unit = unit_of(privacy)
    return {"unit": unit, "spent": ledger.spent(unit), "budget": privacy and privacy.epsilon}


def describe_budget(account: Mapping[str, Any]) -> str:
    unit, spent, budget = account["unit"], account["spent"], account["budget"]
    if unit == UNPROTECTED:
        return "no noise and no budget"
    if budget is None:
        return f"{unit} {spent:.3g} spent, with no limit"
    return f"{unit} {spent:.3g} of {budget:g} spent, {max(budget - spent, 0):.3g} left"


def gaussian_cost(privacy: Gaussian, ledger: Ledger, run: Run, share: float) -> float:
    """The ρ of a round that spends `share` of the run's allowance, if that much is left."""
    for_run = min(run.allowance, privacy.run_rho())  # per_run may have been lowered since.
    left = min(privacy.total_rho() - ledger.spent(RHO), for_run - run.spent)
    cost = share * run.allowance
    if cost > left * (1 + _ROUNDING):
        raise BudgetError
    return min(cost, left)


def draw_laplace(
    privacy: Additive,
    ledger: Ledger,
    run: Run,
    round_number: int,
    in_order: Sequence[float],
    *,
    totals: Sequence[float] | None,
    gamma_only: bool,
    entropy: Entropy,
) -> tuple[int, Charge]:
    """The round's C·η in fixed point, and its charge.

    `in_order` has the finite values in the order of evaluation. `totals` has f/J + l there,
    where γ may be the round's only noise, so that the paper's ε′ is due as well.
    """
    spent = ledger.spent(VALUE_EPSILON)
    scale, cost = laplace_scale(
        privacy,
        round_number,
        in_order,
        spent=spent,
        spent_in_run=run.spent,
        last_scale=ledger.last_scale,
    )
    ratio_cost = math.inf if totals is None else ratio_epsilon(totals)
    if ratio_cost < math.inf:
        cost = ratio_cost + (cost if scale else 0.0)
    else:
        gamma_only = False  # γ hides nothing where F = 0, so η stays.
    left = min(
        math.inf if privacy.epsilon is None else privacy.epsilon - spent,
        math.inf if privacy.per_run is None else privacy.per_run - run.spent,
    )
    if cost > left:
        raise BudgetError
    lattice_scale = math.ceil(math.ldexp(scale, ring.FRACTION_BITS))
    shift = 0 if gamma_only else discrete_laplace(lattice_scale, entropy)
    return shift, Charge(cost, scale, left)
