"""A coordinator that reads the last digits of an exact sum."""

import math

import numpy as np
import pytest
from wiring import Wiring, summed

import fedopt
from fedopt.privacy import ring
from fedopt.protocol.extras import Extras
from fedopt.study.terms import Kind

UNIT = 2**128
LINE = [[t, 0.0] for t in np.linspace(0.1, 0.9, 200)]


def small(x):
    return math.sin(x[0]) / 7


def pair(folder, large, privacy=None, settings=(), **terms):
    parties = [fedopt.Party("large", large, privacy, **dict(settings))]
    parties.append(fedopt.Party("small", small, None, disagreement=parties[0].disagreement))
    return Wiring(folder, parties, **terms)


def exact_sum(answers):
    lanes = ring.combine(len(answers["large"]), answers.values())
    return [(value + 2**255) % 2**256 - 2**255 for value in ring.unpack(lanes)]


def showing(sums, own, step):
    """1 if the sums modulo `step` are a party's `own` values, and near 0 if they are unrelated."""
    step = int(step * UNIT)
    turns = [(s - int(v * UNIT)) % step / step for s, v in zip(sums, own, strict=True)]
    return abs(np.exp(2j * np.pi * np.array(turns)).mean())


@pytest.mark.parametrize(
    ("large", "step"),
    [
        (lambda x: 1e6 + math.exp(x[0]), 2**-33),
        (lambda x: np.float32(100 + math.exp(x[0])), 2**-17),
    ],
)
def test_the_digits_below_one_partys_last_are_not_the_others(tmp_path, large, step):
    sums = exact_sum(pair(tmp_path, large, fedopt.Additive()).play(LINE))
    assert showing(sums, map(small, LINE), step) < 0.3


@pytest.mark.parametrize(("kind", "step"), [(np.float32, 0.3 * 2**-4), (float, 2**-34)])
def test_a_weight_leaves_neither_the_values_steps_nor_the_products(tmp_path, kind, step):
    terms = {"kind": Kind.PARETO, "weights": ((0.3, 1.0),)}
    wiring = pair(tmp_path, lambda x: kind(1e6 + 99 * math.exp(x[0])), **terms)
    assert showing(exact_sum(wiring.play(LINE)), map(small, LINE), step) < 0.3


@pytest.mark.parametrize(
    ("rounding", "large", "step"),
    [
        ("%.6g", lambda x: float(f"{100 + math.exp(x[0]):.6g}"), 1e-3),
        ("%12.4E", lambda x: float(f"{100 + math.exp(x[0]):.4e}"), 1e-2),
        ("%.0f", lambda x: round(1e3 * x[0]), 1.0),
        ("float32", lambda x: float(np.float32(100 + math.exp(x[0]))), 2**-17),
    ],
)
def test_a_party_that_rounds_is_warned_until_it_says_how(tmp_path, caplog, rounding, large, step):
    silent = exact_sum(pair(tmp_path, large).play(LINE))
    assert showing(silent, map(small, LINE), step) > 0.99
    assert caplog.text.count("few digits") == 1
    sums = exact_sum(pair(tmp_path, large, settings={"rounding": rounding}).play(LINE))
    assert showing(sums, map(small, LINE), step) < 0.3
    assert 0.4 < max(abs(a - b) for a, b in zip(sums, silent, strict=True)) / UNIT / step < 0.5001
    assert caplog.text.count("few digits") == 1


def test_a_bargains_logarithm_does_not_keep_the_values_steps(tmp_path):
    def large(x):
        return np.float32(100 + math.exp(x[0]))

    wiring = pair(tmp_path, large, settings={"disagreement": 103}, kind=Kind.BARGAIN)
    terms = np.array(exact_sum(wiring.play(LINE)), dtype=float) / UNIT
    costs = 103 - np.exp(-terms - np.log([103 - small(x) for x in LINE]))
    assert costs == pytest.approx([float(large(x)) for x in LINE], abs=2**-17.9)
    assert showing([int(cost * UNIT) for cost in costs], [0] * len(LINE), 2**-17) < 0.3


