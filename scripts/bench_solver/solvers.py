"""Every solver behind one signature: (objective, x0, problem, transform) -> claimed success.

A peer gets fresh noise with each evaluation. Peers keep their default first step, and get
tolerances tight enough that they do not stop short.
"""

import functools

import numpy as np
from pdfo_remote import RemotePdfo
from scipy.optimize import minimize

from fedopt.solver.ask_tell import DFOp, repeated_rows

RHOEND = 1e-8
PDFO = RemotePdfo()


def dfop(objective, x0, problem, transform, **options):
    solver = DFOp(x0, bounds=problem.bounds, maxfev=problem.budget, **options)
    values = np.zeros(0)
    while not solver.done:
        known = values[repeated_rows(solver)]
        values = np.concatenate((known, objective.round(solver.ask()[len(known) :])))
        solver.tell(transform(values))
    return solver.result().success


def pdfo_powell(objective, x0, problem, transform):
    options = {"maxfev": problem.budget, "radius_final": RHOEND}
    return PDFO.minimize(lambda x: transform(objective(np.array(x))), x0, problem.bounds, options)


def nlopt_powell(objective, x0, problem, transform):
    import nlopt

    solver = nlopt.opt(nlopt.LN_BOBYQA if problem.bounds else nlopt.LN_NEWUOA, len(x0))
    solver.set_min_objective(lambda x, _: float(transform(objective(x))))
    if problem.bounds:
        solver.set_lower_bounds(problem.lower)
        solver.set_upper_bounds(problem.upper)
    else:
        solver.set_initial_step(1.0)
    solver.set_xtol_abs(RHOEND)
    solver.set_maxeval(problem.budget)
    try:
        solver.optimize(x0)
    except (nlopt.RoundoffLimited, nlopt.runtime_error):
        return False
    return solver.last_optimize_result() != nlopt.MAXEVAL_REACHED


def scipy_method(objective, x0, problem, transform, method):
    if method == "BFGS" and problem.bounds:
        method = "L-BFGS-B"
    options = {
        "COBYQA": {"maxfev": problem.budget, "final_tr_radius": RHOEND},
        "Nelder-Mead": {"maxfev": problem.budget, "xatol": RHOEND, "fatol": 0, "adaptive": True},
        "BFGS": {"gtol": 1e-10},
        "L-BFGS-B": {"gtol": 1e-10, "ftol": 0},
    }[method]
    return minimize(
        lambda x: transform(objective(x)), x0, method=method, bounds=problem.bounds, options=options
    ).success


SOLVERS = {
    "DFOp": dfop,
    "DFOp plain": functools.partial(dfop, plain=True),
    "DFOp ftol=1e-6": functools.partial(dfop, ftol=1e-6),
    "DFOp batch=4": functools.partial(dfop, batch=4),
    "DFOp batch=10": functools.partial(dfop, batch=10),
    "DFOp batch=full": functools.partial(dfop, batch="full"),
    "PDFO": pdfo_powell,
    "NLopt": nlopt_powell,
    "COBYQA": functools.partial(scipy_method, method="COBYQA"),
    "Nelder-Mead": functools.partial(scipy_method, method="Nelder-Mead"),
    "BFGS": functools.partial(scipy_method, method="BFGS"),
}
