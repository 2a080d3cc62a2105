import contextlib
import subprocess
import sys
from html.parser import HTMLParser

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import fedopt
from fedopt.coordinator.journal import Facts, Journal, StoredRound
from fedopt.report import write_report
from fedopt.study.terms import Study, Variable

MARKUP = '<script>alert("x")</script><img src=x>&amp;'


class Page(HTMLParser):
    """What a reader gets: the text, each table row by its first cell, and every element."""

    def __init__(self, path):
        super().__init__()
        self.text, self.elements, self._rows, self._in_cell = "", [], [], False
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.elements.append((tag, dict(attributes)))
        if tag == "tr":
            self._rows.append([])
        if tag in ("th", "td"):
            self._rows[-1].append("")
            self._in_cell = True

    def handle_endtag(self, tag):
        self._in_cell &= tag not in ("th", "td")

    def handle_data(self, data):
        self.text += data + "\n"
        if self._in_cell:
            self._rows[-1][-1] += data.replace("−", "-").replace("\u00a0", " ")

    def rows(self, first):
        return [rest for name, *rest in self._rows if name == first]


@pytest.fixture
def journal(tmp_path):
    return tmp_path / "run.journal"


def report(journal):
    write_report(journal, journal.with_suffix(".html"))
    return Page(journal.with_suffix(".html"))


def two_parties(privacy=fedopt.Additive):
    return [
        fedopt.Party("a", lambda x: (x[0] - 1) ** 2, privacy=privacy(epsilon=1.0)),
        fedopt.Party("b", lambda x: (x[0] + 5) ** 2 + 777.125, privacy=privacy(epsilon=1.0)),
    ]


def write_journal(path, names, rounds, events=(), **facts):
    """A long or eventful run, without the wait. Party 0 is slow in one round."""
    study = Study(
        name=names[0], variables=(Variable(names[0], 0, -1, 1),), roster=dict.fromkeys(names, b"")
    )
    seconds = np.random.default_rng(0).uniform(0.01, 0.02, (rounds, len(names)))
    seconds[rounds // 3 : rounds // 3 + 1, 0] = 90
    with contextlib.closing(Journal(path)) as book:
        book.facts = Facts(terms=study.terms(), fingerprint=study.fingerprint, best=[0.25], **facts)
        for k, row in enumerate(seconds, 1):
            book.add_round(
                StoredRound(k, b"", b"", b"", np.nan), k, 1 / k, 1 - 1 / k, row.tobytes()
            )
        for event in events:
            book.add_event(*event)
        book.flush()


def test_finished_run(journal):
    result = fedopt.simulate(two_parties(), [4.0], standard_errors=True, journal=journal)
    page = report(journal)
    assert page.rows("x[0]") == [["-2", "0.5", "-2.98 to -1.02", "4"]]
    assert f"Rounds\n{result.rounds}\nPoints\n{result.nfev}\n" in page.text
    assert "Objective fell by\n72\n" in page.text
    assert "795.125" not in page.text
    assert page.text.count("not record-level privacy") == 1
    assert "sum over 2 parties" in page.text
    assert page.rows("b")[0][0] == "additive"


def test_running_journal_under_mixed_noise(journal, tmp_path):
    def look_once(x):
        subprocess.run(
            [sys.executable, "-m", "fedopt", "report", journal], cwd=tmp_path, check=True
        )
        raise StopIteration

    fedopt.simulate(two_parties(fedopt.Mixed), [4.0], callback=look_once, journal=journal)
    running = Page(tmp_path / "report.html").text
    assert "Unfinished" in running
    assert "Best point so far" in running
    assert "fell by" not in running
    assert "Not converged" in report(journal).text


def test_game_shows_regrets_and_prices(journal):
    players = [fedopt.Party(name, lambda x, i=i: (x[i] - 2) ** 2) for i, name in enumerate("ab")]
    shared = LinearConstraint([[1, 2]], -np.inf, 1)
    fedopt.equilibrium(players, [0, 0], {"a": [0], "b": [1]}, constraints=shared, journal=journal)
    page = report(journal)
    assert page.rows("x[0]")[0][:2] == ["1", "a"]
    assert float(page.rows("b")[0][0]) < 1e-4
    assert page.rows("x[0] + 2 x[1]") == [["1", "≤ 1", "2"]]


def test_sweep_shows_its_front(journal):
    fedopt.pareto(two_parties(), [0.0], [[5, 1], [1, 2]], journal=journal)
    page = report(journal)
    assert [float(page.rows(stage)[0][1]) for stage in "12"] == pytest.approx([0, -3], abs=1e-5)


def test_users_text_stays_text_and_nothing_is_fetched(journal):
    result = {"success": False, "status": 5, "message": MARKUP, "regrets": {MARKUP: 0.5}}
    write_journal(
        journal, [MARKUP], 3, [("rejoined", MARKUP, 4)], result=result, protection=[MARKUP]
    )
    page = report(journal)
    assert len(page.rows(MARKUP)) == 4
    assert not {tag for tag, _ in page.elements} & {"script", "img", "link", "a", "iframe"}
    assert not any({"src", "href"} & set(attributes) for _, attributes in page.elements)
    assert "url(" not in page.text


def test_long_run_stays_small_and_keeps_its_worst_moments(journal):
    events = [("rejoined", "a", 1.0)] * 500 + [("rejoined", "b", 300.0), ("resumed", "", 45.0)]
    write_journal(journal, ["a", "b", "c"], 20_000, events)
    page = report(journal)
    assert journal.with_suffix(".html").stat().st_size < 30_000
    assert page.rows("a")[1][2::2] == ["90.0 s", "500 (8.3 min)"]
    assert page.rows("b")[1][0] == "5.0 min"
    assert page.rows("the coordinator")[0][0] == "45.0 s"
    assert any(" 333,0 " in attributes.get("points", "") for _, attributes in page.elements)


@pytest.mark.parametrize("rounds", [0, 1])
def test_run_that_has_barely_begun(journal, rounds):
    write_journal(journal, ["a", "b"], rounds, [("joined", "a")])
    page = report(journal)
    assert page.rows("a")[0] == ["0.25", "0", "-1 to 1"]
    assert ("not yet" in page.text) == (rounds == 0)
    assert "nan" not in journal.with_suffix(".html").read_text(encoding="utf-8")


def test_bad_output_is_refused(journal, tmp_path):
    write_journal(journal, ["a"], 1)
    with pytest.raises(fedopt.SetupError, match="journal itself"):
        write_report(journal, journal)
    (tmp_path / "coordinator.key").write_text("secret")
    with pytest.raises(fedopt.SetupError, match="is no report"):
        write_report(journal, tmp_path / "coordinator.key")
    for _ in range(2):
        write_report(journal, tmp_path / "page")
    with pytest.raises(fedopt.SetupError, match="cannot write"):
        write_report(journal, tmp_path / "absent" / "report.html")
