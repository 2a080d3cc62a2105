"""A study's solver and its parties' tables in one process, with no masks, ledgers or sockets.

Gaussian parties clip as they do in a run, but their noise is seeded, so it protects nothing.
"""

import math
from pathlib import Path

import numpy as np

from fedopt.coordinator.measures import Measures
from fedopt.coordinator.solvers import make_solver
from fedopt.party.file import PartyFile
from fedopt.party.model_guard import check_model_round
from fedopt.privacy.gaussian import Gaussian
from fedopt.privacy.gaussian_clipping import clipped_sum, lattice_exponent
from fedopt.protocol.offers import make_offer
from fedopt.protocol.rows import as_rows
from fedopt.solver.regression import CURVATURE_STAGE
from fedopt.study.file import load_study


def load(study: Path, parties: list[Path]):
    files = [PartyFile.read(path) for path in parties]
    agreed = load_study(study, need_keys=False, stand_ins=[file.name for file in files])
    return agreed, [file.load(agreed) for file in files]


def fit(study, parties, seed: int = 0):
    """All parties are exact, or all Gaussian. The result has each round's size in `widths`."""
    rng, measures, widths = np.random.default_rng(seed), Measures(study), []
    is_private = isinstance(parties[0].privacy, Gaussian)
    allowances = [party.privacy.run_rho() if is_private else 1.0 for party in parties]
    offers = [make_offer(b"", p.privacy, rho) for p, rho in zip(parties, allowances, strict=True)]
    solver = make_solver(study, offers, measures=measures)
    while not solver.done:
        points = solver.ask()
        rows = as_rows(points)
        assert len(set(rows)) == len(rows)
        if is_private:
            solver.tell(sum(_noisy(party, solver, points, rng) for party in parties))
        else:
            check_model_round(study, rows, len(widths), noisy=False)
            table = _exact(study, parties, points)
            table[0] -= np.nanmin(table[0])
            solver.tell(measures.accept(rows, table, ()))
        widths.append(len(points))
    return type(solver.result())(solver.result(), widths=widths)


def _exact(study, parties, points):
    """The costs, and then each total."""
    outcomes = [list(party.objective.at_points(points)) for party in parties]
    shares = np.array(
        [[[o.cost, *map(o.totals.get, study.totals)] for o in own] for own in outcomes]
    )
    return shares.sum(axis=0).T


def _noisy(party, solver, points, rng):
    privacy = party.privacy
    evaluations = list(map(privacy.read, party.objective.at_points(points)))
    steps = clipped_sum(evaluations, privacy.clip, paired=solver.stage == CURVATURE_STAGE)
    noise = privacy.noise_for(solver.share * privacy.run_rho())
    return steps * math.ldexp(1, lattice_exponent(privacy.clip)) + rng.normal(0, noise, len(steps))
