"""batch="full" through ask and tell: Newton's rounds, under a new shift and scale in each."""

import numpy as np
import pytest
import statsmodels.api as sm
from bench_full.cases import chain
from scipy import optimize
from solver.solver_cases import bowl, random_box, rosenbrock

import fedopt
from fedopt.solver.ask_tell import Minimiser
from fedopt.solver.choosing import choose_method
from fedopt.solver.full import measuring
from fedopt.solver.full.counts import points_in_a_round
from fedopt.solver.full.pattern import Pattern


def run(solver, objective, most=None):
    """Checks what every round must satisfy. Scales are powers of two, which round nothing."""
    random, known, last = np.random.default_rng(0), {}, set()
    while not solver.done:
        points = solver.ask()
        keys = [point.tobytes() for point in points]
        assert len(set(keys)) == len(keys) <= (most or len(keys))
        assert known.keys() & keys == last & set(keys)
        known |= {key: objective(np.frombuffer(key)) for key in keys if key not in known}
        values, last = np.array([known[key] for key in keys]), set(keys)
        solver.tell((values - np.fmin.reduce(values)) * 2.0 ** random.integers(-5, 5))
    assert solver.result().nfev == len(known)
    return solver.result()


def solve(objective, x0, **options):
    return run(fedopt.DFOp(x0, batch="full", **options), objective, 2 * points_in_a_round(len(x0)))


def raw_columns(rows=600):
    random = np.random.default_rng(0)
    year, area = random.integers(1950, 2010, rows), random.lognormal(9, 0.5, rows)
    design = np.c_[np.ones(rows), year, year**2, area, random.integers(2, size=(rows, 3))]
    return design, (year - 1980) / 30 + area / 1e4 - design[:, 4] + random.logistic(size=rows)


def pooled(model, outcome, design):
    """Estimates and errors, by way of orthonormal columns, on which statsmodels is accurate."""
    basis, triangle = np.linalg.qr(design)
    fit, back = model(outcome, basis).fit(disp=0), np.linalg.inv(triangle)
    return back @ fit.params, np.sqrt(np.diag(back @ fit.cov_params() @ back.T))


def least_squares_in_several_orders(design, outcome):
    """They differ only in rounding, which sends about one in ten through the general check."""

    def fit(order):
        columns, y = design[order], outcome[order]
        return solve(lambda x: np.sum((y - columns @ x) ** 2), np.zeros(design.shape[1]))

    return [fit(np.random.default_rng(seed).permutation(len(outcome))) for seed in range(9)]


def test_a_quadratic_takes_a_few_rounds():
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(10, 10)))[0]
    result = solve(lambda x: np.logspace(0, 8, 10) @ (rotation @ (x - 1)) ** 2, np.zeros(10))
    assert result.success
    assert result.rounds <= 9
    np.testing.assert_allclose(result.x, 1, atol=1e-6)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e5])
def test_least_squares_on_raw_columns(unit):
    design, outcome = raw_columns()
    estimates, errors = pooled(sm.OLS, unit * outcome, design)
    results = least_squares_in_several_orders(design, unit * outcome)
    for result in results:
        assert result.success
        assert np.abs((result.x - estimates) / errors).max() < 1e-3
    assert np.median([result.rounds for result in results]) <= 12


def test_logistic_regression_on_raw_columns():
    design, latent = raw_columns()
    estimates, errors = pooled(sm.Logit, latent > 0, design)
    signs = np.where(latent > 0, -1, 1)
    result = solve(lambda x: np.logaddexp(0, signs * (design @ x)).sum(), np.zeros(7))
    assert result.success
    assert result.rounds <= 12
    assert np.abs((result.x - estimates) / errors).max() < 1e-3


def test_a_repeated_column_neither_stops_it_nor_drifts():
    design, outcome = raw_columns()
    design = np.c_[design[:, [0, 3, 4, 5]], 1 - design[:, 5]]
    least = np.linalg.lstsq(design, outcome, rcond=None)[0]
    results = least_squares_in_several_orders(design, outcome)
    for result in results:
        assert result.success
        np.testing.assert_allclose(design @ result.x, design @ least, atol=1e-6)
    assert np.median([result.rounds for result in results]) <= 8
    assert np.median([np.abs(result.x).max() for result in results]) < 1.5 * np.abs(least).max()


@pytest.mark.parametrize(
    ("objective", "x0", "least"),
    [
        (rosenbrock, [-1.2, 1, -1.2], 0),
        (lambda x: (x[0] * x[1] - 1) ** 2, [0, 0], 0),
        (lambda x: np.sum(np.cos(x)), [0, 0, 0], -3),
        (lambda x: np.sum((x - 3) ** 4), [0, 0, 0], 0),
        (lambda x: np.sum(np.exp(x) - x), [30, -30], 2),
        (lambda x: 1e9 + bowl(x), [0, 0, 0], 1e9),
    ],
    ids=["valley", "saddle", "maximum", "quartic", "wall and ramp", "high level"],
)
def test_without_convexity_or_a_round_bowl(objective, x0, least):
    result = solve(objective, x0)
    assert result.success
    assert objective(result.x) == pytest.approx(least, abs=1e-10, rel=1e-14)


@pytest.mark.parametrize("x0", [[1e-8] * 3, [1e-17, 1, 1e-30], [1e6] * 3])
def test_a_start_that_misleads_about_sizes(x0):
    result = solve(lambda x: 100 + bowl(x), x0)
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-5)


