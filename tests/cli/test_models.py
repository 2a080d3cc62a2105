"""Regression from the command line, with real party processes."""

import contextlib
import csv
import json
from pathlib import Path

import pytest

from fedopt.cli import main
from fedopt.cli.spreadsheet import write_table
from fedopt.coordinator.journal import Journal
from fedopt.coordinator.resuming import stored_result
from fedopt.study.model.summary import conditions

ROWS = "y,x\n0,0\n1,0\n0,1\n1,1\n1,1\n"
ODD = "=1+<b>"


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def own_files(*objectives, variables="const = 0\nx = 0"):
    Path("study.toml").write_text(f"[variables]\n{variables}\n[solver]\nstandard_errors = true\n")
    for name, (rows, settings) in zip("ab", objectives, strict=True):
        Path(f"{name}.csv").write_text(rows)
        head = f'name = "{name}"\n[objective]\ntable = "{name}.csv"\noutcome = "y"\n'
        Path(f"{name}.toml").write_text(head + settings)
    return ["simulate", "study.toml", "a.toml", "b.toml"]


def test_the_table_reaches_the_terminal_a_spreadsheet_and_the_report(model_files, capsys):
    rows = ROWS.replace("x", ODD)
    model_files(f'formula = "y ~ `{ODD}`"\nloss = "logistic"', rows, rows + "1,\n")
    run = ["simulate", "study.toml", "p0.toml", "p1.toml", "--journal", "run", "--csv"]
    assert main([*run, "p0.csv"]) == 2
    assert Path("p0.csv").read_text() == rows
    assert main([*run, "out.csv"]) == 0
    printed = capsys.readouterr().out
    assert "10 rows used, 1 dropped, 6 events." in printed
    # The odds are 1 and 2, so the standard error is the root of 1/2 + 1/2 + 1/2 + 1/4.
    assert "0.6931 1.323 0.52 0.600 -1.900 to 3.286 2.000 (0.1496 to 26.73)" in " ".join(
        printed.split()
    )
    with open("out.csv", encoding="utf-8-sig") as file:
        _, slope = csv.DictReader(file)
    assert (slope["term"], float(slope["ratio"])) == (f"`{ODD}`", pytest.approx(2))
    with contextlib.closing(Journal(Path("run"))) as journal:  # As a second `coordinator` does.
        write_table(Path("again.csv"), [], stored_result(journal))
    assert Path("again.csv").read_bytes() == Path("out.csv").read_bytes()
    assert main(["report", "run"]) == 0
    page = Path("report.html").read_text("utf-8")
    assert ODD not in page
    assert page.index("Odds ratio") < page.index("Forest plot") < page.index("Convergence")


def test_the_result_says_which_level_is_the_event():
    terms = {"model.formula": "Surv(t, end) ~ x", "model.columns.end.levels": ["dead", "alive"]}
    assert conditions(terms) == ["An event is end = alive."]


def test_starters_let_a_site_check_its_table_before_any_roster(capsys):
    Path("rows.csv").write_text(ROWS + 3 * ROWS[4:] + "1,?\n")
    assert main(["init", "study", "--formula", "y ~ x + I(x"]) == 2
    assert main(["init", "study", "--formula", "y~x"]) == 0
    assert main(["init", "party", "a", "--table", "rows.csv"]) == 0
    assert main(["check", "study.toml"]) == 0
    assert "(Intercept), x" in capsys.readouterr().out
    assert main(["check", "party.toml"]) == 2
    assert "the study uses 'y', 'x'" in capsys.readouterr().err
    party = Path("party.toml")
    party.write_text(party.read_text().replace("columns = []", 'columns = ["y", "x"]'))
    assert main(["check", "party.toml"]) == 0
    assert "20 rows used, 1 dropped" in capsys.readouterr().err


def test_parties_with_different_losses_are_named(capsys):
    assert main(own_files((ROWS, 'loss = "logistic"'), (ROWS, 'loss = "poisson"'))) == 2
    assert "'a' uses logistic and 'b' uses poisson" in capsys.readouterr().err


def test_least_squares_without_sigma_gives_no_standard_error(capsys):
    settings = f'loss = "least-squares"\nvariables."{ODD}" = 1'
    run = own_files(("y\n100\n300", settings), ("y\n200\n600", settings), variables=f'"{ODD}" = 0')
    assert main([*run, "--json", "--csv", "out.csv"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert (result["x"], result["standard_errors"]) == ([pytest.approx(300)], [None])
    assert "no sigma" in result["message"]
    assert Path("out.csv").read_text("utf-8").splitlines()[1].startswith(f"'{ODD},")
