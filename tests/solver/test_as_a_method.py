"""What SciPy, and the libraries that call it, pass to a `method=`."""

import numpy as np
import pytest
from scipy import optimize
from solver.solver_cases import Recorded, bowl, rosenbrock

from fedopt.solver.interface import Status
from fedopt.solver.minimize import minimize


def test_none_and_disp_are_ignored():
    options = dict.fromkeys(["maxiter", "maxfev", "batch", "plain", "gtol"]) | {"disp": True}
    assert optimize.minimize(bowl, [0, 0], method=minimize, options=options).success


def test_maxiter_is_honoured():
    result = optimize.minimize(rosenbrock, [-1, 0], method=minimize, options={"maxiter": 7})
    assert (result.success, result.status, result.nit) == (False, Status.MAXFEV, 7)
    assert "maxiter" in result.message
    assert result.nfev <= 5 + 2 * 7


@pytest.mark.parametrize(("fun", "jac"), [(bowl, np.negative), (lambda x: (bowl(x), x), True)])
def test_an_unused_jac_is_warned_of(fun, jac):
    with pytest.warns(RuntimeWarning, match="jac"):
        assert optimize.minimize(fun, [0, 0], method=minimize, jac=jac).success


@pytest.mark.filterwarnings("ignore:fedopt does not use derivatives")
def test_statsmodels_fits_with_it():
    models = pytest.importorskip("statsmodels.discrete.discrete_model")
    random = np.random.default_rng(0)
    model = models.Logit(random.random(80) < 0.4, random.normal(size=(80, 3)))
    fitted = model.fit(method="minimize", min_method=minimize, maxiter=1000, disp=False)
    np.testing.assert_allclose(fitted.params, model.fit(disp=False).params, atol=1e-5)


def test_lmfit_fits_with_it():
    lmfit = pytest.importorskip("lmfit")
    times = np.arange(6.0)

    def residuals(p):
        return p["height"] * np.exp(-p["rate"] * times) - 3 * np.exp(-0.7 * times)

    fitter = lmfit.Minimizer(residuals, lmfit.create_params(height=1, rate=1), calc_covar=False)
    fitted = fitter.scalar_minimize(method=minimize).params
    assert (fitted["height"].value, fitted["rate"].value) == pytest.approx((3, 0.7), abs=1e-5)


@pytest.mark.parametrize("kind", [KeyboardInterrupt, ZeroDivisionError])
@pytest.mark.parametrize("calls", [3, 40])
def test_an_exception_carries_the_best_point(kind, calls):
    recorded = Recorded(rosenbrock)

    def fun(x):
        if len(recorded.values) == calls:
            raise kind
        return recorded(x)

    with pytest.raises(kind) as caught:
        minimize(fun, [-1, 0, 2])
    result = caught.value.result
    assert (result.success, result.nfev) == (False, calls)
    assert result.fun == min(recorded.values) == rosenbrock(result.x)