@pytest.mark.parametrize("rounding", ["%g", 6, "float16", "%.6d"])
def test_a_rounding_that_says_nothing_is_refused(rounding):
    with pytest.raises(fedopt.SetupError, match="rounding must be"):
        fedopt.Party("a", small, rounding=rounding)


def test_gaussian_noise_does_not_leave_an_exact_party_its_low_digits(tmp_path):
    wiring = pair(tmp_path, lambda x: np.arange(5.0) * x[0], fedopt.Gaussian(1, 1e-6, 1))
    sums = exact_sum(wiring.play(LINE, share=0.5))
    assert showing(sums, map(small, LINE), 2**-29) < 0.3


@pytest.mark.parametrize("masking", [True, False])
def test_a_rounds_differences_have_no_common_divisor_that_is_gamma(tmp_path, masking):
    parties = [fedopt.Party(name, small, fedopt.Mixed()) for name in ("large", "small")]
    wiring = Wiring(tmp_path, parties, masking=masking)
    sums = exact_sum(wiring.play(LINE, public=[0] * len(LINE)))
    factor = (sums[-1] - sums[0]) / UNIT / (2 * small(LINE[-1]) - 2 * small(LINE[0]))
    assert 0.5 < factor < 1.5
    # Euclid's algorithm, stopped where only the fixed point's own rounding is left.
    for other in sums[2:30]:
        divisor, rest = sums[1] - sums[0], other - sums[0]
        while rest > 2**55:
            divisor, rest = rest, abs((divisor + rest // 2) % rest - rest // 2)
        assert abs(math.remainder(math.log2(divisor / factor), 1)) > 1e-9 or divisor < 2**62


def test_dither_stays_within_the_values_own_rounding(tmp_path):
    sums = exact_sum(pair(tmp_path, lambda x: 1e6 + math.exp(x[0])).play(LINE))
    true = [int((1e6 + math.exp(x[0])) * UNIT) + int(small(x) * UNIT) for x in LINE]
    errors = [(got - want) / UNIT / 2**-33 for got, want in zip(sums, true, strict=True)]
    assert -0.5001 < min(errors) < -0.4 < 0.4 < max(errors) < 0.5001


@pytest.mark.parametrize(
    "exact",
    [
        lambda x: 0,
        lambda x: 1e6 + 0.1,
        lambda x: np.float32(0.1),
        lambda x: 1e9 + round(100 * x[0]),
        lambda x: (x[0] - 0.25) ** 2,
    ],
)
def test_exact_values_stay_exact(tmp_path, exact):
    points = [[step / 1024, 0.0] for step in range(50)]
    wiring = Wiring(tmp_path, [fedopt.Party(name, exact) for name in "ab"])
    values = np.array([2 * float(exact(x)) for x in points])
    assert summed(wiring.play(points)).tolist() == (values - values.min()).tolist()


def test_neither_a_restart_nor_a_new_run_draws_new_dither(tmp_path):
    wiring = pair(tmp_path, lambda x: np.float32(100 + math.exp(x[0])))
    first = exact_sum(wiring.play(LINE))
    wiring.restart_party("large")
    wiring.hello("large")
    assert exact_sum(wiring.play(LINE)) == first
    wiring.restart_coordinator()
    assert exact_sum(wiring.play(LINE)) == first


@pytest.mark.parametrize("times", [1, 2])
def test_a_total_that_repeats_the_cost_is_no_second_sample_of_it(tmp_path, times):
    def large(x):
        cost = 1e6 + math.exp(x[0])
        return fedopt.Outcome(cost, totals={"squares": times * cost})

    wiring = pair(tmp_path, large, tallies=("squares",))
    query = wiring.query(LINE, extras=Extras(totals=range(1)).encode())
    sums = exact_sum({name: wiring.send(name, query).lanes for name in wiring.parties})
    means = [(a + b // times) // 2 for a, b in zip(sums, sums[len(LINE) :], strict=False)]
    assert showing(means, [small(x) / 2 for x in LINE], 2**-33) < 0.25
