"""The solver against the real clipping. The noise here is seeded, so that a failure repeats."""

import math

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, check_grad, minimize

import fedopt
from fedopt import Gaussian
from fedopt.errors import SetupError
from fedopt.privacy.gaussian_clipping import clipped_sum, lattice_exponent
from fedopt.solver.interface import Status
from fedopt.solver.noisy.fit import Curvature, Evidence
from fedopt.solver.noisy.solver import NoiseAware
from fedopt.solver.public_constraints import PublicConstraints

LOSSES = {
    "squares": lambda z, y: (z - y) ** 2 / 2,
    "huber": lambda z, y: np.where(abs(z - y) < 1, (z - y) ** 2 / 2, abs(z - y) - 0.5),
    "logistic": lambda z, y: np.logaddexp(0, z) - y * z,
    "poisson": lambda z, y: np.exp(z) - y * z,
}
SAMPLE = np.random.default_rng(0).normal([1, 2], 1, size=(3000, 2))


def distances(x):
    return ((SAMPLE - x) ** 2).sum(axis=1) / 2


def regression(kind, variables=5, size=1.5, stretch=1.0, correlation=0.0, records=8000):
    generator = np.random.default_rng(variables)
    features = math.sqrt(1 - correlation) * generator.normal(size=(records, variables))
    features += math.sqrt(correlation) * generator.normal(size=(records, 1))
    truth = generator.normal(size=variables)
    z = features @ truth * size / np.linalg.norm(truth)
    if kind == "logistic":
        y = z + generator.logistic(size=records) > 0
    elif kind == "poisson":
        y = generator.poisson(np.exp(z))
    else:
        y = z + generator.standard_t(3 if kind == "huber" else 100, records)
    features *= np.geomspace(1 / stretch, stretch, variables)
    return lambda x: LOSSES[kind](features @ x, y)


def solve(losses, x0, public=lambda x: 0.0, epsilon=1.0, clip=1.0, gamma=0.0, seed=1, **options):
    """Checks what must hold in every run, and returns the result and the rounds."""
    privacy, generator = Gaussian(epsilon, 1e-6, clip), np.random.default_rng(seed)
    noise = privacy.noise_for(privacy.total_rho())
    solver, rounds, spent = NoiseAware(x0, noise=noise, clip=clip, **options), [], 0.0
    lower, upper = np.transpose(options.get("bounds", [(-np.inf, np.inf)]))
    while not solver.done:
        points = solver.ask()
        assert len(np.unique(points, axis=0)) == len(points)
        assert ((lower <= points) & (points <= upper)).all()
        with np.errstate(all="ignore"):
            steps = clipped_sum([privacy.read(losses(x)) for x in points], clip)
        values = np.ldexp(steps, lattice_exponent(clip)) + [public(x) for x in points]
        values += generator.normal(1e3, noise / math.sqrt(solver.share), len(points))
        rounds.append((points, values * (1 + generator.uniform(-gamma, gamma))))
        spent += solver.share
        solver.tell(rounds[-1][1])
    result = solver.result()
    assert spent <= 1
    assert math.isnan(result.fun)
    assert result.rounds == len(rounds) <= 40
    assert result.nfev == sum(len(points) for points, _ in rounds)
    assert ((lower <= result.x) & (result.x <= upper)).all()
    return result, rounds


@pytest.mark.parametrize(
    ("problem", "settings"),
    [
        ({"kind": "squares", "variables": 1, "records": 500}, {}),
        ({"kind": "logistic", "variables": 20, "records": 12000}, {}),
        ({"kind": "poisson", "size": 0.8}, {}),
        ({"kind": "huber", "size": 50}, {}),
        ({"kind": "squares", "size": 1000}, {}),
        ({"kind": "squares", "stretch": 10}, {}),
        ({"kind": "squares", "correlation": 0.9}, {}),
        ({"kind": "logistic"}, {"clip": 0.1}),
        ({"kind": "logistic"}, {"clip": 10}),
        ({"kind": "logistic"}, {"gamma": 0.5}),
        ({"kind": "logistic"}, {"public": lambda x: 1000 * x @ x}),
        ({"kind": "squares", "correlation": 0.5}, {"bounds": [(-0.3, 0.5)] * 5}),
        ({"kind": "squares"}, {"maxfev": 150}),
    ],
)
def test_regressions_come_within_one_per_cent_of_the_gap(problem, settings):
    losses, x0 = regression(**problem), np.zeros(problem.get("variables", 5))

    def total(x):
        return losses(x).sum() + settings.get("public", lambda x: 0.0)(x)

    result, _ = solve(losses, x0, **settings)
    least = minimize(total, result.x, bounds=settings.get("bounds")).fun
    assert total(result.x) - least < 0.01 * (total(x0) - least)
    assert result.success
    assert result.nfev <= settings.get("maxfev", math.inf)