@pytest.mark.parametrize("start", [0, 1])
def test_variables_of_very_different_sizes(start):
    units = np.array([1e-5, 1, 1e5])
    result = solve(lambda x: 5 + rosenbrock(x / units), np.full(3, start))
    assert result.success
    np.testing.assert_allclose(result.x, units, rtol=1e-4)


def test_random_boxes_agree_with_bounded_least_squares():
    # In a very thin box, rounding now and then passes for a kink. x is right even then.
    assert sum(solves_a_random_box(seed) for seed in range(20)) >= 19


def solves_a_random_box(seed):
    fun, lower, upper, least = random_box(seed)
    result = solve(fun, np.zeros(len(lower)), bounds=optimize.Bounds(lower, upper))
    assert fun(result.x) == pytest.approx(least, rel=1e-8)
    assert np.all((lower <= fun.points) & (fun.points <= upper))
    return result.success


@pytest.mark.parametrize(
    ("fails", "x0"),
    [
        pytest.param(lambda x: x.min() < 0, [0, 0, 0], id="x0 on the edge"),
        pytest.param(lambda x: x[0] < 0.1, [0, 0, 0], id="x0"),
        pytest.param(lambda x: x[0] > 3, [5, 0, 0], id="all round x0"),
        pytest.param(lambda x: np.sum((x + 1) ** 2) < 2, [-3, -3, -3], id="in the way"),
        pytest.param(lambda x: x.max() > 1.001, [0, 0, 0], id="just past the minimum"),
    ],
)
def test_failed_points_are_steered_round(fails, x0):
    result = fedopt.minimize(lambda x: np.nan if fails(x) else bowl(x), x0, batch="full")
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-5)


def test_no_success_without_a_minimum():
    def solved(objective):
        return fedopt.minimize(objective, np.zeros(3), batch="full", maxfev=20_000).status

    assert solved(lambda x: np.nan) == fedopt.Status.NO_FINITE_VALUE
    assert solved(lambda x: np.nan if x.sum() > 1 else bowl(x)) == fedopt.Status.STALLED


def test_a_stencil_too_large_for_a_round_is_split(monkeypatch):
    whole = solve(bowl, np.zeros(12))
    monkeypatch.setattr(measuring, "MAX_POINTS_PER_ROUND", 60)
    split = run(fedopt.DFOp(np.zeros(12), batch="full"), bowl, most=60)
    assert split.success
    assert (split.nit, split.nfev) == (whole.nit, whole.nfev)
    assert split.rounds > whole.rounds
    np.testing.assert_allclose(split.x, 1, atol=1e-6)


def solve_chain(parties, public=None):
    """The result, and the most distinct points of its own variables that a party met."""
    links, answer = chain(parties)
    seen = [{} for _ in links]

    def total(x):
        for link, values in zip(links, seen, strict=True):
            if (key := x[link.uses].tobytes()) not in values:
                values[key] = link(x[link.uses])
            yield values[key]

    def f(points):
        return public(points - answer)

    pattern = Pattern.of(len(answer), [link.uses for link in links])._replace(public=public and f)
    solver = Minimiser(*choose_method(np.zeros(len(answer)), pattern))
    result = run(solver, lambda x: sum(total(x)) + (f(x) if public else 0))
    assert result.success
    np.testing.assert_allclose(result.x, answer, atol=1e-5)
    return result, max(map(len, seen))


@pytest.mark.parametrize("parties", [3, 10, 25])
def test_the_busiest_party_of_a_chain_does_no_more_as_it_grows(parties):
    result, busiest = solve_chain(parties)
    assert busiest <= 200
    assert result.rounds <= 25


def test_a_dense_public_function_does_not_spoil_that():
    result, busiest = solve_chain(10, lambda d: 3 * d.sum(axis=-1) ** 2 + np.cosh(d.mean(axis=-1)))
    assert busiest <= 200
    assert result.rounds <= 25


@pytest.mark.parametrize(
    ("used", "given", "is_full"),
    [
        ([range(5), range(4, 9), range(8, 13)], {}, True),
        ([range(5), range(4, 9), range(8, 13)], {"batch": 1}, False),
        ([range(5), range(4, 9), range(8, 13)], {"npt": 27}, False),
        ([range(12), range(11, 13)], {}, False),
    ],
)
def test_the_cheaper_way_is_chosen_unless_the_options_say(used, given, is_full):
    solver = Minimiser(*choose_method(np.zeros(13), Pattern.of(13, used), **given))
    assert (len(solver.ask()) > 27) == is_full


@pytest.mark.parametrize("options", [{"batch": "whole"}, {"batch": "full", "npt": 5}])
def test_options_that_do_not_fit_are_named(options):
    with pytest.raises(fedopt.SetupError, match='"full"'):
        fedopt.DFOp([0, 0], **options)


def test_the_set_of_dfop_stays_within_a_round():
    options, _ = choose_method(np.zeros(900), None, batch=50)
    assert options.max_npt + 50 == 4096


@pytest.mark.parametrize("seed", range(4))
def test_a_minimum_without_curvature_ends(seed):
    matrix = np.random.default_rng(seed).normal(size=(18, 3))
    result = fedopt.minimize(lambda x: np.sum((matrix @ (x - 1)) ** 4), np.zeros(3), batch="full")
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-4)
