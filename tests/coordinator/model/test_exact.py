"""A model's table against statsmodels on the pooled rows."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from bench_models import in_memory
from scipy.optimize import linprog

from fedopt.coordinator.model import exact
from fedopt.solver.interface import Status

WARD = 'columns.ward.levels = ["a", "b", "c"]\n'


@pytest.fixture(scope="module")
def pooled():
    rng = np.random.default_rng(0)
    age, ward, years = (
        rng.uniform(20, 90, 300),
        rng.choice(list("abc"), 300),
        rng.uniform(1, 4, 300),
    )
    risk = (age - 55) / 25 + (ward == "b") / 2
    return pd.DataFrame(
        {
            "age": age,
            "ward": ward,
            "years": years,
            "year": rng.integers(2010, 2020, 300),
            "site": rng.integers(3, size=300),
            "sick": (rng.logistic(size=300) < risk).astype(int),
            "visits": rng.poisson(years * np.exp(risk)),
            "cost": 5e4 * (3 + risk + rng.normal(size=300)),
            "month": np.ceil(rng.exponential(12 * np.exp(-risk))),
        }
    )


@pytest.fixture
def fit(model_files, pooled):
    def run(formula, loss, more="", rows=pooled):
        model = f'formula = "{formula}"\nloss = "{loss}"\n{WARD * ("ward" in formula)}{more}'
        files = model_files(model, *(own for _, own in rows.groupby("site")))
        return in_memory.fit(*in_memory.load(*files))

    return run


def assert_same(result, theirs, order=slice(None)):
    assert result.success, result.message
    assert len(result.widths) <= 12
    ours, errors = pd.DataFrame(result.table), np.asarray(theirs.bse)[order]
    assert np.abs((ours.estimate - np.asarray(theirs.params)[order]) / errors).max() < 1e-3
    assert list(ours.standard_error) == pytest.approx(errors, rel=1e-3)
    assert list(ours.p) == pytest.approx(np.asarray(theirs.pvalues)[order], rel=0.02, abs=1e-6)
    ends = np.asarray(theirs.conf_int())[order]
    assert np.abs((ours[["lower", "upper"]].to_numpy() - ends) / errors[:, None]).max() < 3e-3


@pytest.mark.parametrize(
    "ranges", ["", "columns.age.range = [18, 100]\ncolumns.year.range = [2000, 2030]"]
)
def test_logistic(fit, pooled, ranges):
    result = fit("sick ~ ward + age + I(age^2) + year + age:ward", "logistic", ranges)
    theirs = smf.logit("sick ~ ward + age + I(age**2) + year + age:ward", pooled).fit(disp=0)
    assert_same(result, theirs, [0, 1, 2, 3, 6, 7, 4, 5])
    assert (result.rows, result.dropped, result.events) == (300, 0, pooled.sick.sum())
    test = {"statistic": theirs.llr, "degrees_of_freedom": 7, "p": theirs.llr_pvalue}
    assert result.likelihood_ratio == pytest.approx(test, rel=1e-5)
    assert result.table[1]["ratio"] == pytest.approx(np.exp(theirs.params.iloc[1]), rel=1e-3)


@pytest.mark.parametrize("unit", [1, 1e-14])
def test_least_squares_finds_its_own_sigma(fit, pooled, unit):
    rows = pooled.assign(cost=unit * pooled.cost)
    result = fit("cost ~ ward + sqrt(age) + year", "least-squares", rows=rows)
    theirs = smf.ols("cost ~ ward + np.sqrt(age) + year", rows).fit()
    assert_same(result, theirs)
    assert result.sigma == pytest.approx(theirs.scale**0.5, rel=1e-9, abs=0)
    assert result.degrees_of_freedom == 295
    null = smf.ols("cost ~ 1", rows).fit()
    assert result.likelihood_ratio["statistic"] == pytest.approx(theirs.compare_lr_test(null)[0])


def test_weights_and_a_filter(fit, pooled):
    result = fit(
        "cost ~ ward + age", "least-squares", "weight = '1 / years'\nfilter = \"ward != 'a'\""
    )
    rows = pooled[pooled.ward != "a"]
    assert_same(result, smf.wls("cost ~ ward + age", rows, weights=1 / rows.years).fit())


def test_poisson_with_an_offset_and_each_site_s_intercept(fit, pooled):
    result = fit("visits ~ site() + age + offset(log(years))", "poisson")
    theirs, null = (
        smf.poisson(f"visits ~ C(site){more}", pooled, exposure=pooled.years).fit(disp=0)
        for more in (" + age", "")
    )
    assert_same(result, theirs)
    assert result.likelihood_ratio["statistic"] == pytest.approx(2 * (theirs.llf - null.llf))
    assert result.events == pooled.visits.sum()


@pytest.mark.parametrize(("count", "seconds"), [(1e4, 1), (1, 3e7)])
def test_poisson_at_any_rate(fit, pooled, count, seconds):
    rows = pooled.assign(visits=count * pooled.visits, time=seconds * pooled.years)
    result = fit("visits ~ ward + year + offset(log(time))", "poisson", rows=rows)
    family = sm.families.Poisson()
    assert_same(
        result, smf.glm("visits ~ ward + year", rows, family=family, exposure=rows.time).fit()
    )


def test_a_stencil_too_large_for_a_round_is_split(fit, pooled, monkeypatch):
    monkeypatch.setattr(exact, "MAX_POINTS_PER_ROUND", 40)
    result = fit("cost ~ ward * age", "least-squares")
    assert max(result.widths) == 40
    assert_same(result, smf.ols("cost ~ ward * age", pooled).fit())


def test_cox_with_strata_and_a_status_of_1_or_2(fit, pooled):
    rows = pooled.assign(status=pooled.sick + 1, unit=pooled.ward)
    result = fit(
        "Surv(month, status) ~ age + year + strata(unit)",
        "cox",
        "columns.status.levels = [1, 2]",
        rows,
    )
    strata = rows.ward + rows.site.astype(str)
    model = sm.PHReg(rows.month, rows[["age", "year"]], rows.sick, strata=strata, ties="efron")
    assert_same(result, theirs := model.fit())
    ratio = 2 * (theirs.llf - model.loglike(np.zeros(2)))
    assert result.likelihood_ratio["statistic"] == pytest.approx(ratio)


@pytest.mark.parametrize("level", [0.5, 0.9])
def test_quantile_reaches_the_linear_program_s_optimum(fit, pooled, level):
    result = fit("cost ~ ward + age + year + I(2 * age)", "quantile", f"quantile = {level}")
    assert result.success
    assert len(result.widths) < 40
    assert result.undetermined == [3, 5]
    assert np.isnan([row["p"] for row in result.table]).all()
    design = smf.ols("cost ~ ward + age + year + I(2 * age)", pooled).exog
    dual = linprog(-pooled.cost, A_eq=design.T[:5], b_eq=np.zeros(5), bounds=(level - 1, level))
    residuals = pooled.cost - design @ result.x
    assert residuals @ (level - (residuals < 0)) == pytest.approx(-dual.fun, rel=1e-7)


@pytest.mark.parametrize("sigma", [5e4, 100])
def test_huber(fit, pooled, sigma):
    result = fit("cost ~ age", "huber", f"sigma = {sigma}")
    assert result.success
    pulls = np.clip((pooled.cost - result.x[0] - result.x[1] * pooled.age) / sigma, -1.345, 1.345)
    assert [pulls.mean(), (pulls * pooled.age).mean() / 50] == pytest.approx([0, 0], abs=1e-3)


def test_cutting_planes_keep_to_maxfev(fit):
    result = fit("cost ~ age", "quantile", "[solver]\nmaxfev = 100")
    assert result.status == Status.MAXFEV
    assert sum(result.widths) <= 100


def test_cox_names_a_term_that_is_constant_within_each_party(fit, pooled):
    rows = pooled.assign(beds=0.1 + 300 * pooled.site)
    result = fit("Surv(month, sick) ~ age + beds", "cox", rows=rows)
    theirs = sm.PHReg(rows.month, rows[["age"]], rows.sick, strata=rows.site, ties="efron").fit()
    assert (result.success, result.undetermined) == (True, [1])
    assert result.standard_errors[0] == pytest.approx(theirs.bse[0], rel=1e-3)


def test_factors_that_repeat_each_other_are_found_within_the_parties_reach(fit, pooled):
    rows = pooled.assign(wing=1 * (pooled.ward == "c"))
    result = fit("sick ~ ward + wing", "logistic", "columns.wing.levels = [0, 1]", rows)
    assert (result.success, result.undetermined) == (True, [2, 3])


def test_a_huge_value_is_no_separation(fit, pooled):
    rows = pooled.copy()
    rows.loc[rows.sick.idxmax(), "age"] = 9_999_999
    others = smf.logit("sick ~ age", rows[rows.age < 100]).fit(disp=0)
    assert_same(fit("sick ~ age", "logistic", rows=rows), others)


def test_logistic_with_a_large_offset(fit, pooled):
    theirs = smf.logit("sick ~ age", pooled, offset=pooled.years - 20).fit([15, 0.05], disp=0)
    assert_same(fit("sick ~ age + offset(years - 20)", "logistic"), theirs)


def test_a_range_far_too_wide_is_named(fit):
    result = fit("sick ~ ward + age", "logistic", "columns.age.range = [0, 1e5]")
    assert not result.success
    assert re.match("Stopped: age takes .* narrow it", result.message)


def test_declared_ranges_save_points(fit):
    guessed, known = (fit("sick ~ age", "logistic", r) for r in ("", "columns.age.range = [0, 99]"))
    assert known.widths[0] < guessed.widths[0]
    assert list(known.x) == pytest.approx(list(guessed.x), rel=1e-4)


def test_terms_that_repeat_each_other_are_named_and_the_rest_keep_their_errors(fit, pooled):
    result = fit("cost ~ age + years + I(12 * years)", "least-squares")
    theirs = smf.ols("cost ~ age + years", pooled).fit()
    assert result.undetermined == [2, 3]
    assert list(result.standard_errors[:2]) == pytest.approx(list(theirs.bse[:2]), rel=1e-3)
    assert result.likelihood_ratio["degrees_of_freedom"] == 2


@pytest.mark.parametrize("ranges", ["", "columns.age.range = [18, 100]"])
def test_a_separating_term_is_named_and_the_rest_keep_their_errors(fit, pooled, ranges):
    rows = pooled.assign(sick=pooled.sick * (pooled.ward != "c"))
    result = fit("sick ~ ward + age", "logistic", ranges, rows)
    theirs = smf.logit("sick ~ ward + age", rows[rows.ward != "c"]).fit(disp=0)
    assert not result.success
    assert result.runs_off == [2]
    assert np.isnan(result.table[2]["ratio"])
    assert list(result.standard_errors[[0, 1, 3]]) == pytest.approx(list(theirs.bse), rel=1e-3)


@pytest.mark.parametrize("ranges", ["", "columns.age.range = [18, 100]"])
def test_complete_separation_is_no_success(fit, ranges):
    result = fit("age > 50 ~ log(age)", "logistic", ranges)
    assert not result.success
    assert np.isnan([row["p"] for row in result.table]).all()


@pytest.mark.parametrize(
    ("formula", "loss", "message"),
    [
        ("sick > 1 ~ age", "logistic", "sick > 1 is 0 in all 300 rows"),
        ("Surv(month, sick + 1 > 0) ~ age", "cox", "is 1 in all 300 rows"),
        ("I(7 + 0 * cost) ~ age", "least-squares", "is the same in all rows"),
    ],
)
def test_a_constant_outcome_is_no_success(fit, formula, loss, message):
    result = fit(formula, loss)
    assert not result.success
    assert message in result.message
