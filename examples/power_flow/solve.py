"""Three grid operators find the cheapest AC power flow, each in a process of its own.

Usage: python solve.py, after `pip install pypower`.
"""

import numpy as np
from grid import Area, Ties, variables_of
from pypower.case30 import case30
from scipy.optimize import NonlinearConstraint

import fedopt

case = case30()
variables = variables_of(case)
areas = {f"area-{number}": Area(case, number, variables) for number in (1, 2, 3)}

result = fedopt.simulate(
    [fedopt.Party(name, area, uses=area.uses) for name, area in areas.items()],
    [variable.start for variable in variables],
    bounds=[(variable.lower, variable.upper) for variable in variables],
    constraints=NonlinearConstraint(Ties(case, variables), -np.inf, 1),
    batch=12,
)

print(result.message)
print(f"{result.rounds} rounds, and {result.busiest_nfev} evaluations at the busiest area.")
# Only a simulation can do this: in a real run, nobody has all three objectives.
outcomes = [area(result.x[area.uses]) for area in areas.values()]
print(f"Cost: {sum(outcome.cost for outcome in outcomes):.4f} an hour")
print(f"Worst mismatch: {max(np.abs(outcome.equalities).max() for outcome in outcomes):.0e} MW")
print(result.protection)
