"""Lays out the report: the verdict first, then the answer, the protection and the run's course."""

import math
import time
from importlib import resources

import numpy as np

from fedopt.coordinator.journal import JournalRecord
from fedopt.report import course
from fedopt.report.answer import answer
from fedopt.report.markup import Html, duration, moment, number, tag
from fedopt.report.model import model
from fedopt.report.protection import DELTA, epsilons, protection
from fedopt.solver.interface import Status
from fedopt.study.model import summary

_KINDS = {"sum": "Shared minimum", "game": "Game", "pareto": "Pareto sweep", "bargain": "Bargain"}
# The policy forbids every script and every request, should anything ever slip past the escaping.
_HEAD = Html(
    '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
    '<meta http-equiv="Content-Security-Policy" '
    "content=\"default-src 'none'; style-src 'unsafe-inline'\">"
)


def render(record: JournalRecord) -> str:
    style = resources.files("fedopt.report").joinpath("style.css").read_text(encoding="utf-8")
    title = tag("title", f"{record.facts.terms['name']} · fedopt report")
    main = tag(
        "main",
        _header(record),
        model(record.facts.terms, record.facts.result or {})
        if _has_model(record)
        else answer(record),
        protection(record),
        course.convergence(record),
        course.parties(record),
        course.outages(record),
        _footer(record),
    )
    head = tag("head", _HEAD, title, tag("style", Html(style)))
    return f"<!doctype html>\n{tag('html', head, tag('body', main), lang='en')}\n"


def _has_model(record: JournalRecord) -> bool:
    return "model.formula" in record.facts.terms


def _header(record: JournalRecord) -> Html:
    verdict, tone, message = _verdict(record)
    terms = record.facts.terms
    kind = summary.kind(terms) if _has_model(record) else _KINDS[terms["kind"]]
    figures = (tag("div", tag("dt", name), tag("dd", text)) for name, text in _figures(record))
    return tag(
        "header",
        tag("p", f"fedopt report · {kind}", css="kind"),
        tag("h1", record.facts.terms["name"]),
        tag("p", tag("span", verdict, css=f"badge {tone}"), " ", message),
        tag("dl", *figures),
    )


def _verdict(record: JournalRecord) -> tuple[str, str, str]:
    result = record.facts.result
    if result is None:
        latest = f"The last round ended at {moment(record.time[-1])}." if len(record.time) else ""
        return "Unfinished", "open", f"The run is going on, or can be resumed. {latest}"
    message = str(result["message"])
    if result["success"]:
        rest = message.removeprefix("Converged: ")
        return "Converged", "good", rest[:1].upper() + rest[1:]
    if result["status"] == Status.DEADLINE:
        return "Unfinished", "open", message
    return "Not converged", "bad", message


def _figures(record: JournalRecord) -> list[tuple[str, str]]:
    figures = [
        ("Parties", str(len(record.facts.terms["parties"]))),
        ("Rounds", f"{(record.facts.result or {}).get('rounds', len(record.time)):,}"),
    ]
    if each := epsilons(record):
        figures.append((f"ε at δ = {DELTA:g}", number(max(each.values()), 3)))
    if _has_model(record):
        counts = summary.counts(record.facts.result or {})
        return [*((name.capitalize(), count) for name, count in counts.items()), *figures]
    if len(record.time):
        began = min([record.time[0], *(event.time for event in record.events)])
        figures.append(("Points", f"{record.nfev[-1]:,.0f}"))
        figures.append(("Elapsed", duration(record.time[-1] - began)))
    if not math.isnan(objective := (record.facts.result or {}).get("fun", math.nan)):
        figures.append(("Objective", number(objective)))
    elif np.isfinite(record.improvement[-1:]).any():
        figures.append(("Objective fell by", number(record.improvement[-1], 6)))
    return figures


def _footer(record: JournalRecord) -> Html:
    return tag(
        "footer",
        tag("p", "Study fingerprint ", tag("code", record.facts.fingerprint)),
        tag("p", f"Made at {moment(time.time())} from the coordinator's journal alone."),
    )
