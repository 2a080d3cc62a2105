import numpy as np
import pytest
import statsmodels.api as sm
from scipy.optimize import OptimizeResult

import fedopt
from fedopt.solver.interface import Status
from fedopt.solver.uncertainty import WithStandardErrors


class EndsAt:
    """A solver whose one round ends at a given point, so that each test controls the answer."""

    radius = 0.5

    def __init__(self, x, status=Status.CONVERGED):
        self.x, self.status, self.done = np.array(x, dtype=float), status, False

    def ask(self):
        return self.x[None]

    def tell(self, values):
        self.done = True

    def result(self):
        status = self.status if self.done else Status.RUNNING
        count = int(self.done)
        return OptimizeResult(x=self.x, status=status, message="Ended.", nfev=count, rounds=count)


def measure(loss, x, lower=-np.inf, upper=np.inf):
    """Runs with a new shift each round, and checks what every round must satisfy."""
    lower, upper = np.broadcast_to(lower, len(x)), np.broadcast_to(upper, len(x))
    solver, rounds = WithStandardErrors(EndsAt(x), lower, upper), 0
    while not solver.done:
        points = solver.ask()
        assert len(np.unique(points, axis=0)) == len(points) <= 4096
        assert ((lower <= points) & (points <= upper)).all()
        rounds += 1
        solver.tell(np.array([loss(point) for point in points]) + 10 * rounds)
    assert solver.result().rounds == rounds
    return solver.result()


def quadratic(covariance, centre):
    hessian = np.linalg.inv(covariance)
    return lambda x: 0.5 * (x - centre) @ hessian @ (x - centre)


@pytest.fixture(scope="module")
def logit():
    """An uncentred year, its square and columns of very different sizes."""
    rng = np.random.default_rng(0)
    year = rng.integers(1990, 2025, 300)
    design = np.c_[np.ones(300), year, year**2, rng.normal(size=(300, 2)) * [1e5, 1e-4]]
    outcome = rng.integers(2, size=300)
    basis, triangle = np.linalg.qr(design)
    fit, back = sm.Logit(outcome, basis).fit(disp=0), np.linalg.inv(triangle)
    model = sm.Logit(outcome, design)
    return lambda x: -model.loglike(x), back @ fit.params, back @ fit.cov_params() @ back.T


@pytest.mark.parametrize("seed", range(8))
def test_ill_conditioned_likelihood_matches_statsmodels(logit, seed):
    loss, x, covariance = logit
    x = x * (1 + 1e-14 * np.random.default_rng(seed).normal(size=len(x)))
    result = measure(loss, x)
    assert result.covariance == pytest.approx(covariance, rel=5e-3)
    assert result.standard_errors == pytest.approx(np.sqrt(np.diag(covariance)), rel=1e-3)
    assert result.message == "Ended."
    assert result.rounds <= 10
    assert np.array_equal(measure(loss, x).covariance, result.covariance)


@pytest.mark.parametrize("size", [1e-9, 1, 1e9])
@pytest.mark.parametrize("centre", [0, 1e3])
def test_units_do_not_matter(size, centre):
    covariance, x = size**2 * np.array([[4, 1.9], [1.9, 1]]), np.full(2, centre * size)
    assert measure(quadratic(covariance, x), x).covariance == pytest.approx(covariance, 1e-5, 0)


def test_loss_printed_to_few_digits():
    loss = quadratic(np.array([[4, 1], [1, 1]]), 1)
    result = measure(lambda x: round(loss(x) + 318.43456, 4), np.ones(2))
    assert result.standard_errors == pytest.approx([2, 1], rel=1e-2)


def test_many_variables_take_several_rounds():
    errors = np.linspace(1, 3, 70)
    result = measure(lambda x: 0.5 * np.sum((x / errors) ** 2), np.zeros(70))
    assert result.standard_errors == pytest.approx(errors, rel=1e-6)


