"""A model under Gaussian noise, on raw columns. scripts/bench_models measures the coverage."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from bench_models import in_memory

from fedopt.errors import SetupError
from fedopt.privacy.gaussian_clipping import clipped_sum, lattice_exponent
from fedopt.privacy.gaussian_units import pack_units

pytest.importorskip("opendp")

RANGES = "columns.year.range = [2010, 2020]\ncolumns.treated.levels = [0, 1]\n"
FAMILIES = {
    "logistic": (sm.families.Binomial, lambda rng, eta: 1 * (rng.logistic(size=len(eta)) < eta)),
    "poisson": (sm.families.Poisson, lambda rng, eta: rng.poisson(8 * np.exp(eta))),
    "least-squares": (sm.families.Gaussian, lambda rng, eta: 1e4 * rng.normal(9 + eta)),
}


@pytest.fixture
def study(model_files):
    def load(loss, epsilon=1.0, more=RANGES, count=4000, terms="year + treated"):
        rng = np.random.default_rng(0)
        rows = pd.DataFrame(
            {"year": rng.integers(2010, 2020, count), "treated": rng.integers(2, size=count)}
        )
        family, draw = FAMILIES.get(loss, FAMILIES["least-squares"])
        rows["y"] = draw(rng, 0.1 * (rows.year - 2015) + 0.8 * rows.treated - 0.5)
        more += "columns.y.range = [0, 2e5]" * (family is sm.families.Gaussian)
        privacy = f'[privacy]\nmechanism = "gaussian"\nepsilon = {epsilon}\ndelta = 1e-6\nclip = 1'
        model = f'formula = "y ~ {terms}"\nloss = "{loss}"\n{more}'
        pooled = sm.GLM(rows.y, sm.add_constant(rows[["year", "treated"]]), family()).fit()
        return in_memory.load(*model_files(model, rows[::2], rows[1::2], party=privacy)), pooled

    return load


@pytest.mark.parametrize("loss", FAMILIES)
def test_the_errors_add_the_noise_s_real_scatter_to_the_sampling_error(study, loss):
    loaded, pooled = study(loss, epsilon=0.5)
    results = [in_memory.fit(*loaded, seed) for seed in range(8)]
    assert all(result.success for result in results)
    misses = np.array([result.x for result in results]) - pooled.params.to_numpy()
    real = np.sqrt(pooled.bse**2 + np.mean(misses**2, axis=0))
    stated = np.mean([result.standard_errors for result in results], axis=0)
    # The scatter of eight runs is half the true one about one time in fifty.
    assert ((stated > 0.65 * real) & (stated < 2 * real)).all()
    assert (stated < 6 * pooled.bse).all()
    assert results[0].rows is None


def test_with_little_noise_it_is_the_pooled_fit(study):
    loaded, pooled = study("logistic", epsilon=1000)
    result = in_memory.fit(*loaded)
    assert np.abs((result.x - pooled.params) / pooled.bse).max() < 0.2
    assert list(result.standard_errors) == pytest.approx(list(pooled.bse), rel=0.1)


def test_a_range_too_wide_for_the_budget_gives_no_interval_rather_than_a_false_one(study):
    loaded, pooled = study("logistic", more=RANGES.replace("2010, 2020", "1900, 2100"))
    results = [in_memory.fit(*loaded, seed) for seed in range(4)]
    slopes = pd.DataFrame([result.table[1] for result in results])
    assert ((slopes.lower > pooled.params.year) | (slopes.upper < pooled.params.year)).sum() <= 1
    assert any("year, so those may be far off" in result.message for result in results)


def test_too_little_budget_is_no_success(study):
    result = in_memory.fit(*study("logistic", epsilon=0.01, count=200)[0])
    assert not result.success
    assert np.isnan(result.standard_errors).all()


def test_a_loss_without_intervals_is_fitted_within_its_ranges(study):
    loaded, pooled = study("huber", epsilon=5, more=RANGES + "sigma = 1e4\n")
    assert np.abs((in_memory.fit(*loaded).x - pooled.params) / pooled.bse).max() < 5


def test_terms_that_repeat_each_other_get_no_interval(study):
    result = in_memory.fit(*study("logistic", terms="treated + year + I(2 * year)")[0])
    assert np.isnan(result.standard_errors).tolist() == [False, False, True, True]
    assert "year, I(2 * year)" in result.message


def test_ranges_are_needed(study):
    with pytest.raises(SetupError, match=r"range for year, treated.*columns.year.range"):
        in_memory.fit(*study("logistic", more="", count=20)[0])


@pytest.mark.parametrize("lanes", [1, 4, 7, 8])
def test_averaging_in_pairs_keeps_a_unit_within_the_clip(lanes):
    rng = np.random.default_rng(lanes)
    for size in (0.1, 10, 1e200):
        unit = [pack_units([loss]) for loss in size * rng.normal(size=lanes)]
        steps = clipped_sum(unit, 1.0, paired=True).astype(float)
        assert np.linalg.norm(np.ldexp(steps, lattice_exponent(1.0))) <= 1
