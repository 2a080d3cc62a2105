"""An `Outcome` as a command prints it."""

import json
import math

import pytest

from fedopt import ObjectiveError
from fedopt.objectives.command import load_command
from fedopt.objectives.outcome import read_json

PRINTED = {"cost": 2, "inequalities": [-1.5, None], "equalities": 0.25, "totals": {"co2": 7}}


@pytest.mark.parametrize("indent", [None, 2])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_the_object_that_ends_the_output_is_read(indent, newline):
    text = '{"cost": 9}\nsolving {a}\n' + json.dumps(PRINTED, indent=indent) + "\n\n"
    outcome = read_json(text.replace("\n", newline))
    assert (outcome.cost, outcome.equalities.tolist(), outcome.totals) == (2, [0.25], {"co2": 7})
    assert outcome.inequalities == pytest.approx([-1.5, math.nan], nan_ok=True)


@pytest.mark.parametrize("text", ["", "3.5", '{"cost": 1}\n3.5', '{"loss": 1}', '{"cost": 1,}'])
def test_other_output_is_left_to_be_read_as_a_number(text):
    assert read_json(text) is None


def test_a_misspelt_key_does_not_drop_the_constraints():
    with pytest.raises(ObjectiveError, match="Did you mean 'inequalities'"):
        read_json('{"cost": 1, "inequality": [2]}')


def test_a_command_gives_an_outcome(tmp_path, section):
    (tmp_path / "sim.py").write_text(
        "import json; x = json.loads(input()); print(json.dumps({'cost': 1, 'equalities': x['a']}))"
    )
    command = load_command(section(command=["sim.py"]), ["a"], state_dir=tmp_path / "state")
    assert command([0.5]).equalities.tolist() == [0.5]
