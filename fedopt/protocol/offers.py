"""What each party declares about its noise, and what follows from all the declarations."""

import hashlib
import itertools
import math
import struct
from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

from fedopt.privacy.gaussian import Gaussian
from fedopt.privacy.mechanisms import Additive, Mixed
from fedopt.protocol.messages import MalformedError
from fedopt.protocol.rows import split
from fedopt.study.pattern import groups_of_users, has_lone_pair, used_by_fewer
from fedopt.study.terms import Kind, Study
from fedopt.support.progress import some_of

_LAYOUT = struct.Struct("<32sB??dd")
_DWARFING = 100
OFFER_BYTES = _LAYOUT.size
VALUE_EPSILON_NOTICE = (
    "Value-epsilon only blurs the level of an objective; it is not record-level privacy."
)


class Noise(IntEnum):
    NONE = 0
    ADDITIVE = 1
    MIXED = 2
    GAUSSIAN = 3


class Offer(NamedTuple):
    """`deviation` is a Gaussian party's noise per lane if one round took the whole run's budget."""

    nonce: bytes
    noise: Noise
    either_or: bool = False
    own_gamma: bool = False
    deviation: float = 0.0
    clip: float = 0.0

    def encode(self) -> bytes:
        return _LAYOUT.pack(*self)


def make_offer(nonce: bytes, privacy: Additive | Gaussian | None, allowance: float) -> Offer:
    if isinstance(privacy, Gaussian):
        deviation = privacy.noise_for(allowance)
        return Offer(nonce, Noise.GAUSSIAN, deviation=deviation, clip=privacy.clip)
    if isinstance(privacy, Mixed):
        return Offer(nonce, Noise.MIXED, bool(privacy.either_or), bool(privacy.own_gamma))
    return Offer(nonce, Noise.NONE if privacy is None else Noise.ADDITIVE)


def read_offers(data: bytes, count: int) -> list[Offer]:
    if len(data) != count * OFFER_BYTES:
        raise MalformedError("its offers have the wrong length")
    return [_read_offer(part) for part in split(data, OFFER_BYTES)]


def _read_offer(data: bytes) -> Offer:
    nonce, noise, either_or, own_gamma, deviation, clip = _LAYOUT.unpack(data)
    sized = 0 < deviation < math.inf and 0 < clip < math.inf
    if noise > max(Noise) or not (sized if noise == Noise.GAUSSIAN else deviation == clip == 0):
        raise MalformedError("an offer names no valid noise")
    return Offer(nonce, Noise(noise), either_or, own_gamma, deviation, clip)


def run_id(terms: bytes, coordinator_nonce: bytes, offers: bytes) -> bytes:
    """Each offer holds a fresh nonce of its party's, so nobody can force an old id."""
    return hashlib.sha256(hashlib.sha256(terms).digest() + coordinator_nonce + offers).digest()


def any_with(noise: Noise, offers: Sequence[Offer]) -> bool:
    return any(offer.noise == noise for offer in offers)


def needs_public_values(study: Study, offers: Sequence[Offer]) -> bool:
    """In a sum, γ scales f too, so the parties must be told f's values."""
    return study.kind != Kind.GAME and any_with(Noise.MIXED, offers)


def objection(study: Study, noise: Noise) -> str:
    """Why a party's kind of noise cannot serve this study; empty if it can."""
    if noise == Noise.GAUSSIAN and study.kind != Kind.SUM:
        return f"Gaussian noise serves only a sum, not a {study.kind} study. Use Additive."
    if noise == Noise.GAUSSIAN and not all(each.coefficients for each in study.constraints):
        return (
            "Gaussian noise goes only with linear constraints, not with a function or a total. "
            "Take those out of the study, or use Additive."
        )
    if noise == Noise.MIXED and study.constraints and study.kind == Kind.GAME:
        return (
            "under shared constraints, the equilibrium and its prices depend on the scale of each "
            "player's cost, which multiplicative noise changes. Use Additive, not Mixed."
        )
    if noise == Noise.GAUSSIAN and study.model:
        return study.model.why_not_gaussian
    if noise in (Noise.MIXED, Noise.GAUSSIAN) and study.standard_errors:
        return (
            "standard errors need the exact, unscaled Hessian, which "
            f"{noise.name.title()} noise hides. Use Additive, or turn standard_errors off."
        )
    return ""


