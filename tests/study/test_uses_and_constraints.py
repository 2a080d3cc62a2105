"""What study.toml says of each party's variables, and of constraints."""

import math

import pytest

from fedopt import SetupError
from fedopt.study.file import add_parties, load_study
from fedopt.study.labels import constraint_rows

STUDY = """
[variables]
a = 0
b = 0
c = 0
[[constraints]]
coefficients = { c = -2, a = 1 }
upper = 3
keep_feasible = true
[[constraints]]
function = "limits.py:loads"
lower = 0
[[constraints]]
total = "co2"
upper = 640
[[parties]]
name = "north"
uses = ["c", "a"]
[[parties]]
name = "south"
[solver]
batch = "full"
"""


@pytest.fixture
def load(tmp_path):
    def load(old="", new=""):
        assert old in STUDY
        (tmp_path / "study.toml").write_text(STUDY.replace(old, new, 1))
        return load_study(tmp_path / "study.toml", need_keys=False)

    return load


def test_a_study_has_them_as_written(load, tmp_path):
    study = load()
    assert [study.used_by(name) for name in study.roster] == [[2, 0], [0, 1, 2]]
    assert study.constraints[0][:4] == ((1, 0, -2), -math.inf, 3, True)
    assert (study.totals, study.options, study.wire_version) == (["co2"], {"batch": "full"}, 2)
    assert study.for_parties("").terms() == study.terms()
    labels = ["a - 2 c", "function limits.py:loads[0]", "function limits.py:loads[1]", "total co2"]
    assert [row.label for row in constraint_rows(study.terms(), 4)] == labels
    assert add_parties(tmp_path / "study.toml", {"west": bytes(range(32))})[-1] == "west"


def test_each_is_in_the_fingerprint(load):
    changes = [
        ("", ""),
        ('"c", "a"', '"a", "c"'),
        ("keep_feasible = true", ""),
        (":loads", ":other"),
        ('"co2"', '"nox"'),
        ("640", "641"),
    ]
    assert len({load(*change).fingerprint for change in changes}) == len(changes)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"c", "a"', '"c", "A"', r"parties\[1\].uses: 'A' is no variable. Did you mean 'a'"),
        ('"c", "a"', '"c", "c"', "each once"),
        ('["c", "a"]', "[]", "one or more"),
        ('["c", "a"]', '"c"', "must be a list"),
        ('"full"', '"Full"', 'must be "full", or a number'),
        ('total = "co2"', "", "and one of coefficients"),
        ("lower = 0", 'lower = 0\ntotal = "t"', "and one of coefficients"),
        ("upper = 640", "", "needs lower or upper"),
        ("upper = 640", "upper = 640\nlower = 641", "holds no number"),
        ("lower = 0", "lower = 0\nkeep_feasible = true", "only for coefficients"),
        ("c = -2", "c = inf", "must be finite"),
        ("limits.py:loads", "loads", "file.py:function"),
    ],
)
def test_a_mistake_is_named(load, old, new, message):
    with pytest.raises(SetupError, match=message):
        load(old, new)
