"""One record's group id never changes whose the other records are."""

import numpy as np
import pandas as pd
import pytest

from fedopt.errors import ObjectiveError
from fedopt.privacy.gaussian_units import aligned_losses, pack_units

LONG = [10**17 + person for person in (1, 2, 2, 3)]


def units(ids):
    return sorted(aligned_losses([pack_units((np.ones(len(ids)), ids))])[0])


@pytest.mark.parametrize("odd", [0.5, "x", 10**30, -1])
def test_an_odd_id_among_long_ones_is_one_more_unit(odd):
    assert units(LONG) == units(np.array(LONG)) == [1, 1, 2]
    assert units([*LONG, odd]) == units(pd.Series([*LONG, odd], dtype=object)) == [1, 1, 1, 2]
    assert units([7, 7.0, odd]) == [1, 2]


@pytest.mark.parametrize("none", [np.nan, None, pd.NA, ""])
def test_records_without_an_id_are_left_out(none):
    assert units([none, *LONG, none]) == [1, 1, 2]


def test_ids_that_have_already_lost_digits_are_refused():
    assert units(pd.Series([1, 2, 2, None])) == [1, 2]
    with pytest.raises(ObjectiveError, match="dtype=str"):
        units(pd.Series([*LONG, None]))