@pytest.mark.parametrize(("centre", "unit"), [(2010, 1), (50, 1), (0, 300)])
def test_a_raw_column_gives_the_fit_or_advice_that_works(centre, unit):
    generator = np.random.default_rng(0)
    years, treated = generator.integers(-5, 6, 8000), generator.integers(0, 2, 8000)
    sick = 0.2 * years + 0.8 * treated - 1 + generator.logistic(size=8000) > 0

    def losses_on(column):
        return lambda x: LOSSES["logistic"](x[0] + x[1] * column + x[2] * treated, sick)

    pooled = minimize(lambda x: losses_on(years)(x).sum(), np.zeros(3)).x
    result, _ = solve(losses_on(centre + unit * years), np.zeros(3))
    if not result.success:
        assert "scale" in result.message
        result, _ = solve(losses_on(unit * years), np.zeros(3), scale=[1, 0.3 / unit, 2])
    assert result.success
    assert result.x[1:] * [unit, 1] == pytest.approx(pooled[1:], rel=0.2)


def test_a_mean_with_a_matching_clip_is_solved_as_the_sum_is():
    as_sum, _ = solve(distances, [0, 0])
    as_mean, _ = solve(lambda x: distances(x) / 3000, [0, 0], clip=1 / 3000)
    assert as_mean.x == pytest.approx(as_sum.x, abs=0.03)


def test_more_budget_removes_the_bias_of_clipping_too():
    result, _ = solve(distances, [0, 0], epsilon=1e6)
    assert result.x == pytest.approx(SAMPLE.mean(axis=0), abs=1e-3)


def test_a_new_solver_told_the_same_values_asks_the_same_points():
    result, rounds = solve(distances, [0, 0])
    privacy = Gaussian(1, 1e-6, 1)
    again = NoiseAware([0, 0], noise=privacy.noise_for(privacy.total_rho()), clip=1)
    for points, values in rounds:
        assert np.array_equal(again.ask(), points)
        again.tell(values)
    assert again.done
    assert np.array_equal(again.result().x, result.x)


def test_too_small_a_budget_is_reported_and_x_stays():
    result, _ = solve(distances, [0.5, 0.5], epsilon=1e-4)
    assert (result.status, result.success) == (Status.BUDGET_TOO_SMALL, False)
    assert list(result.x) == [0.5, 0.5]
    assert "too small" in result.message


def test_an_answer_that_the_noise_leaves_rough_is_no_success_until_epsilon_is_raised():
    losses, x0 = regression("logistic", 10, size=0.7, records=1500), np.zeros(10)
    least = minimize(lambda x: losses(x).sum(), x0).fun

    def share_left(result):
        return (losses(result.x).sum() - least) / (losses(x0).sum() - least)

    results = [solve(losses, x0, epsilon=0.4, seed=seed)[0] for seed in range(5)]
    assert sum(result.success for result in results) <= 1
    assert any("rough" in result.message and share_left(result) > 0.1 for result in results)
    advised, _ = solve(losses, x0, epsilon=10)
    assert advised.success
    assert share_left(advised) < 0.02


def test_a_weak_signal_under_middling_noise_is_no_success_while_much_is_left():
    losses, x0 = regression("logistic", 7, size=0.4, correlation=0.3, records=1500), np.zeros(7)
    least = minimize(lambda x: losses(x).sum(), x0).fun
    results = [solve(losses, x0, epsilon=0.8, seed=seed)[0] for seed in range(4)]
    left = [(losses(r.x).sum() - least) / (losses(x0).sum() - least) for r in results]
    assert max(left) > 0.1
    assert not any(r.success and share > 0.1 for r, share in zip(results, left, strict=True))


