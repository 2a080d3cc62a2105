"""Each loss, summed over three parties' files, against statsmodels or SciPy on the pooled data."""

import pickle
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import integrate, special, stats

from fedopt.errors import ObjectiveError, SetupError
from fedopt.objectives.evaluation import Evaluator

NAMES = ["intercept", "a", "b"]
POINTS = [np.zeros(3), np.array([0.3, -0.7, 0.2]), np.array([-2.0, 1.5, 3.0])]
SMALL = "id,a,y\nP1,1,0\np2,2,1\nP1 ,3,1\n,4,0\n"


@pytest.fixture(scope="module")
def pooled():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"intercept": 1.0, "a": rng.normal(size=90), "b": rng.normal(size=90)})
    return data.assign(
        site=rng.integers(3, size=90),
        level=data.a + rng.standard_t(3, size=90),
        sick=rng.integers(2, size=90),
        visits=rng.poisson(3, size=90),
        years=rng.uniform(1, 4, size=90),
        copies=rng.integers(1, 4, size=90),
        month=rng.integers(1, 9, size=90),
    )


@pytest.fixture
def summed(table, pooled):
    def load(names=NAMES, **settings):
        files = [rows.drop(columns="intercept").to_csv() for _, rows in pooled.groupby("site")]
        parts = [pickle.loads(pickle.dumps(table(file, names, **settings))) for file in files]
        return lambda x: sum(part(x) for part in parts)

    return load


def assert_same(ours, theirs, points=POINTS):
    assert [ours(x) for x in points] == pytest.approx([theirs(x) for x in points], rel=1e-10)


def test_least_squares(summed, pooled):
    def expected(x, sigma):
        density = stats.norm.logpdf(pooled.level, pooled[NAMES] @ x, sigma)
        return -density.sum() - 45 * np.log(2 * np.pi)

    options = {"loss": "least-squares", "outcome": "level"}
    assert_same(summed(**options), lambda x: expected(x, 1))
    assert_same(summed(**options, sigma=2), lambda x: expected(x, 2) - 90 * np.log(2))
    fitted = summed(["s", *NAMES], **options, sigma="s")
    assert_same(lambda x: fitted(np.r_[1.7, x]), lambda x: expected(x, 1.7))
    assert np.isnan(fitted(np.array([-1.0, 0, 0, 0])))


def test_logistic_with_weights_and_offset(summed, pooled):
    copied = pooled.loc[pooled.index.repeat(pooled.copies)]
    model = sm.Logit(copied.sick, copied[NAMES], offset=copied.years)
    ours = summed(loss="logistic", outcome="sick", weight="copies", offset="years")
    assert_same(ours, lambda x: -model.loglike(x))
    assert np.isfinite(ours(np.full(3, 1e6)))


def test_poisson_with_exposure(summed, pooled):
    model = sm.Poisson(pooled.visits, pooled[NAMES], exposure=pooled.years)
    ours = summed(loss="poisson", outcome="visits", exposure="years")
    assert_same(ours, lambda x: -model.loglike(x))
    assert np.isnan(ours(np.full(3, 1e6)))


def test_huber(summed, pooled):
    ours = summed(loss="huber", outcome="level", sigma=2, threshold=0.5)
    assert_same(ours, lambda x: special.huber(0.5, (pooled.level - pooled[NAMES] @ x) / 2).sum())


def test_quantile_is_least_at_the_statsmodels_fit(summed, pooled):
    ours = summed(loss="quantile", outcome="level", quantile=0.8)
    fit = sm.QuantReg(pooled.level, pooled[NAMES]).fit(0.8, p_tol=1e-10)
    assert ours(fit.params) == pytest.approx((fit.resid * (0.8 - (fit.resid < 0))).sum())
    moves = 1e-3 * np.random.default_rng(0).normal(size=(50, 3))
    assert min(ours(fit.params + move) for move in moves) > ours(fit.params)


def test_smoothed_quantile_is_a_convolution(table):
    ours = table("y\n0.3\n", ["const"], loss="quantile", outcome="y", quantile=0.8, smoothing=0.5)
    kernel = stats.logistic(0.3, 0.5)
    above = integrate.quad(lambda r: 0.8 * r * kernel.pdf(r), 0, 40)[0]
    below = integrate.quad(lambda r: -0.2 * r * kernel.pdf(r), -40, 0)[0]
    assert ours([0.0]) == pytest.approx(above + below)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_cox_is_stratified_by_party(summed, pooled, ties):
    model = sm.PHReg(pooled.month, pooled[["a", "b"]], pooled.sick, strata=pooled.site, ties=ties)
    ours = summed(["a", "b"], loss="cox", time="month", event="sick", ties=ties)
    assert_same(ours, lambda x: -model.loglike(x), [x[1:] for x in POINTS])
    assert np.isfinite(ours(np.full(2, 1e4)))


def test_cox_without_events_adds_nothing(table):
    assert table("a,t,e\n1,1,0\n2,2,0", ["a"], loss="cox", time="t", event="e")([1.0]) == 0


def test_variables_can_be_renamed_categories_or_constants(table):
    variables = {"age": "years", "north": {"column": "region", "is": ["NA", "EU"]}, "other": 0}
    objective = table(
        "years,region,grade\n50,na,0\n60,Asia,3\n70,?,1\n",
        ["(Intercept)", "age", "north", "other"],
        loss="logistic",
        outcome={"column": "grade", "above": 0},
        variables=variables,
    )
    assert objective.model.features.T.tolist() == [[1, 50, 1, 0], [1, 60, 0, 0]]
    assert objective.model.loss.outcome.tolist() == [0, 1]


