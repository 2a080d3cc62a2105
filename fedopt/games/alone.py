"""Gives a player whose cost is flat or rough the check that a minimum gets, while others stay."""

import numpy as np

from fedopt.games.certificate import Certificate, weigh
from fedopt.games.costs import CostReader
from fedopt.games.model_game import ModelGame
from fedopt.games.space import SearchSpace
from fedopt.solver.check.aim import Aim, Finding, Shape
from fedopt.solver.check.minimum import Check
from fedopt.solver.parts.driver import Rounds
from fedopt.solver.parts.pool import Pool
from fedopt.solver.parts.verdict import Reason, Verdict
from fedopt.support.arrays import Floats, Indices

_REAL_MOVE = 1e-3  # In units.
_FAR_OUT = 30.0  # Times the start.


def check_alone(
    space: SearchSpace, costs: CostReader, game: ModelGame, player: int
) -> Rounds[Certificate | Verdict | None]:
    """A deviation that refutes the point, or what leaves it in doubt; else None."""
    x, block = game.models.centre, game.blocks[player]
    sizes = game.units[block]
    aim = Aim(
        space.region.section(block, x), space.x0[block], sizes, space.tolerances(x)[block] * sizes
    )
    pool = Pool(x[block][None], np.zeros(1), np.zeros(1, dtype=np.intp), None)
    check = Check(pool, Shape(np.diag(sizes)), aim).run()
    found = yield from _as_one_player(check, costs, x, block, player)
    deviation = x.copy()
    deviation[block] = found.x
    blur = _REAL_MOVE * sizes
    if isinstance(found, Verdict) and found.reason is Reason.WITHIN_ROUGHNESS:
        blur = np.maximum(blur, 3 * found.accuracy)
        # An exponential's tail, once it is lost in the last digit, passes for roughness.
        is_lost = found.accuracy > np.maximum(_FAR_OUT * (np.abs(aim.origin) + 1), np.abs(x[block]))
        if is_lost.any():
            return Verdict.of_doubt(Reason.RUNS_OFF, x, block[is_lost])
    if (np.abs(found.x - x[block]) > blur).any():
        points = np.array((x, deviation))
        certificate = weigh(game, points, (yield from costs.measure(points)))
        if certificate.refutes:
            return certificate
    if isinstance(found, Verdict) and found.reason in (Reason.RUNS_OFF, Reason.KINK):
        return Verdict.of_doubt(found.reason, x, block[found.variables])
    return None


def _as_one_player(
    check: Rounds[Finding], costs: CostReader, x: Floats, block: Indices, player: int
) -> Rounds[Finding]:
    try:
        with np.errstate(all="ignore"):
            wanted = next(check)
        while True:
            points = np.tile(x, (len(wanted.points), 1))
            points[:, block] = wanted.points
            changes = yield from costs.measure(points)
            with np.errstate(all="ignore"):
                wanted = check.send(changes[player])
    except StopIteration as end:
        finding: Finding = end.value
        return finding
