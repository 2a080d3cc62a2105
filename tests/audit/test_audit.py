import json

import numpy as np
import pytest

from fedopt import Additive, Gaussian, Mixed, Outcome, Party
from fedopt.audit.scores import audit, format_audit
from fedopt.study.terms import Kind, Study, Variable

CENTRES = {"north": [1.0, -2.0, 0.5], "south": [-3.0, 1.0, 2.0]}
SECRETS = ("level", "differences", "minimiser")


def bowl(centre):
    return lambda x: 7 + (x - centre) @ (np.eye(3) + 0.3) @ (x - centre)


def audited(privacy, objective=bowl, owners=("",) * 3, disagreement=None, **terms):
    parties = [
        Party(name, objective(np.array(centre)), privacy, disagreement=disagreement)
        for name, centre in CENTRES.items()
    ]
    study = Study(
        name="audited",
        variables=tuple(Variable(f"x{i}", 0.0, -9, 9, owner) for i, owner in enumerate(owners)),
        roster=dict.fromkeys(CENTRES, b""),
        **terms,
    )
    seed = None if isinstance(privacy, Gaussian) else 1
    return json.loads(json.dumps(audit(study, parties, seed), allow_nan=False))


def unmasked(privacy):
    # The quartic keeps the run going for dozens of rounds.
    return audited(privacy, masking=False, public=lambda x: 5 * (x @ x) ** 2)


def errors(report, secret, kind="error"):
    return np.array([findings[secret][kind] for findings in report["parties"].values()])


def test_one_shift_a_round_hides_only_the_level():
    report = unmasked(Additive(scale=1e9))
    assert errors(report, "differences").max() < 1e-12
    assert errors(report, "minimiser").max() < 1e-6
    assert errors(report, "level").min() > 1


def test_either_or_gives_away_the_level_and_both_at_once_does_not():
    either = unmasked(Mixed(scale=1e9, either_or=True))
    assert errors(either, "level", "absolute_error").max() < 1e-4
    assert errors(either, "differences").max() < 1e-12
    both = unmasked(Mixed(scale=1e9))
    assert errors(both, "level").min() > 1
    assert errors(both, "differences").max() < 0.3  # The rounds' scales pin the common one down.


def test_a_scale_does_not_hide_the_minimiser():
    assert errors(audited(Mixed(), masking=False), "minimiser").max() < 1e-6


def test_a_shrinking_scale_gives_away_the_level():
    report = unmasked(Additive(scale=lambda k: 100 / k**2))
    assert errors(report, "level", "absolute_error").max() < 2


def test_masks_hide_each_party_even_without_noise_but_not_the_sum():
    report = audited(None)
    verdicts = {
        found[secret]["verdict"] for found in report["parties"].values() for secret in SECRETS
    }
    assert verdicts == {"not recovered"}
    assert report["sum"]["differences"]["error"] < 1e-12
    text = format_audit(report)
    assert "north" in text
    assert "(their sum)" in text


def test_masks_hide_the_papers_weakest_mechanism():
    report = audited(Mixed(scale=1.0, either_or=True), public=lambda x: 5 * (x @ x) ** 2)
    assert all(errors(report, secret).min() >= 1 for secret in SECRETS)
    assert report["sum"]["level"]["verdict"] == "recovered"


def test_record_level_noise_protects_records_not_the_partys_totals():
    def records(centre):
        sample = np.random.default_rng(0).normal(centre, 1, size=(3000, 3))
        return lambda x: ((sample - x) ** 2).sum(axis=1) / 2

    report = audited(Gaussian(10, 1e-6, 1), records, masking=False)
    assert errors(report, "level").min() > 0.5
    assert errors(report, "differences").min() > 1e-3
    assert errors(report, "minimiser").max() < 0.9


@pytest.mark.parametrize(
    "terms",
    [
        {"kind": Kind.GAME, "owners": ("north", "north", "south")},
        {"kind": Kind.PARETO, "weights": ((0.2, 0.8), (0.8, 0.2)), "masking": False},
        {"kind": Kind.BARGAIN, "disagreement": 100.0, "masking": False},
    ],
)
def test_other_kinds_of_study_are_read_too(terms):
    assert errors(audited(Additive(), **terms), "differences").max() < 1e-12


def test_a_bargain_that_starts_where_nobody_gains_is_scored_on_what_was_sent():
    report = audited(None, kind=Kind.BARGAIN, disagreement=14.0, masking=False)
    assert errors(report, "differences").max() < 1e-12
    assert errors(report, "level").max() < 1e-12


def test_the_sum_shows_a_partys_slopes_along_variables_that_only_it_uses():
    def objective(centre):
        return lambda x: np.sum((x - centre[: len(x)]) ** 2)

    report = audited(Additive(), objective, uses={"north": (0, 1, 2), "south": (2,)})
    north, south = report["parties"].values()
    assert north["differences"]["verdict"] == "not recovered"
    assert north["own_slopes"]["error"] < 1e-12
    assert south["own_slopes"]["verdict"] == "none"
    assert "own slopes" in format_audit(report)


def test_an_awake_constraint_is_seen_up_to_its_scale_and_traced_by_its_variables():
    def objective(centre):
        return lambda x: Outcome(np.sum((x - centre[:2]) ** 2), [x @ x - 0.5, x[0] - 99])

    report = audited(Additive(), objective, uses={"north": (0, 1), "south": (2, 1)})
    for findings in report["parties"].values():
        own = findings["constraints"]
        assert (own["count"], own["awake"], own["traced"]) == (2, 1, 1)
        assert own["values"]["error"] < 1e-12
        assert own["scale"]["verdict"] == "not recovered"
    assert "1 of 2" in format_audit(report)
