"""Constraints through the real coordinator, solver and parties, in one process."""

import re

import numpy as np
import pytest
from federation import Federation, Killed
from scipy.optimize import LinearConstraint

import fedopt
from fedopt import Outcome, Party
from fedopt.report import write_report


def pair(limits, **settings):
    """Without limits the sum is least at (5, 1), and no first point is beyond 1."""

    def first(x):
        return Outcome((x[0] - 5) ** 2 + x[1] ** 2, limits(x), totals={"use": x[0]})

    def second(x):
        return Outcome((x[0] - 5) ** 2 + (x[1] - 2) ** 2, totals={"use": x[1]})

    return [Party("a", first, **settings), Party("b", second, **settings)]


def in_circle(x):
    return [1e6 * (x @ x - 9)]


def test_a_constraint_that_wakes_late_is_met_also_through_a_kill(tmp_path):
    calm = Federation(pair(in_circle), [0, 0]).run()
    assert calm.success
    assert calm.x == pytest.approx(np.array([5, 1]) * 3 / 26**0.5, abs=1e-6)
    federation = Federation(pair(in_circle), [0, 0], folder=tmp_path)
    with pytest.raises(Killed):
        federation.run(kill_after=2 * calm.rounds - 7)
    assert federation.run().x.tolist() == calm.x.tolist()


def test_a_constraint_wakes_in_full_rounds():
    result = Federation(pair(in_circle), [0, 0], batch="full").run()
    assert result.success
    assert result.x == pytest.approx(3 * np.array([5, 1]) / 26**0.5, abs=1e-5)


def test_maxfev_counts_the_points_before_it_woke():
    result = Federation(pair(in_circle), [0, 0], maxfev=14).run()
    assert (result.status, result.nfev <= 14) == (fedopt.Status.MAXFEV, True)


def test_own_constraints_that_nothing_meets_are_infeasible():
    federation = Federation(pair(lambda x: [x[0] - 3, 4 - x[0]]), [0, 0])
    result = federation.run()
    assert (result.status, result.success) == (fedopt.Status.INFEASIBLE, False)
    assert 3 <= result.x[0] <= 4


@pytest.mark.parametrize(
    ("limit", "least"),
    [(lambda x: np.sin(x[0]) ** 2 + np.cos(x[0]) ** 2 - 1, 5), (lambda x: 3e-15 * (x[0] - 3), 3)],
    ids=["an identity", "tiny units"],
)
def test_rounding_alone_is_no_constraint(limit, least):
    first = Party("a", lambda x: Outcome((x[0] - 5) ** 2, [limit(x)], [limit(x)]))
    result = Federation([first, Party("b", lambda x: (x[1] - 1) ** 2)], [0.1, 0.7]).run()
    assert result.success
    assert result.x == pytest.approx([least, 1], abs=1e-6)


def test_a_sweep_and_a_bargain_take_every_kind():
    limits = {"constraints": {"type": "ineq", "fun": lambda x: 1.2 - x[1]}}
    parties = pair(lambda x: [x[0] - 4])
    weights = [[1, 3], [3, 1]]
    swept = Federation(parties, [0, 0], weights, entry=fedopt.pareto, **limits).run()
    assert swept.success
    assert swept.front == pytest.approx(np.array([[4, 1.2], [4, 0.5]]), abs=1e-5)
    parties = pair(lambda x: [x[0] - 4.5], disagreement=5)
    agreed = Federation(parties, [0, 0], entry=fedopt.bargain, totals={"use": (None, 5.3)}).run()
    assert agreed.success
    assert agreed.x == pytest.approx([4.5, 0.8], abs=1e-5)


def test_the_report_has_each_constraints_value_and_price(tmp_path):
    row = LinearConstraint([0, 1], 1.5, np.inf)
    limits = {"constraints": row, "totals": {"use": (None, 5.5)}}
    result = Federation(pair(lambda x: []), [0, 0], folder=tmp_path, **limits).run()
    assert result.prices == pytest.approx([-6, 4], rel=1e-5)
    write_report(tmp_path / "journal.sqlite", tmp_path / "report.html")
    text = re.sub(r"(<[^>]*>)+", "|", (tmp_path / "report.html").read_text("utf-8"))
    assert "|x[1]|1.5|≥ 1.5|\N{MINUS SIGN}6|total use|5.5|≤ 5.5|4|" in text


def test_a_total_that_nobody_gives_is_pointed_out():
    parties = [Party(name, lambda x: x @ x) for name in "ab"]
    with pytest.warns(UserWarning, match="the total of co2 was 0 at every point"):
        Federation(parties, [1, 1], totals={"co2": (None, 1)}).run()


def test_linear_constraints_that_nothing_meets_are_an_error_before_any_query():
    rows = [LinearConstraint([1, 1], 2, 3), LinearConstraint([1, 1], 4, 5)]
    federation = Federation(pair(in_circle), [0, 0], constraints=rows)
    with pytest.raises(fedopt.SetupError, match="infeasible"):
        federation.run()
    assert not federation.sent
