import itertools
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from lab import wait_until

import fedopt
from fedopt.coordinator.journal import read_journal

CENTRES = np.array([[1.0, 2.0], [3.0, -1.0], [-1.0, 5.0]])


def bowls(privacy, **settings):
    return [
        fedopt.Party(f"p{j}", lambda x, c=c: 7 + np.sum((x - c) ** 2), privacy, **settings)
        for j, c in enumerate(CENTRES)
    ]


def iterates(privacy, **options):
    parties = [
        fedopt.Party("steep", lambda x: 100 * np.sum((x[1:] - x[:-1] ** 2) ** 2), privacy),
        fedopt.Party("gentle", lambda x: np.sum((1 - x[:-1]) ** 2), privacy),
    ]
    points = []
    fedopt.simulate(parties, [-1.2, 1, 0.5], lambda x: points.append(x.tobytes()) or 0.1, **options)
    return points


def test_additive_noise_and_masks_change_no_iterate():
    clean = iterates(None, masking=False)
    assert len(set(clean)) == len(clean) > 50
    for privacy in (fedopt.Additive(), *(fedopt.Additive(scale=b) for b in (1e-9, 1e20, 1e60))):
        assert iterates(privacy) == clean


def test_a_seed_repeats_mixed_noise_and_no_seed_does_not():
    runs = [iterates(fedopt.Mixed(), seed=seed) for seed in (5, 5, None)]
    assert runs[0] == runs[1] != runs[2]


@pytest.mark.parametrize("privacy", [None, fedopt.Additive(), fedopt.Mixed()])
def test_the_objective_is_reported_only_without_noise(privacy, tmp_path):
    result = fedopt.simulate(bowls(privacy), [0, 0], journal=tmp_path / "run")
    least = 21 + np.sum((CENTRES - [1, 2]) ** 2)
    assert result.success
    assert result.x == pytest.approx([1, 2], abs=1e-5)
    assert result.fun == pytest.approx(np.nan if privacy else least, nan_ok=True)
    assert ("not record-level" in result.protection) == (privacy is not None)
    assert (0 < result.budgets["p0"]["spent"] < 1) == (privacy is not None)
    journal = read_journal(tmp_path / "run")
    fall = np.nan if type(privacy) is fedopt.Mixed else 21 + np.sum(CENTRES**2) - least
    assert journal.improvement[-1] == pytest.approx(fall, nan_ok=True)
    assert (len(journal.time), journal.nfev[-1]) == (result.rounds, result.nfev)


def test_an_own_gamma_warns_that_the_answer_is_biased():
    with pytest.warns(UserWarning, match="biased"):
        result = fedopt.simulate(bowls(fedopt.Mixed(own_gamma=True)), [0, 0], maxfev=60, seed=1)
    assert np.abs(result.x - [1, 2]).max() > 1e-4


def test_failed_points_and_changed_arguments_do_not_mislead():
    def patchy(x):
        value = np.nan if x[0] < -0.2 else np.inf if x[1] < -0.2 else 1e300 if x[0] > 4 else 0
        x[:] = 99
        return np.array([value])

    parties = [*bowls(fedopt.Mixed()), fedopt.Party("patchy", patchy)]
    result = fedopt.simulate(parties, [0, 0], public=patchy, bounds=[(None, 0.5), (None, None)])
    assert result.x == pytest.approx([0.5, 2], abs=1e-5)


@pytest.mark.parametrize(
    "objective", [lambda x: np.nan, lambda x: -(x @ x), lambda x: -np.exp(x[0])]
)
def test_no_value_or_no_bottom_is_a_failure(objective):
    assert not fedopt.simulate([fedopt.Party("p", objective)], [1, 1]).success


def test_a_spent_budget_ends_the_run_with_the_best_point_so_far():
    parties = bowls(fedopt.Additive(epsilon=1, scale=40))
    result = fedopt.simulate(parties, [20, 20], public=lambda x: np.sum(x**4) / 100, rhobeg=0.1)
    assert (result.success, result.status) == (False, fedopt.Status.BUDGET_SPENT)
    assert "budget" in result.message
    assert result.x.sum() < 40
    assert all(0 < account["spent"] <= 1 for account in result.budgets.values())


