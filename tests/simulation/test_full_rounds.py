"""Full rounds in federations: every exact mechanism, `uses`, resuming, sweeps and bargains."""

import numpy as np
import pytest
import statsmodels.api as sm
from bench_full.cases import chain
from federation import Federation, Killed
from scipy.optimize import minimize

import fedopt

COSTS = {
    "a": lambda x: np.cosh(x[0] - 1) + (x[1] - x[0]) ** 2,
    "b": lambda x: 1e3 + np.exp(x[1] + x[2]) + x[2] ** 2,
    "c": lambda x: (x[2] - 2) ** 4 + x[0] ** 2,
}


def public(x):
    return np.sum(x) ** 2


@pytest.mark.parametrize(
    "privacy",
    [None, fedopt.Additive(), fedopt.Mixed(), fedopt.Mixed(scale=10, either_or=True)],
    ids=["none", "additive", "mixed", "either or"],
)
def test_every_exact_mechanism(privacy):
    parties = [fedopt.Party(name, cost, privacy) for name, cost in COSTS.items()]
    result = Federation(parties, np.zeros(3), public, batch="full").run()
    pooled = minimize(lambda x: public(x) + sum(f(x) for f in COSTS.values()), np.zeros(3))
    assert result.success
    assert result.rounds <= 10
    assert result.x == pytest.approx(pooled.x, abs=1e-4)


def chain_parties(count, privacy=None):
    links, answer = chain(count)
    privacy = privacy or fedopt.Additive()
    parties = [fedopt.Party(f"p{j}", f, privacy, uses=f.uses) for j, f in enumerate(links)]
    return parties, answer


@pytest.mark.parametrize("privacy", [fedopt.Additive(), fedopt.Mixed()], ids=["additive", "mixed"])
@pytest.mark.parametrize("weight", [0, 3], ids=["no f", "dense f"])
def test_a_chain_takes_full_rounds_unasked(privacy, weight):
    parties, answer = chain_parties(10, privacy)
    f = (lambda x: weight * np.sum(x - answer) ** 2) if weight else None
    federation = Federation(parties, np.zeros(41), f)
    result = federation.run()
    assert result.success
    assert result.x == pytest.approx(answer, abs=1e-5)
    assert result.rounds <= 25
    assert result.busiest_nfev == max(map(len, federation.calls.values())) <= 200


def test_a_killed_run_resumes_to_the_same_x_and_repeats_no_evaluation(tmp_path):
    parties, answer = chain_parties(3)
    settings = {"public": lambda x: np.sum(x - answer) ** 2, "batch": "full"}
    undisturbed = Federation(parties, np.zeros(13), **settings).run()
    federation = Federation(parties, np.zeros(13), folder=tmp_path, **settings)
    for answers in (4, 11):
        with pytest.raises(Killed):
            federation.run(kill_after=answers)
    assert federation.run().x.tobytes() == undisturbed.x.tobytes()
    assert all(len(set(calls)) == len(calls) for calls in federation.calls.values())


def bowls(**settings):
    return [
        fedopt.Party("a", lambda x: (x[0] - 1) ** 2 + x[1] ** 2, **settings),
        fedopt.Party("b", lambda x: x[0] ** 2 + x[1] ** 2, **settings),
    ]


def test_a_sweep():
    weights = [[1, 3], [1, 1], [3, 1]]
    result = Federation(bowls(), [2, 2], weights, entry=fedopt.pareto, batch="full").run()
    assert result.success
    assert result.front == pytest.approx(np.array([[0.25, 0], [0.5, 0], [0.75, 0]]), abs=1e-6)
    assert result.rounds <= 21


@pytest.mark.parametrize("x0", [[0.3, 0.2], [4, 4]], ids=["all gain", "none gains"])
def test_a_bargain(x0):
    result = Federation(bowls(disagreement=1), x0, entry=fedopt.bargain, batch="full").run()
    assert result.success
    assert result.x == pytest.approx([0.5, 0], abs=1e-6)
    assert result.rounds <= 25


def test_real_processes_with_workers():
    parties = [fedopt.Party(n, cost, workers=1 + (n == "a")) for n, cost in COSTS.items()]
    result = fedopt.simulate(parties, np.zeros(3), batch="full")
    pooled = minimize(lambda x: sum(f(x) for f in COSTS.values()), np.zeros(3))
    assert result.success
    assert result.x == pytest.approx(pooled.x, abs=1e-4)


def test_the_hospitals_with_standard_errors(data_dir):
    files = sorted((data_dir / "heart").glob("processed.*.data"))
    tables = [np.genfromtxt(file, delimiter=",") for file in files]
    tables = [table[~np.isnan(table[:, :10]).any(axis=1)] for table in tables]

    def model(table):
        return sm.Logit(table[:, 13] > 0, np.c_[np.ones(len(table)), table[:, :10]])

    parties = [
        fedopt.Party(file.name, lambda x, own=own: -own.loglike(x))
        for file, own in zip(files, map(model, tables), strict=True)
    ]
    result = Federation(parties, np.zeros(11), batch="full", standard_errors=True).run()
    pooled = model(np.vstack(tables)).fit(disp=0)
    assert (result.success, result.rounds <= 8, result.nfev <= 650) == (True, True, True)
    assert np.abs((result.x - pooled.params) / pooled.bse).max() < 1e-5
    assert result.standard_errors == pytest.approx(pooled.bse, rel=1e-4)


def test_standard_errors_follow_the_pattern():
    parties, _ = chain_parties(10)
    plain = Federation(parties, np.zeros(41)).run()
    result = Federation(parties, np.zeros(41), standard_errors=True).run()
    hessian = np.zeros((41, 41))
    for link in (party.objective for party in parties):
        hessian[np.ix_(link.uses, link.uses)] += link.matrix.T @ link.matrix / 4
    assert result.covariance == pytest.approx(np.linalg.inv(hessian), abs=1e-4)
    assert result.rounds == plain.rounds + 1
    assert result.busiest_nfev <= plain.busiest_nfev + 45


def test_a_variable_that_runs_off_leaves_the_others_their_errors():
    parties = [
        fedopt.Party("a", lambda x: 4 * np.logaddexp(0, x[0]) + 2 * np.logaddexp(0, -x[0])),
        fedopt.Party("b", lambda x: 3 * np.logaddexp(0, x[0] + x[1])),
    ]
    result = Federation(parties, [0, 0], batch="full", standard_errors=True).run()
    assert (result.success, result.runs_off) == (False, [1])
    assert result.x[0] == pytest.approx(np.log(2 / 4), abs=1e-5)
    assert result.standard_errors == pytest.approx([0.75**0.5, np.nan], rel=1e-3, nan_ok=True)
