"""The audit's coordinator that picks its points."""

import dataclasses

import numpy as np
import pytest

from fedopt import Gaussian, Mixed, Party, Policy
from fedopt.audit.kinks import RowReader
from fedopt.audit.rows import _count_true, describe_rows, read_rows
from fedopt.solver.parts.region import Region
from fedopt.study.terms import Study, Variable

STUDY = Study(
    name="clinics",
    variables=tuple(Variable(name, 0.0, -np.inf, np.inf) for name in ("one", "age", "dose", "pay")),
    roster={"north": b"", "south": b""},
)
EVERYWHERE = Region.of_box(np.full(4, -np.inf), np.full(4, np.inf))


def table(seed, rows=20):
    return np.random.default_rng(seed).normal([1, 50, 0, 4e4], [0, 9, 1, 9e3], (rows, 4))


def log_losses(rows):
    signs = (-1.0) ** np.arange(len(rows))
    return lambda x: np.logaddexp(0, signs * (rows * x).sum(axis=1))


def log_loss(rows):
    return lambda x, losses=log_losses(rows): losses(x).sum()  # noqa: B008


COSTS = {"north": log_loss(table(1)), "south": log_loss(table(2))}


def guesses(objective, points=2000, width=4096):
    reader, asked = RowReader(np.zeros(4), EVERYWHERE, 1e15, points, width), set()
    while not reader.done:
        assert len(reader.ask()) <= width
        asked.update(map(tuple, reader.ask()))
        reader.tell(np.array([objective(x) for x in reader.ask()]))
    assert len(asked) <= points
    return np.reshape(reader.rows, (-1, 4)), len(asked)


@pytest.mark.parametrize(
    ("objective", "limits", "least"),
    [
        (log_loss(table(1)), {}, 18),
        (lambda x: np.abs(table(1) @ x - 7).sum(), {}, 18),
        (log_loss(table(1)), {"points": 120}, 1),
        (log_loss(table(1)), {"width": 15}, 5),
    ],
)
def test_the_guesses_are_rows_of_the_table(objective, limits, least):
    rows, _ = guesses(objective, **limits)
    assert len(rows) >= least
    for row in rows / rows[:, :1]:
        assert np.isclose(row, table(1), rtol=1e-4, atol=1e-4).all(axis=1).any()


def test_a_smooth_sum_is_given_up_after_a_few_points():
    rows, asked = guesses(lambda x: ((table(1) @ x - 7) ** 2).sum())
    assert len(rows) == 0
    assert asked < 20


def test_only_true_rows_are_counted():
    wrong = [table(3), table(1)[:10] + table(1)[10:], table(1) + np.array([0, 0.1, 0, 0])]
    assert _count_true(np.vstack(wrong), COSTS) == {"north": 0, "south": 0}
    assert _count_true(np.vstack([-3 * table(1), table(2)[:5]]), COSTS) == {"north": 20, "south": 5}


def test_real_masked_parties_give_up_their_rows_unless_they_use_gaussian():
    parties = [
        Party("north", COSTS["north"], Mixed()),
        Party("south", log_losses(table(2)), Gaussian(1, 1e-6, 1)),
    ]
    found = read_rows(STUDY, parties)
    assert found["parties"]["north"] >= 18
    assert found["parties"]["south"] == 0
    assert f"at least {found['read']} single rows" in describe_rows(found)


def test_it_keeps_to_the_policies_and_comes_nearer_when_an_objective_fails():
    def fragile(x):
        assert np.abs(x).max() < 1e6
        return COSTS["north"](x)

    policy = Policy(box=[(-9, 9), *[(None, None)] * 3], max_points=60)
    parties = [Party("north", fragile), Party("south", COSTS["south"], policy=policy)]
    found = read_rows(dataclasses.replace(STUDY, options={"maxfev": 99}), parties)
    assert 18 <= found["points"] <= 60