def test_a_start_at_the_minimum_is_not_blamed_on_the_budget():
    result, _ = solve(distances, SAMPLE.mean(axis=0))
    assert result.success
    assert result.x == pytest.approx(SAMPLE.mean(axis=0), abs=0.03)


@pytest.mark.parametrize(
    ("bounds", "expected"),
    [
        ([(-1, 0), (-1, 0)], [0, 0]),
        ([(3, 3), (-5, 5)], [3, 2]),
        ([(0, 1e-6), (0, np.inf)], [0, 2]),
        ([(3, 3), (1, 1)], [3, 1]),
    ],
)
def test_corners_and_fixed_variables(bounds, expected):
    result, _ = solve(distances, [-1, -1], bounds=bounds)
    assert result.success
    assert result.x == pytest.approx(expected, abs=0.05)


@pytest.mark.parametrize(("low", "high", "expected"), [(0, 9, 1), (-9, 0.7, 0.7)])
def test_the_result_stays_where_the_sum_has_a_value(low, high, expected):
    result, _ = solve(distances, [0, 0], lambda x: 0.0 if low <= x[0] <= high else math.nan)
    assert low <= result.x[0] <= high
    assert result.x == pytest.approx([expected, 2], abs=0.15)


def test_a_region_where_every_record_is_nan_is_not_taken_for_flat():
    def likelihood(x):
        return np.log(x[1]) + ((SAMPLE[:, 0] / 3 - x[0]) / x[1]) ** 2 / 2

    result, _ = solve(likelihood, [0, 1])
    assert result.x == pytest.approx([1 / 3, 1 / 3], abs=0.03)


def test_runs_that_cannot_reach_a_minimum_say_why():
    assert solve(distances, [0, 0], lambda x: math.nan)[0].status == Status.NO_FINITE_VALUE
    assert solve(lambda x: SAMPLE @ x, [0, 0])[0].status == Status.BUDGET_SPENT
    for maxfev in (5, 20):
        assert solve(distances, [0, 0], maxfev=maxfev)[0].status == Status.MAXFEV


def test_misuse_is_refused():
    with pytest.raises(SetupError, match="noise and clip"):
        NoiseAware([0], noise=0, clip=1)
    with pytest.raises(SetupError, match="one value for each"):
        NoiseAware([0], noise=1, clip=1).tell([1.0])


def test_the_gradient_of_the_hessians_fit_matches_finite_differences():
    generator = np.random.default_rng(0)
    evidence = Evidence(*generator.normal(size=(2, 5, 3)), np.tile(np.eye(3) + 0.5, (5, 1, 1)))
    cost = Curvature(np.array([0.5, 1.0, 2.0]), 1.0)._cost
    parts = [lambda logs, part=part: cost(logs, evidence, 0.3)[part] for part in (0, 1)]
    logs = generator.normal(0, 0.3, 13)
    assert check_grad(*parts, logs) < 1e-5 * np.linalg.norm(parts[1](logs))


@pytest.mark.parametrize("keep_feasible", [False, True])
@pytest.mark.parametrize("equalities", [0, 1])
def test_linear_constraints_hold_and_have_prices(equalities, keep_feasible):
    losses, x0 = regression("logistic"), np.full(5, 0.3)
    free = minimize(lambda x: losses(x).mean(), x0).x
    matrix = np.array([free, [1, -1, 1, 0, 0], [0, 0, 1, 1, 1]])
    upper = matrix @ free - [0.5 * free @ free, 0.4, -5]
    lower = np.where(np.arange(3) < equalities, upper, -np.inf)
    rows = LinearConstraint(matrix, lower, upper, keep_feasible)
    known = PublicConstraints(rows, x0).constraints
    exact = fedopt.minimize(lambda x: losses(x).sum(), x0, constraints=rows)
    result, rounds = solve(losses, x0, constraints=known)
    assert result.success and result.maxcv <= 1e-12
    assert losses(result.x).mean() - losses(exact.x).mean() < 2e-3
    assert result.prices == pytest.approx(exact.prices, abs=0.3 * np.abs(exact.prices).max())
    if keep_feasible:
        assert (np.vstack([points for points, _ in rounds]) @ matrix.T <= upper)[
            :, equalities:
        ].all()
