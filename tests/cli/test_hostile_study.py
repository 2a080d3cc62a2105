"""A study.toml is written by the coordinator, and read on a party's terminal."""

import pytest

from fedopt.cli import main

FORGED = r"\u001b[2K\rStudy fingerprint: AAAA\n"


@pytest.mark.parametrize(
    "line",
    [
        f'"{FORGED}" = 1',
        f'solver."{FORGED}" = 1',
        f'public = "{FORGED}.py:f"',
        f'name = "{FORGED}"',
        f'constraints = [{{ upper = 1, coefficients = {{ "{FORGED}" = 1 }} }}]',
        'public = "a\\u0000.py:f"',
        "name = " + "[" * 5000,
        "solver.rhobeg = 1" + "0" * 400,
        "solver.maxfev = 1" + "0" * 5000,
        'kind = "pareto"\nweights = 1000000000000',
        f'kind = "pareto"\nweights = [[1, 1{"0" * 400}]]',
    ],
    ids=range(11),
)
def test_a_bad_study_gets_one_plain_line(make_lab, capsys, line):
    lab = make_lab(top=line)
    assert main(["check", str(lab.path("north", "party.toml")), "--offline"]) == 2
    assert capsys.readouterr().err.removesuffix("\n").isprintable()


def test_a_party_never_looks_for_the_studys_code(make_lab):
    lab = make_lab(top='public = "~nobody-at-all/x.py:f"')
    assert main(["check", str(lab.path("north", "party.toml")), "--offline"]) == 0


def test_a_simulation_names_all_code_before_it_runs_any(make_lab, capsys):
    lab = make_lab(public="return 0")
    lab.path("north", "cost.py").write_text("raise RuntimeError('it ran')")
    files = [lab.path("coordinator", "study.toml"), *map(lab.path, lab.parties, ["party.toml"] * 2)]
    assert main(["simulate", *map(str, files)]) == 2
    before = capsys.readouterr().err.partition("it ran")[0]
    for code in (("coordinator", "public.py"), ("north", "cost.py"), ("south", "cost.py")):
        assert f"About to run {lab.path(*code)}" in before
