"""Tables that would give a wrong answer or too much away are refused, with advice that works."""

import logging
import re
import tomllib

import pytest

from fedopt.errors import SetupError

LOGISTIC = {"loss": "logistic", "outcome": "y"}
TWELVE = "y,x,ward,ssn\n" + "".join(f"{i % 2},{i},{'aaaaabbbbbcc'[i]},{i}\n" for i in range(12))
WARDS = {name: {"column": "ward", "is": name} for name in "ab"}


def test_advice_on_a_status_of_1_and_2_gives_the_events(table):
    content, cox = "t,status,x\n1,2,1\n2,1,0\n3,2,1\n", {"loss": "cox", "time": "t"}
    with pytest.raises(SetupError, match="holds 1, 2") as refusal:
        table(content, ["x"], **cox, event="status")
    advice = tomllib.loads("event = " + re.search(r"\{.*\}", str(refusal.value))[0])
    assert sorted(table(content, ["x"], **cox, **advice).model.loss.events) == [0, 2]
    with pytest.raises(SetupError, match=r"gives 1 in every row.*above = 1"):
        table(content, ["x"], **cox, event={"column": "status", "above": 0})


def test_a_constant_outcome_needs_few_rows_or_consent(table):
    with pytest.raises(SetupError, match="gives 0 in every row"):
        table("y\n" + "0\n" * 10, ["const"], **LOGISTIC)
    assert table("y\n" + "0\n" * 10, ["const"], **LOGISTIC, constant_outcome=True).rows == 10
    assert table("y\n" + "0\n" * 3, ["const"], **LOGISTIC).rows == 3


@pytest.mark.parametrize("values", [("Female", "Male", "Other"), ("1", "2")])
def test_a_category_that_is_spelt_otherwise_is_named(table, values):
    content = "y,sex\n" + "".join(f"{i % 2},{value}\n" for i, value in enumerate(values))
    with pytest.raises(SetupError, match=f"no row has 'm'.*'{values[1].lower()}'"):
        table(content, ["male"], **LOGISTIC, variables={"male": {"column": "sex", "is": "M"}})


def test_a_site_may_lack_a_category(table):
    variables = {**WARDS, "icu": {"column": "ward", "is": "icu"}}
    objective = table(TWELVE, list(variables), **LOGISTIC, variables=variables)
    assert objective.model.features.sum(axis=1).tolist() == [5, 5, 0]


@pytest.mark.parametrize("per_record", [False, True])
def test_a_study_may_name_only_the_allowed_columns(table, per_record):
    policy = {"columns": ["X"]}
    assert table(
        TWELVE, ["const", "x", "a"], per_record, policy, **LOGISTIC, variables={"a": WARDS["a"]}
    )
    for absent_or_not in ("ssn", "salary"):
        with pytest.raises(SetupError, match=f"policy.columns: the study uses '{absent_or_not}'"):
            table(TWELVE, ["x", absent_or_not], per_record, policy, **LOGISTIC)


@pytest.mark.parametrize(
    ("policy", "content", "message"),
    [
        ({"min_rows": 12}, TWELVE.replace("1,11", "?,11"), "is 12, and the study would use 11"),
        ({"min_per_category": 3}, TWELVE, "'ward' has only 2, from row 12"),
        ({"min_per_category": 2}, TWELVE.replace("\n1,", "\n0,", 5), "'y' has only 1"),
    ],
)
def test_too_few_rows_stop_an_exact_party_and_only_warn_a_gaussian_one(
    table, caplog, policy, content, message
):
    with pytest.raises(SetupError, match=message):
        table(content, ["a", "b"], False, policy, **LOGISTIC, variables=WARDS)
    assert table(content, ["a", "b"], True, policy, **LOGISTIC, variables=WARDS).rows >= 11
    assert message in caplog.text


def test_a_party_hears_first_what_exact_answers_give_away(table, caplog):
    with caplog.at_level(logging.INFO, "fedopt.objectives"):
        table(TWELVE, ["x"], **LOGISTIC)
        assert "can read whole rows" in caplog.messages[0]
        assert "min_rows = 10" in caplog.messages[1]
        caplog.clear()
        table(
            TWELVE,
            ["x"],
            False,
            {"columns": ["x"], "min_rows": 12, "min_per_category": 6},
            **LOGISTIC,
        )
        assert "[policy]" not in caplog.text


def test_under_gaussian_bad_rows_are_dropped_and_named(table, caplog):
    assert table('y,x\n0,1\n2,1\n1,"3\n1,abc\n1,2,3\n1,4\n', ["x"], True, **LOGISTIC).rows == 2
    assert all(f"row {row}" in caplog.text for row in (3, 4, 5, 6))
    with pytest.raises(SetupError, match="renumber"):
        table(TWELVE, ["x"], True, **LOGISTIC, skip_rows=[2])
