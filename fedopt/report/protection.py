"""The report's section on what the coordinator could see, with ε where there is one."""

from fedopt.coordinator.journal import JournalRecord
from fedopt.privacy.gaussian import epsilon_at_most
from fedopt.protocol.offers import VALUE_EPSILON_NOTICE, Noise, read_offers
from fedopt.report.markup import Html, note, number, section, table, tag

# Parties do not tell their own δ, only their noise. That gives an ε for any δ.
DELTA = 1e-6


def epsilons(record: JournalRecord) -> dict[str, float]:
    """For each Gaussian party, of this run and by its own noise alone."""
    names = record.facts.terms["parties"]
    offers = (
        read_offers(bytes.fromhex(record.facts.offers), len(names)) if record.facts.offers else []
    )
    return {
        name: epsilon_at_most(min(offer.clip / offer.deviation, 1e100) ** 2 / 2, DELTA)
        for name, offer in zip(names, offers, strict=False)
        if offer.noise == Noise.GAUSSIAN
    }


def protection(record: JournalRecord) -> Html:
    parts = [
        tag("p", line, css="notice" if line == VALUE_EPSILON_NOTICE else "")
        for line in record.facts.protection
    ]
    if each := epsilons(record):
        figures = [number(epsilon, 3) for epsilon in each.values()]
        parts.append(table({"Party": list(each), f"ε of this run, at δ = {DELTA:g}": figures}))
        parts.append(
            note(
                "From the noise that each party declared, whoever colludes. A party that trusts "
                "others to share the noise counts less. Its ledger has its total over all runs."
            )
        )
    return section("Protection", *parts or [note("Known once every party has connected.")])
