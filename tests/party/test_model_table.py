"""A party's table under the study's model, and the rounds that it refuses."""

import logging

import numpy as np
import pytest
from bench_models.in_memory import load
from wiring import Wiring

from fedopt import Party
from fedopt.errors import SetupError
from fedopt.party.consent import DeclinedError
from fedopt.protocol import messages as wire
from fedopt.study.model import limits

MODEL = 'formula = "y ~ sex + log(age)"\nloss = "logistic"\ncolumns.sex.levels = ["F", "M"]\n'
RANGE = "columns.age.range = [1, 99]\n"
ROWS = "y,sex,age\n0,F,1\n1,m,2\n1,F,4\n0,M,8\n"
FEATURES = [[1, 1, 1, 1], [0, 1, 0, 1], np.log([1, 2, 4, 8]).tolist()]
GAUSSIAN = '[privacy]\nmechanism = "gaussian"\nepsilon = 1\ndelta = 1e-6\nclip = 1'


@pytest.fixture
def objective(model_files):
    return lambda rows=ROWS, model=MODEL, party="": (
        load(*model_files(model, rows, party=party))[1][0].objective
    )


def test_a_site_gives_its_own_spellings(objective):
    rows = "y;Geschlecht;Age\nnein;w;1\nja;1;2\nja;W;4\nnein;männlich;8\n"
    party = 'names.sex = "Geschlecht"\nlevels.sex = { F = "w", M = [1, "männlich"] }'
    assert objective(rows, party=party).model.features.tolist() == FEATURES
    assert objective(rows, party=party).fingerprint == objective().fingerprint


def test_levels_match_other_spellings_of_the_same_truth_or_number(objective):
    truths = objective(
        ROWS.replace(",m,", ",1,").replace("M", "T"), MODEL.replace('"F", "M"', '"no", "yes"')
    )
    numbers = objective(
        "y;sex;age\n0;0,5;1\n1;01;2\n1;0,50;4\n0;1,0;8\n", MODEL.replace('"F", "M"', "0.5, 1")
    )
    assert truths.model.features.tolist() == numbers.model.features.tolist() == FEATURES


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("1,Male,3", "row 6, column 'sex': 'Male' is not one of the levels"),
        ("1,M,0", r"row 6, column 'log\(age\)': -inf is not allowed"),
        ("2,M,3", "row 6, column 'y'.*use y > 0 in the study's formula"),
    ],
)
def test_a_bad_row_stops_an_exact_party_and_is_dropped_by_a_gaussian_one(
    objective, caplog, line, message
):
    with pytest.raises(SetupError, match=message):
        objective(ROWS + line)
    assert objective(ROWS + line, party=GAUSSIAN).model.features.tolist() == FEATURES
    assert "row 6" in caplog.text


def test_the_tallies_count_used_and_dropped_rows_but_not_filtered_ones(objective, caplog):
    with caplog.at_level(logging.INFO, "fedopt.objectives"):
        made = objective(
            ROWS + "1,,3\n1,,70\n1,M,120\n1,M,\n", MODEL + RANGE + 'filter = "age < 50"'
        )
    assert made(np.zeros(3)).totals == {"rows": 4, "dropped": 2, "events": 2}
    assert "sex: F 2, M 2" in caplog.text
    assert "left out by the filter: 2" in caplog.text


@pytest.mark.parametrize(
    ("model", "party", "message"),
    [
        (MODEL, 'loss = "poisson"', "the study's .model. settles this"),
        (MODEL, 'names.agee = "x"', "Did you mean 'age'"),
        (MODEL, 'levels.sex = { F = "M" }', "stands for two levels"),
        (MODEL.replace("age", "weight"), "", "no column 'weight'.*names.COLUMN"),
        (MODEL.split("columns")[0], "", r'holds .F., .m., .M.*columns."sex".levels'),
        (MODEL + 'filter = "ssn == 7"', '[policy]\ncolumns = ["y", "sex", "age"]', "uses 'ssn'"),
        (MODEL + 'filter = "age < 8"', "[policy]\nmin_rows = 4", "would use 3"),
        (
            'formula = "age ~ 1"\nloss = "huber"\nfilter = "age < 8"',
            "[policy]\nmin_per_category = 2",
            "singles out 1",
        ),
        (
            MODEL.replace("+ log(age)", "* I(age > 3)"),
            "[policy]\nmin_per_category = 2",
            "'sex:I.* only 1",
        ),
    ],
)
def test_wrong_settings_and_the_policy_name_the_cause(objective, model, party, message):
    with pytest.raises(SetupError, match=message):
        objective(model=model, party=party)


@pytest.fixture
def wired(model_files, tmp_path):
    text = 'formula = "y ~ age"\nloss = "logistic"\n' + RANGE
    study, parties = load(*model_files(text, ROWS, ROWS))
    members = [Party(party.name, party.objective) for party in parties]
    return Wiring(
        tmp_path,
        members,
        model=study.model,
        options=study.options,
        tallies=study.tallies,
        standard_errors=True,
    )


def test_a_party_refuses_far_points_and_wide_rounds_before_it_evaluates(wired):
    widest = limits.widest_round(wired.study.model)
    for points, message in (
        ([[0, 0], [0, 1.1]], "beyond ±100"),
        ([[0, i / 1000] for i in range(widest + 1)], "points in a round"),
    ):
        with pytest.raises(DeclinedError, match=message):
            wired.send("p0", wired.query(points))
    assert wired.ledgers["p0"].distinct_points == 0
    assert isinstance(wired.send("p0", wired.query([[0, 0], [-50, 1.1]])), wire.Answer)


def test_a_party_refuses_too_many_rounds_even_in_a_new_run(wired):
    for _ in range(2):
        for _ in range(limits.most_rounds(wired.study.model)):
            wired.play([[0, 0], [1, 0]])
        wired.restart_coordinator()
    with pytest.raises(DeclinedError, match="more than 80 rounds"):
        wired.play([[0, 0], [1, 0]])
