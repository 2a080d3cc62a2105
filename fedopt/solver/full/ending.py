"""Judges the point at which Newton's steps have settled.

Its stencil has measured every slope and bend, so a smooth minimum needs no further round. Anything
less clear goes to the general check.
"""

import numpy as np

from fedopt.solver.check.aim import Aim, Finding, Shape
from fedopt.solver.check.minimum import Check
from fedopt.solver.full.linking import LinkedRounds
from fedopt.solver.full.model import FAINT, Model
from fedopt.solver.full.search import Search
from fedopt.solver.parts.driver import Rounds
from fedopt.solver.parts.pool import Pool
from fedopt.solver.parts.verdict import Reason, Verdict
from fedopt.support.arrays import Floats

_DISTANCES = np.array([1.03, -1.03, 4.1, -4.1, 21.0, -21.0])  # In the variables' sizes.
_KINKED = 0.1  # At a kink, the error of a slope is about as large as a bend.
# In the variables' sizes. On rough values, it is mostly a kink that makes a stencil so narrow.
_NARROW = 1e-4
_SHARES_BACK = np.append(-0.5, np.arange(1, 17) / 17)


def judge(model: Model, search: Search, aim: Aim) -> Rounds[Verdict | None]:
    """None unless the model is that of a smooth minimum."""
    x, (noise, cubic) = model.centre, model.errors
    firm, bends = model.directions[~model.is_flat], np.abs(model.bends[~model.is_flat])
    if bends.min(initial=np.inf) < FAINT * noise or model.is_level.all():
        return None
    if (model.slopes != model.felt_slopes).any() or cubic > _KINKED * bends.min(initial=np.inf):
        return None
    is_rough = noise > 1e-12 * search.rounds.fall
    if is_rough and search.was_surprised and aim.spans(model.directions).max() < _NARROW:
        return None
    blur = np.linalg.norm(firm.T * (3 * noise + cubic) / bends, axis=1)
    accuracy = 3 * np.abs(search.left) + blur + np.spacing(np.abs(x))
    is_met = aim.is_met_by(0.1 * accuracy)
    if not (is_met or not is_rough or 1e3 * noise < aim.enough):
        return None
    if not model.is_level.any():
        return Verdict(
            Reason.LITTLE_LEFT if aim.enough and not is_met else Reason.MINIMUM, x, accuracy
        )
    level = model.directions[model.is_level]
    level = level / aim.spans(level)[:, None]
    back = (model.duals @ (aim.origin - x) * model.is_level) @ model.directions
    reason = yield from _follow_level(model, level, back, search.rounds, aim)
    if reason is None:
        return None
    accuracy[aim.moved_by(level)] = np.inf
    named = aim.moved_by(back[None] if reason is Reason.RUNS_OFF else level)
    return Verdict(reason, x, accuracy, named, level)


def check(model: Model, search: Search, aim: Aim, *, on_a_kink: bool) -> Rounds[Finding]:
    pool = Pool(*search.rounds.last_links(), None, search.rounds.fall)
    shape = Shape(model.directions.T, np.diag(model.bends))
    finding = yield from Check(pool, shape, aim).run(on_a_kink=on_a_kink)
    search.rounds.go_on_from(pool.best, int(pool.rows[pool.values.argmin()]))
    return finding


def _follow_level(
    model: Model, level: Floats, back: Floats, rounds: LinkedRounds, aim: Aim
) -> Rounds[Reason | None]:
    """One round, far out along the level directions and `back` towards the start along them.

    It shows a spare variable, or the tail of an exponential, which rises by degrees on the way
    back. None if it shows neither.
    """
    mixtures = np.cos(np.outer([1.0, 2.0, 4.0], np.arange(1, len(level) + 1))) @ level
    ways = np.vstack([level, mixtures]) if len(level) > 1 else level
    steps = np.vstack([*np.multiply.outer(_DISTANCES, ways), np.outer(_SHARES_BACK, back)])
    rises = yield from rounds.ask(np.vstack([model.centre, aim.region.clip(model.centre + steps)]))
    around, beyond, tail = np.split(rises[1:], np.cumsum([len(_DISTANCES) * len(ways), 1]))
    # A direction is known only so well, and its error rises with the square of the distance.
    floor = FAINT * model.errors.noise
    is_felt = np.abs(around.reshape(-1, len(ways))) > floor * _DISTANCES[:, None] ** 2
    floor *= max(1.0, float(aim.spans(back))) ** 2
    if not (is_felt.any() or np.isnan(around[: 2 * len(ways)]).any() or (tail > floor).any()):
        return Reason.NOT_UNIQUE
    is_gradual = np.count_nonzero((tail > floor) & (tail < 1e-4 * tail[-1])) > 1
    is_tail = is_gradual and not (rises < -floor).any() and not beyond[0] > floor
    return Reason.RUNS_OFF if is_tail else None
