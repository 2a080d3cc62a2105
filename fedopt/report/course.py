"""The report's sections on how a run went: convergence, response times and outages."""

from collections.abc import Sequence

import numpy as np

from fedopt.coordinator.journal import Event, JournalRecord
from fedopt.report.charts import chart, sparkline
from fedopt.report.markup import UNKNOWN, Html, duration, grid, moment, note, section, table, tag

_MOST_OUTAGES = 20


def convergence(record: JournalRecord) -> Html:
    if not len(record.time):
        return section("Convergence", note("No round has been completed yet."))
    known = record.improvement[np.isfinite(record.improvement)]
    charts = [chart("Trust-region radius", record.radius, "round", log=True)]
    if known.size:
        above = known.max() - record.improvement
        charts.insert(0, chart("Objective above the best found", above, "round", log=True))
        remark = ""
    elif record.facts.terms["kind"] in ("game", "pareto"):
        remark = note("This kind of study has no single objective to follow.")
    elif record.facts.terms.get("constraints"):
        remark = note("Under constraints a lower value need not be better, so no fall is shown.")
    else:
        remark = note("Values of different rounds cannot be compared, so the fall is not known.")
    if not all(charts) or len(charts) == 1:
        charts.append(chart("Points evaluated", record.nfev, "round"))
    return section("Convergence", tag("div", *charts, css="charts"), remark)


def parties(record: JournalRecord) -> Html:
    names, seconds = record.facts.terms["parties"], record.seconds
    connected = {event.party for event in record.events}
    columns: dict[str, Sequence[str]] = {
        "Party": names,
        "Noise": [record.facts.noise.get(name, UNKNOWN) for name in names],
    }
    if not len(seconds):
        columns["Connected"] = ["yes" if name in connected else "not yet" for name in names]
        return section("Parties", table(columns))
    last = np.bincount(seconds.argmax(axis=1), minlength=len(names)) / len(seconds)
    columns["Median"] = [duration(median) for median in np.median(seconds, axis=0)]
    columns["Slowest"] = [duration(most) for most in seconds.max(axis=0)]
    columns["Last to answer"] = [f"{share:.0%}" for share in last]
    columns["Outages"] = [_outage_total(record.events, name) for name in names]
    columns["By round"] = [sparkline(own, own.max(), "response times") for own in seconds.T]
    return section(
        "Parties",
        table(columns),
        note(
            "A response time runs from the query to the party's answer, network included. Each "
            "line is scaled to that party's slowest."
        ),
    )


def outages(record: JournalRecord) -> Html:
    found = [event for event in record.events if event.kind in ("rejoined", "resumed")]
    if not found:
        return section("Outages", note("Nobody has had to reconnect or resume."))
    longest = sorted(sorted(found, key=lambda event: -event.seconds)[:_MOST_OUTAGES])
    rows = [
        [event.party or tag("i", "the coordinator"), duration(event.seconds), moment(event.time)]
        for event in longest
    ]
    remark = "An outage is listed once it is over."
    if len(longest) < len(found):
        remark += f" These are the {len(longest)} longest of {len(found):,}."
    return section("Outages", grid(["Who", "Silent for", "Back at"], rows), note(remark))


def _outage_total(events: Sequence[Event], party: str) -> str:
    gaps = [event.seconds for event in events if (event.kind, event.party) == ("rejoined", party)]
    return f"{len(gaps)} ({duration(sum(gaps))})" if gaps else "0"
