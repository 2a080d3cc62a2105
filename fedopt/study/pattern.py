"""Which parties use which variables, and what the sum then shows of each party."""

import itertools
from collections.abc import Sequence

from fedopt.errors import SetupError
from fedopt.study.terms import Kind, Study
from fedopt.support.progress import some_of


def check_pattern(study: Study) -> None:
    """Only the coordinator can tell, since f may be given to it alone."""
    users = _users(study)
    for index, variable in enumerate(study.variables):
        if study.kind == Kind.GAME and index not in study.used_by(variable.owner):
            raise SetupError(
                f"{variable.owner!r} owns {variable.name} but does not use it. Add it to its uses."
            )
    if study.public is not None or any(each.function for each in study.constraints):
        return
    rows = [each.coefficients for each in study.constraints if each.coefficients]
    if unused := [
        name
        for index, name in enumerate(study.variable_names)
        if not users[index] and not any(row[index] for row in rows)
    ]:
        raise SetupError(
            f"nobody uses {some_of(unused)}. Add each variable to the uses of a party, or take it "
            "out of the study."
        )


def used_by_fewer(study: Study, least: int, party: str | None = None) -> list[str]:
    """The variables, of one party or of any, that fewer than `least` parties use."""
    users = _users(study)
    indices: Sequence[int] = range(len(users)) if party is None else study.used_by(party)
    return [study.variables[at].name for at in indices if 0 < users[at].bit_count() < least]


def groups_of_users(study: Study) -> list[list[int]]:
    """The places on the roster of those who use a variable; each such group once."""
    places = range(len(study.roster))
    return [[at for at in places if bits >> at & 1] for bits in dict.fromkeys(_users(study))]


def has_lone_pair(study: Study) -> bool:
    """Whether only one party uses both of two variables, though others use each of them."""
    users = _users(study)
    shared = {each for each in users if each.bit_count() > 1}
    return any((one & other).bit_count() == 1 for one, other in itertools.combinations(shared, 2))


def _users(study: Study) -> list[int]:
    """For each variable, a bit for each party that uses it."""
    undeclared = sum(1 << at for at, name in enumerate(study.roster) if name not in study.uses)
    users = [undeclared] * len(study.variables)
    for at, name in enumerate(study.roster):
        for index in study.uses.get(name, ()):
            users[index] |= 1 << at
    return users