@pytest.mark.parametrize("privacy", [fedopt.Additive(), fedopt.Mixed()])
def test_f_is_evaluated_while_the_parties_work(privacy, tmp_path):
    numbers = itertools.count()

    def own(x):
        (tmp_path / x.tobytes().hex()).touch()
        return x @ x

    def public(x):
        wait_until((tmp_path / x.tobytes().hex()).exists, 30)
        time.sleep(0.002)
        return next(numbers) * 0

    result = fedopt.simulate([fedopt.Party("p", own, privacy)], [1, 1], public, maxfev=9)
    assert next(numbers) == result.nfev == 9


def test_f_runs_on_an_executor():
    company = threading.Barrier(5)

    def public(x):
        company.wait(30)
        return 0

    with ThreadPoolExecutor(5) as pool:
        assert fedopt.simulate(bowls(None), [0, 0], public, executor=pool, maxfev=5).nfev == 5


def test_an_exception_shows_its_traceback_to_the_person_simulating(tmp_path):
    def faulty(x):
        raise KeyError("patient 17")

    with pytest.raises(fedopt.ObjectiveError, match="party 'ill'") as caught:
        fedopt.simulate([*bowls(None), fedopt.Party("ill", faulty)], [0, 0], journal=tmp_path / "j")
    assert f'File "{__file__}"' in str(caught.value)
    assert 'raise KeyError("patient 17")' in str(caught.value)
    assert not any(b"patient" in file.read_bytes() for file in tmp_path.iterdir())


@pytest.mark.parametrize(
    ("objective", "cause"),
    [
        (lambda x: __import__("os")._exit(3), "died with exit code 3"),
        (lambda x: __import__("sys").exit(0), "SystemExit"),
        (lambda x: None, "one real number"),
        (lambda x: x, "one real number"),
    ],
)
def test_a_broken_objective_ends_the_run_with_its_cause(objective, cause):
    with pytest.raises(fedopt.ObjectiveError, match=cause):
        fedopt.simulate([fedopt.Party("p", objective)], [0, 0])


@pytest.mark.parametrize(
    ("parties", "options", "cause"),
    [
        ([], {}, "one or more"),
        (bowls(None) * 2, {}, "two parties are named"),
        (bowls(None), {"constraints": [1]}, "Give a LinearConstraint"),
        (bowls(None), {"totals": {"co2": 640}}, r"needs \(lower, upper\)"),
        (bowls(None), {"totals": {"co2": (2, 1)}}, "lower <= upper"),
        (bowls(fedopt.Gaussian(1, 1e-6, 1)), {"totals": {"t": (0, 1)}}, "only with linear"),
        (bowls(None), {"maxfun": 9}, "Did you mean 'maxfev'"),
        (bowls(None), {"rhobeg": -1}, "rhobeg"),
        (bowls(fedopt.Gaussian(1, 1e-6, 1)), {"x0": np.zeros(512)}, "at most 511 variables"),
        (bowls(None), {"batch": 5000}, "at most 4096 points"),
        (bowls(None), {"x0": np.zeros(1001)}, "at most 1000 variables"),
        ([fedopt.Party(f"p{j}", sum) for j in range(501)], {}, "at most 500 parties"),
        (bowls(fedopt.Mixed()), {"standard_errors": True}, "Use Additive"),
        (bowls(None, disagreement=1), {}, "disagreement"),
        (bowls(None, policy=fedopt.Policy(min_parties=4)), {}, "more parties"),
        (bowls(None, policy=fedopt.Policy()), {"masking": False}, "requires masking"),
        (bowls(fedopt.Gaussian(1, 1e-6, 1)), {"seed": 1}, "takes no seed"),
        ([fedopt.Party("p", lambda x, lock=threading.Lock(): 0)], {}, "cannot be sent"),  # noqa: B008
    ],
)
def test_mistakes_are_refused_before_any_process_starts(parties, options, cause, monkeypatch):
    monkeypatch.setattr("subprocess.Popen", None)
    with pytest.raises(fedopt.FedoptError, match=cause):
        fedopt.simulate(parties, **{"x0": [0, 0], **options})