def test_per_record_gives_each_loss_and_its_person(table):
    options = {"loss": "least-squares", "outcome": "y"}
    losses, persons = table(SMALL, ["a"], True, person="id", **options)([1.0])
    assert (losses.tolist(), persons.tolist()) == ([0.5, 0.5, 2], [0, 1, 0])
    assert table(SMALL, ["a"], True, **options)([1.0]).tolist() == [0.5, 0.5, 2, 8]
    assert table(SMALL, ["a"], person="id", **options)([1.0]) == 11


@pytest.mark.parametrize(
    "settings",
    [
        {"loss": "logistic", "outcome": "sick"},
        {"loss": "poisson", "outcome": "visits"},
        {"loss": "least-squares", "outcome": "level", "weight": "years"},
        {"loss": "cox", "time": "month", "event": "sick"},
    ],
)
def test_a_value_does_not_depend_on_the_other_points_of_its_round(table, pooled, settings):
    objective = table(pooled.to_csv(), ["a", "b", "years"], **settings)
    points = np.random.default_rng(1).normal(size=(800, 3))
    together = [value for _, value in Evaluator(objective)(points)]
    assert together[3:] == list(objective.at_points(points[3:]))
    assert together[::50] == [objective(x) for x in points[::50]]


def test_a_long_sum_keeps_its_last_digits(table):
    rows = 40_000
    objective = table("y\n" + "0.1\n0.7\n" * rows, ["const"], loss="least-squares", outcome="y")
    exact = rows * (Fraction(0.5 * 0.1**2) + Fraction(0.5 * 0.7**2))
    assert list(objective.at_points([[0.0]] * 2)) == pytest.approx([exact] * 2, rel=1e-15, abs=0)


@pytest.fixture
def own(table, tmp_path):
    def load(expression, per_record=False, inputs=("a", "y")):
        (tmp_path / "own.py").write_text(f"def loss(p, c):\n    return {expression}\n")
        inputs = inputs if isinstance(inputs, dict) else list(inputs)
        return table(SMALL, ["k"], per_record, function="own.py:loss", inputs=inputs)

    return load


def test_own_function_gets_parameters_and_columns_by_name(own):
    assert pickle.loads(pickle.dumps(own("(c['y'] - p['k'] * c['a']) ** 2")))([1.0]) == 22
    assert own("p['k'] * c['a'].max()")([2.0]) == 8
    assert own("p['k'] * c['a']", True)([2.0]).tolist() == [2, 4, 6, 8]
    assert own("c['big']", inputs={"big": {"column": "a", "above": 1}})([0.0]) == 3
    in_place = own("c['a'].__imul__(2)")
    assert in_place([0.0]) == in_place([0.0]) == 20
    with pytest.raises(ObjectiveError, match="each of 4 rows"):
        own("None")([0.0])


@pytest.mark.parametrize("expression", ["c['a'].sum()", "p['k'] * (c['a'] - c['a'].mean())"])
def test_per_record_refuses_a_function_that_mixes_rows(own, expression):
    with pytest.raises(SetupError, match="from that row alone"):
        own(expression, per_record=True)


COX = {"loss": "cox", "time": "a", "event": "y"}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({**COX, "per_record": True}, "sum over records"),
        ({**COX, "variables": {"a": 1}}, "no intercept"),
        ({**COX, "event": "a"}, "row 3, column 'a': 2 is not allowed"),
        ({"outcome": "y"}, "loss: missing. Choose one of"),
        ({"loss": "logit", "outcome": "y"}, "Did you mean 'logistic'"),
        ({"loss": "logistic"}, "outcome: missing"),
        ({"loss": "logistic", "outcom": "y"}, "Did you mean 'outcome'"),
        ({"loss": "logistic", "outcome": 3}, "column's name"),
        ({"loss": "logistic", "outcome": "a"}, "row 3, column 'a'.*1, 2, 3, 4.*above = 1"),
        ({"loss": "logistic", "outcome": {"column": "a"}}, "either is"),
        ({"loss": "logistic", "outcome": "y", "sigma": 2}, "logistic has no such setting"),
        ({"loss": "logistic", "outcome": "y", "variables": {"aa": "y"}}, "Did you mean 'a'"),
        ({"loss": "logistic", "outcome": "y", "weight": -1}, "cannot be negative"),
        ({"loss": "poisson", "outcome": "a", "exposure": "y"}, "row 2, column 'y'"),
        ({"loss": "quantile", "outcome": "y", "quantile": 90}, "below 1"),
        ({"loss": "least-squares", "outcome": "y", "sigma": "s"}, "variable of the study"),
    ],
)
def test_wrong_settings_name_the_cause(table, settings, message):
    with pytest.raises(SetupError, match=message):
        table(SMALL, ["a"], **settings)


def test_fingerprint_follows_values_and_settings_but_not_spelling(table, own):
    def of(content=SMALL, **changes):
        return table(content, ["a"], **{"loss": "huber", "outcome": "y", **changes}).fingerprint

    assert of() == of(SMALL.replace(",", ";").encode("utf-16"))
    different = [of(), of(SMALL.replace("4", "5")), of(threshold=2), of(loss="logistic")]
    different += [of(weight="a"), of(offset="a"), own("0").fingerprint, own("1").fingerprint]
    assert len(set(different)) == len(different)


@pytest.mark.parametrize(
    ("settings", "in_release_1"),
    [
        ({"loss": "huber", "outcome": "y", "sigma": 2, "weight": "a"}, "585bdaaed7469668"),
        (
            {"loss": "logistic", "outcome": "y", "person": "id", "per_record": True},
            "eeda31580078fc06",
        ),
        (COX, "c7c4f2e4c0f93e47"),
    ],
)
def test_fingerprints_are_those_of_release_1(table, settings, in_release_1):
    assert table(SMALL, ["a"], **settings).fingerprint.startswith(in_release_1)
