import math
import os
from fractions import Fraction

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fedopt.privacy import ring
from fedopt.support.limits import MAX_PARTIES

quick = settings(max_examples=60, derandomize=True, deadline=None)
LANE = st.sampled_from([0, 1, 2**320 - 1]) | st.integers(0, 2**320 - 1)


def as_bytes(lanes):
    return b"".join(lane.to_bytes(ring.LANE_BYTES, "little") for lane in lanes)


@quick
@given(st.integers(1, 5), st.sampled_from([1, 400]), st.data())
def test_lanes_add_apart_from_each_other(count, copies, data):
    terms = st.lists(st.lists(LANE, min_size=count, max_size=count), max_size=5)
    plus, minus = data.draw(terms), data.draw(terms)
    expected = [
        (sum(term[i] for term in plus) - sum(term[i] for term in minus)) % 2**320
        for i in range(count)
    ]
    plus, minus = ([as_bytes(term) * copies for term in each] for each in (plus, minus))
    total = ring.combine(count * copies * ring.LANE_BYTES, plus, minus)
    assert total == as_bytes(expected) * copies


@quick
@given(
    st.lists(st.lists(st.floats(-1e30, 1e30), min_size=3, max_size=3), min_size=1, max_size=4),
    st.integers(-(2**400), 2**400),
)
def test_differences_of_a_sum_are_exact_under_any_shift(parties, shift):
    answers = [ring.pack([ring.to_fixed(v) + shift for v in row], os.urandom) for row in parties]
    above, _ = ring.above_least(ring.unpack(ring.combine(ring.answer_size(3), answers)))
    exact = [sum(map(Fraction, column)) for column in zip(*parties, strict=True)]
    assert above == pytest.approx([float(v - min(exact)) for v in exact], rel=2e-16, abs=3e-38)


def test_the_largest_values_of_the_most_parties_do_not_wrap():
    extreme = 4 * ring.to_fixed(ring.LARGEST_VALUE)
    answers = [ring.pack([extreme, -extreme], os.urandom)] * (MAX_PARTIES + 1)
    above, _ = ring.above_least(ring.unpack(ring.combine(ring.answer_size(2), answers)))
    assert above == pytest.approx([8e34 * (MAX_PARTIES + 1), 0])


@pytest.mark.parametrize("value", [math.nan, math.inf, -math.inf, 1e300, -1.1e34])
def test_a_failed_point_hides_the_other_parties_values_there(value):
    def total():
        failing = ring.pack([ring.to_fixed(value), ring.to_fixed(1.0)], os.urandom)
        sound = ring.pack([ring.to_fixed(5.0), ring.to_fixed(2.0)], os.urandom)
        return ring.combine(len(sound), [failing, sound])

    first, second = total(), total()
    assert ring.unpack(first) == [None, 3 << 128]
    assert first[8:40] != second[8:40]
    assert first[40:] == second[40:]