def test_near_a_bound_the_steps_shrink():
    result = measure(quadratic(np.array([[4, 1], [1, 1]]), 0), np.zeros(2), lower=[-0.01, -5])
    assert result.standard_errors == pytest.approx([2, 1], rel=1e-5)


@pytest.mark.parametrize("gap", [0, 1e-9])
def test_bound_and_fixed_variables_are_held(gap):
    loss = quadratic(np.array([[4, 1, 0], [1, 1, 0], [0, 0, 1]]), np.array([-1, 0, 0]))
    result = measure(loss, [gap, 0.25, 2], lower=[0, -9, 2], upper=[9, 9, 2])
    assert result.standard_errors == pytest.approx([np.nan, 0.75**0.5, 0], nan_ok=True)
    assert "x[0]: on a bound" in result.message


@pytest.mark.parametrize(
    ("loss", "reason"),
    [
        (lambda x: x[0] ** 2 - x[1] ** 2, "not positive definite"),
        (lambda x: np.cosh(x[0] + 3 * x[1]), "repeats others"),
        (lambda x: ((x[0] + 1) * (x[1] + 1) - 1) ** 2, "determine"),
        (lambda x: np.abs(x).sum(), "smooth"),
        (lambda x: np.nan if x[0] * x[1] > 0 else x @ x, "failed"),
    ],
    ids=["saddle", "collinear", "curved valley", "kink", "failed points"],
)
@pytest.mark.parametrize("bound", [np.inf, 5])
def test_no_number_is_given_where_none_is_right(loss, reason, bound):
    result = measure(loss, np.zeros(2), -bound, bound)
    assert np.isnan(result.standard_errors).all()
    assert np.isnan(result.covariance).all()
    assert reason in result.message


@pytest.mark.parametrize("bound", [np.inf, 5])
def test_undetermined_variables_are_named_and_the_rest_keep_their_errors(bound):
    def loss(x):  # x[1] is unused. Only x[2] + 1000 x[3] matters, and it has variance 1 + 4.
        return x[0] ** 2 / 8 + (x[0] + x[2] + 1000 * x[3]) ** 2 / 2

    result = measure(loss, np.zeros(4), -bound, bound)
    assert result.standard_errors == pytest.approx([2, np.nan, np.nan, np.nan], 1e-4, nan_ok=True)
    assert (result.undetermined, result.rank) == ([1, 2, 3], 2)
    assert "x[1], x[2], x[3]: the data do not determine" in result.message


@pytest.mark.parametrize("scale", [1e-10, 1e12])
def test_the_scale_of_the_loss_does_not_matter(scale):
    loss = quadratic(np.array([[4, 1], [1, 1]]), 1)
    result = measure(lambda x: scale * (loss(x) + 300), np.ones(2))
    assert result.standard_errors * scale**0.5 == pytest.approx([2, 1], rel=1e-4)


@pytest.mark.parametrize("status", [Status.CONVERGED, Status.MAXFEV])
def test_run_that_stops_first_says_so(status):
    solver = WithStandardErrors(EndsAt([1], status), [-9], [9])
    assert solver.radius == 0.5
    solver.tell(np.zeros(1))
    assert solver.done == (status == Status.MAXFEV)
    assert np.isnan(solver.result().standard_errors).all()
    assert "stopped before" in solver.result().message


def test_spent_budget_ends_the_run_with_the_answer_and_no_errors():
    def party(**policy):
        policy = fedopt.Policy(require_masking=False, **policy)
        return fedopt.Party(
            "a", lambda x: np.sum((x - 1) ** 2), fedopt.Additive(epsilon=1), policy=policy
        )

    needed = fedopt.simulate([party()], [0, 0]).nfev
    result = fedopt.simulate([party(max_points=needed + 5)], [0, 0], standard_errors=True)
    assert result.status == Status.BUDGET_SPENT
    assert result.x == pytest.approx([1, 1])
    assert np.isnan(result.standard_errors).all()