def describe_protection(study: Study, offers: Sequence[Offer]) -> list[str]:
    """What the coordinator can see of a run, in a few lines."""
    # Not "and a scale" under Mixed: the bounds of γ give that away within a few dozen rounds.
    noiseless = all(offer.noise == Noise.NONE for offer in offers)
    hidden = "with no noise" if noiseless else "up to a shift"
    if study.masked:
        seen = f"Masked: the coordinator sees only the sum over {len(offers)} parties"
    else:
        seen = "Unmasked: the coordinator sees each party's own values"
    lines = [f"{seen} at the queried points, {hidden}."]
    if study.masked and len(offers) == 2:
        lines.append("With two parties, the coordinator and either one can work out the other's.")
    if study.masked:
        lines += _describe_stages(study)
    if study.masked and study.uses:
        lines += _describe_pattern(study)
    if study.masked and study.model and study.model.has_sites:
        more = ", and from chosen points nearly its whole loss" if study.model.ratio else ""
        lines.append(
            "With site() it also sees each party's slope along its own intercept: in effect its "
            f"count of rows and the means of its columns{more}."
        )
    if study.totals and not any_with(Noise.GAUSSIAN, offers):
        lines += _describe_totals(study)
    pairs = zip(study.roster, offers, strict=True)
    if recorded := [name for name, offer in pairs if offer.noise == Noise.GAUSSIAN]:
        lines.append(f"Record-level (epsilon, delta) noise protects {', '.join(recorded)}.")
    if len(recorded) < len(offers):
        lines.append(
            "Without Gaussian, a coordinator that picks its points can read single records."
        )
    if any_with(Noise.ADDITIVE, offers) or any_with(Noise.MIXED, offers):
        lines.append(VALUE_EPSILON_NOTICE)
    if any(offer.either_or for offer in offers):
        lines.append("Under either_or, the rounds without a shift can show the level exactly.")
    return lines


def describe_awake(study: Study, count: int) -> list[str]:
    """What the coordinator can see of the parties' own constraints, once any is awake."""
    whose = "It is not told whose each is, but the variables that one depends on can show it."
    if not study.masked:
        whose = "It sees whose each is."
    seen = f"The coordinator sees {count} of the parties' own constraints"
    return [f"{seen}, each up to a positive scale. {whose}"] if count else []


def _describe_totals(study: Study) -> list[str]:
    whose = "the total" if study.masked else "each party's share"
    lines = [f"It sees {whose} of {some_of(study.totals)} there, with no noise."]
    if study.model:
        lines.append("These can give away the level of the loss, whatever its shift.")
    elif study.masked:
        lines.append("A total in which only one party has a share is that party's own.")
    return lines


def _describe_stages(study: Study) -> list[str]:
    lines = []
    if len(study.weights) > 1 or study.kind == Kind.BARGAIN:
        lines.append("Stages weigh the parties differently, so their sums can separate them.")
    names = list(study.roster)
    groups = [group for group in groups_of_users(study) if len(group) > 1] if study.weights else []
    for (stage, weights), group in itertools.product(enumerate(study.weights, 1), groups):
        *_, (second, _), (first, name) = sorted((weights[at], names[at]) for at in group)
        if first > _DWARFING * second:
            return [*lines, f"Stage {stage} weighs {name} so heavily that it shows nearly alone."]
    return lines


def _describe_pattern(study: Study) -> list[str]:
    lines, alone = [], used_by_fewer(study, 2)
    if alone:
        lines.append(f"Used by one party alone, whose slope the sum shows: {some_of(alone)}.")
    shared = [name for name in used_by_fewer(study, 3) if name not in alone]
    if shared and len(study.roster) > 2:
        lines.append(f"Used by just two, who can work out each other's slopes: {some_of(shared)}.")
    if has_lone_pair(study):
        lines.append(
            "The sum shows a party's curvature across pairs of variables that only it uses."
        )
    return lines
