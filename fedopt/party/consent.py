"""A party's checks on a run: its policy, and whether its settings suit the study."""

import contextlib
import json
from collections.abc import Sequence

import numpy as np

from fedopt.errors import SetupError
from fedopt.party.definition import Party, Policy
from fedopt.privacy.gaussian import Gaussian
from fedopt.protocol.messages import REASONS, MalformedError, Reason
from fedopt.protocol.offers import Noise, Offer, make_offer, objection
from fedopt.solver.arguments import read_start_and_bounds
from fedopt.solver.parts.region import Region
from fedopt.study.pattern import groups_of_users, used_by_fewer
from fedopt.study.terms import Kind, Study, differences
from fedopt.support.arrays import Floats
from fedopt.support.progress import some_of

# In bytes. Parsed, JSON can take thirty times its size.
_MOST_EXTRA_TERMS = 2**17
# In a sweep, a party with less than this part of another's weight does not hide it.
_LEAST_RELATIVE_WEIGHT = 1e-4


class DeclinedError(Exception):
    """The party will not go on. Only `reason` and `where` are sent; `advice` stays local."""

    def __init__(self, reason: Reason, advice: str = "", where: str = "") -> None:
        super().__init__(f"{REASONS[reason]}. {advice}".strip())
        self.reason = reason
        self.where = where


def check_terms(study: Study, theirs: bytes) -> None:
    ours = study.encoded_terms()
    if theirs == ours:
        return
    advice = "Get the agreed study.toml, compare fingerprints, and start this party again."
    if len(theirs) > len(ours) + _MOST_EXTRA_TERMS:
        where = "the coordinator's is far larger"
        raise DeclinedError(Reason.STUDY_DIFFERS, f"{where.capitalize()}. {advice}", where)
    try:
        terms = json.loads(theirs)
        if not isinstance(terms, dict):
            raise ValueError
        places = differences(study.terms(), terms, "at the coordinator")
        where = differences(terms, study.terms(), "at the party")
    except (ValueError, RecursionError):
        raise MalformedError("its terms are not a JSON object") from None
    if places:
        raise DeclinedError(Reason.STUDY_DIFFERS, f"{places}. {advice}", where[:500])


def check_fit(study: Study, party: Party) -> None:
    """What a party can tell from its own files, before it connects."""
    policy = party.policy or Policy(require_masking=False)
    trusted = party.privacy.trusted if isinstance(party.privacy, Gaussian) else 1
    if policy.require_masking and not study.masked:
        raise DeclinedError(
            Reason.UNMASKED,
            "A game, a study with one party and one with masking off all show the coordinator this "
            "party's own values. To accept that, set require_masking = false in its policy.",
        )
    summed = len(study.roster) if study.masked else 1
    if summed < max(policy.min_parties, trusted):
        setting = "min_parties" if summed < policy.min_parties else "trusted"
        advice = f"The coordinator would see a sum over {summed}. Add parties, or lower {setting}."
        raise DeclinedError(Reason.TOO_FEW_PARTIES, advice)
    _check_uses(study, party.name, policy)
    _check_weights(study, party.name, policy)
    if (party.disagreement is None) == (study.kind == Kind.BARGAIN):
        advice = "A party sets disagreement when the study is a bargain, and only then."
        raise DeclinedError(Reason.UNSUITED, advice)
    if problem := objection(study, make_offer(b"", party.privacy, 1.0).noise):
        raise DeclinedError(Reason.UNSUITED, problem[0].upper() + problem[1:])


def _check_uses(study: Study, name: str, policy: Policy) -> None:
    """Along a variable, the sum is over those parties alone that use it."""
    if policy.require_masking and (alone := used_by_fewer(study, 2, name)):
        raise DeclinedError(
            Reason.UNMASKED,
            f"No other party uses {some_of(alone)}, so the sum would show this party's own slope "
            "there. Optimise such a variable inside the objective and take it out of the study, "
            "or accept it: set require_masking = false in the policy.",
        )
    if few := used_by_fewer(study, policy.min_parties, name):
        raise DeclinedError(
            Reason.TOO_FEW_PARTIES,
            f"Fewer than {policy.min_parties} parties use {some_of(few)}, so the slope there is a "
            "sum over fewer. Lower min_parties to accept that.",
        )


def _check_weights(study: Study, name: str, policy: Policy) -> None:
    """Along a variable, only those hide a party who use it and also weigh enough."""
    own = list(study.roster).index(name)
    groups = [group for group in groups_of_users(study) if own in group] if study.weights else []
    for stage, weights in enumerate(study.weights, 1):
        hides = [weight / weights[own] >= _LEAST_RELATIVE_WEIGHT for weight in weights]
        summed = min(sum(hides[at] for at in group) for group in groups)
        is_alone = summed == 1 and policy.require_masking
        if is_alone or summed < policy.min_parties:
            raise DeclinedError(
                Reason.TOO_FEW_PARTIES,
                f"In stage {stage} the coordinator would in effect see a sum over {summed}, as the "
                f"others who use this party's variables have under {_LEAST_RELATIVE_WEIGHT:g} of "
                "its weight. Bring the objectives to like units and the weights nearer, or accept "
                f"it: set require_masking = false and min_parties = {summed}.",
            )


def check_shared_noise(privacy: Gaussian, offers: Sequence[Offer], index: int) -> None:
    """The guarantee must hold whichever of the other Gaussian parties are the honest ones."""
    own = offers[index].deviation
    others = [offer for place, offer in enumerate(offers) if place != index]
    deviations = sorted(offer.deviation for offer in others if offer.noise == Noise.GAUSSIAN)
    least = deviations[: privacy.trusted - 1]
    if len(least) < privacy.trusted - 1 or min(least, default=own) < own:
        raise DeclinedError(
            Reason.NOISE_NOT_SHARED,
            f"With trusted = {privacy.trusted}, at least that many parties must use Gaussian, and "
            "none of those may add less noise than this one. Agree on a budget, or lower trusted.",
        )


def answering_region(study: Study, party: Party) -> Region:
    """Where the study's bounds and the policy's box overlap, in the variables that it uses.

    It holds only finite points.
    """
    used = study.used_by(party.name)
    agreed = np.nan_to_num([(study.variables[at].lower, study.variables[at].upper) for at in used])
    try:
        box = _read_box(party.policy.box if party.policy else None, used, len(study.variables))
    except SetupError as error:
        raise SetupError(f"the box in the policy of {party.name!r}: {error}") from None
    return box.cut_by(Region.of_box(*agreed.T))


def _read_box(box: object, used: list[int], size: int) -> Region:
    if len(used) < size:
        with contextlib.suppress(SetupError):
            return Region.of_box(*read_start_and_bounds(np.zeros(len(used)), box)[1:])
    _, lower, upper = read_start_and_bounds(np.zeros(size), box)
    return Region.of_box(lower[used], upper[used])


def check_inside(study: Study, party: str, region: Region, points: Floats) -> None:
    inside = (region.lower <= points) & (points <= region.upper)
    if np.count_nonzero(inside) < inside.size:
        row, at = np.argwhere(~inside)[0]
        advice = "Give the study bounds that lie inside the policy's box."
        if study.model:
            advice = "A study with a model takes no bounds, so widen the policy's box or remove it."
        raise DeclinedError(
            Reason.OUTSIDE_BOX,
            f"{study.variables[study.used_by(party)[at]].name} = {points[row, at]:g} is not in "
            f"[{region.lower[at]:g}, {region.upper[at]:g}]. {advice}",
        )
