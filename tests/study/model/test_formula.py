"""Formulas give R's terms and names, and nothing in one is ever run."""

from pathlib import Path

import numpy as np
import pytest

from fedopt.errors import SetupError
from fedopt.study.file import load_study
from fedopt.study.model.file import read_model
from fedopt.study.model.syntax import parse
from fedopt.study.model.values import evaluate
from fedopt.support.settings import Section

FACTORS = {"f": ["a", "b", "c"], "g": [1, 2]}


def model(formula, **settings):
    named = parse(formula).columns + parse(settings.get("filter", "0")).columns
    columns = {name: {"levels": each} for name, each in FACTORS.items() if name in named}
    values = {"formula": formula, "loss": "cox" if "Surv" in formula else "poisson"}
    section = Section(values | {"columns": columns} | settings, Path("study.toml"), "model")
    return read_model(section, ["north", "south"])


@pytest.mark.parametrize(
    ("formula", "names"),
    [
        ("y ~ 1", "1"),
        ("y ~ x:z + z + x + x", "1 z x x:z"),
        ("y ~ x * f", "1 x fb fc x:fb x:fc"),
        ("y ~ f * g", "1 fb fc g2 fb:g2 fc:g2"),
        ("y ~ x:f", "1 x:fa x:fb x:fc"),
        ("y ~ f:g", "1 fa:g1 fb:g1 fc:g1 fa:g2 fb:g2"),
        ("y ~ f + f:g", "1 fb fc fa:g2 fb:g2 fc:g2"),
        ("y ~ f / x", "1 fb fc fa:x fb:x fc:x"),
        ("y ~ x + f + g - 1", "x fa fb fc g2"),
        ("y ~ -1 + x", "x"),
        ("y ~ 0 + g:f", "g1:fa g2:fa g1:fb g2:fb g1:fc g2:fc"),
        ("y ~ (x + z + w)^2 - x:w", "1 x z w x:z z:w"),
        ("y ~ (x + z):w", "1 x:w z:w"),
        (
            "y ~ log(x) + sqrt(z) + I(x ** 2) + I(x / 10) + offset(w)",
            "1 log(x) sqrt(z) I(x^2) I(x/10)",
        ),
        ("y ~ factor(g) + `dose` + `a/b`", "1 factor(g)2 dose `a/b`"),
        ("y ~ x + site()", "1 x site()south"),
        ("y ~ 0 + site() + g", "site()north site()south g2"),
        ("Surv(t, e) ~ f + strata(ward) - 1", "fb fc"),
    ],
)
def test_coefficients_are_named_and_ordered_as_in_r(formula, names):
    expected = ["(Intercept)" if name == "1" else name for name in names.split()]
    assert [each.name for each in model(formula).coefficients] == expected


def test_a_test_is_a_factor_and_a_filter_takes_its_levels_away():
    found = model("y ~ I(x>3) + f", filter="f != 'A' & x < 9").coefficients
    assert [each.name for each in found] == ["(Intercept)", "I(x > 3)TRUE", "fc"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2", [-4, -9, np.nan]),
        ("2^x^2", [16, 512, np.nan]),
        ("12 / x * 2 - 1 - x", [9, 4, np.nan]),
        ("2^-x", [0.25, 0.125, np.nan]),
        ("!x > 2", [1, 0, np.nan]),
        ("x %in% c(3, 4)", [0, 1, np.nan]),
        ("x > 2 | f == 'c'", [0, 1, 1]),
        ("x > 2 & f %in% c('a', 'b')", [0, 1, 0]),
        ("x > 2 | f != 'c' & x < 0", [0, 1, np.nan]),
    ],
)
def test_expressions_have_r_s_values(text, expected):
    data = {"x": np.array([2, 3, np.nan]), "f": np.arange(3.0)}
    np.testing.assert_equal(evaluate(parse(text), data, {"f": ("a", "b", "c")}), expected)


@pytest.mark.parametrize(
    ("formula", "settings", "message"),
    [
        ("y ~ I(open(x))", {}, r"open\(\) has no meaning"),
        ("y ~ __import__('os').system('x')", {}, "an operator"),
        ("y ~ x[0]", {}, r"at '\[0\]'"),
        ("y ~ " + "(" * 999 + "x" + ")" * 999, {}, "nested too deeply"),
        ("y ~ " + "*".join("abcdehijklmnopqrstuv"), {}, "more than 1000"),
        ("y ~ `\x1b[2J`", {}, "printable"),
        ("y ~ x + x^2", {}, r"write I\(x\^2\)"),
        ("y ~ blood pressure", {}, "backticks"),
        ("y ~ .", {}, "Name each column"),
        ("y ~ x + (1 | ward)", {}, "no random effects"),
        ("y ~ log(x, 2)", {}, "one argument"),
        ("y ~ log(f)", {}, "f has levels"),
        ("y ~ factor(x)", {}, "columns.x.levels"),
        ("y ~ x * site()", {}, "stands alone"),
        ("y ~ x + y", {}, "both sides"),
        ("y ~ strata(x)", {}, "for Cox's model"),
        ("y ~ 0", {}, "nothing to fit"),
        ("x + z", {}, "outcome ~ term"),
        ("Surv(a, b, c) ~ x", {}, r"Surv\(time, event\)"),
        ("y ~ x", {"loss": "cox"}, "go together"),
        ("y ~ x", {"filter": "x = 1"}, "compare with =="),
        ("y ~ x", {"filter": "1 < x < 3"}, "one comparison at a time"),
        ("y ~ x", {"filter": "ward == 'a'"}, "declared levels"),
        ("y ~ x", {"filter": "f == 'd'"}, "no level of f"),
        ("y ~ sex", {"columns": {"Sex": {"levels": [1, 2]}}}, "Did you mean 'sex'"),
        ("y ~ x", {"columns": {"x": {"levels": ["a", "A"]}}}, "letter case"),
        ("y ~ x", {"columns": {"x": {"range": [2, 1]}}}, "least first"),
        ("y ~ log(x)", {"columns": {"x": {"range": [-2, -1]}}}, "no value in most"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_wrong_model_is_refused_with_the_cause(formula, settings, message):
    with pytest.raises(SetupError, match=message):
        model(formula, **settings)


def test_the_fingerprint_covers_the_whole_model_but_not_its_spacing(model_files):
    def of(text):
        return load_study(model_files(text)[0], need_keys=False, stand_ins=["a"]).fingerprint

    base = 'formula = "y ~ x + f"\nloss = "logistic"\ncolumns.f.levels = [1, 2]\n'
    assert of(base) == of(base.replace(" ~ x + ", "~x+"))
    others = [
        base.replace(*change)
        for change in (("y ~", "z ~"), ("logistic", "poisson"), ("1, 2", "3, 2"))
    ]
    others += [
        base + more for more in ("columns.x.range = [0, 1]", 'filter = "x > 0"', 'weight = "w"')
    ]
    assert len(set(map(of, [base, *others]))) == 7
