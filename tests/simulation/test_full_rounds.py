"""Full rounds in federations: every exact mechanism, `uses`, resuming, sweeps and bargains."""

import numpy as np
import pytest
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
