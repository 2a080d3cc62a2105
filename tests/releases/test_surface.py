"""What a release made public stays. surface-N.txt is the output of surface.py in release N."""

from pathlib import Path

import pytest
from releases.surface import surface

import fedopt


@pytest.mark.parametrize("record", sorted(Path(__file__).parent.glob("surface-*.txt")), ids=str)
def test_released_names_arguments_and_flags_remain(record):
    assert sorted(set(record.read_text().splitlines()) - set(surface())) == []


def test_the_options_and_result_fields_of_release_1_remain():
    """`simulate` takes these as **options, which no signature lists."""
    options = {"rhobeg": 1, "rhoend": 1e-6, "maxfev": 99, "npt": 3, "batch": 1, "scale": 1}
    party = fedopt.Party("a", lambda x: (x[0] - 2) ** 2 / 2)
    result = fedopt.simulate([party], [0], plain=False, standard_errors=True, **options)
    fields = "x success status message nfev nit rounds fun protection budgets covariance"
    assert {*fields.split(), "standard_errors"} <= set(result)
    assert {"unit", "spent", "budget"} <= set(result.budgets["a"])
    assert [*result.x, *result.standard_errors] == pytest.approx([2, 1], abs=1e-4)
