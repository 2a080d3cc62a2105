"""An objective that fails everywhere for a while leaves no trace in the run."""

import contextlib
import itertools
import math
import sqlite3

import numpy as np
import pytest
from federation import Federation
from lab import COORDINATOR, wait_until
from scipy.optimize import NonlinearConstraint

import fedopt
from fedopt import Party
from fedopt.objectives import outages

SIMULATOR = """#!/bin/sh
echo >> {home}/calls
if [ $(wc -l < {home}/calls) -ge 8 ] && [ -e {home}/down ]; then echo no licence >&2; exit 1; fi
awk "BEGIN {{ printf \\"%.17g\\", (1 - ($1)) ^ 2 }}"
"""


@pytest.fixture(autouse=True)
def brisk(monkeypatch):
    monkeypatch.setattr(outages, "_FIRST_PAUSE_SECONDS", 0.0)


def slope(x):
    return np.cosh(x[0] - 1)


def run(objective):
    parties = [Party("a", objective), Party("b", lambda x: 10 * (x[1] - x[0] ** 2) ** 2)]
    federation = Federation(parties, [-1.2, 1])
    return federation.run(), federation.calls


def down_during(calls):
    count = itertools.count(1)
    return lambda x: math.nan if next(count) in calls else slope(x)


@pytest.mark.parametrize("calls", [(8, 30), (2, 9), (2, 4), (4, 6), (1, 3), (20, 21), (20, 22)])
def test_a_run_ends_as_if_there_had_been_no_outage(calls):
    (calm, _), (result, _) = run(slope), run(down_during(range(*calls)))
    assert result.success
    assert (result.x.tolist(), result.nfev) == (calm.x.tolist(), calm.nfev)


@pytest.mark.parametrize("role", ["f", "constraint"])
def test_the_coordinators_own_functions_wait_or_stop_resumably(tmp_path, monkeypatch, role):
    def study(function, folder=None):
        given = {"public": function}
        if role == "constraint":
            given = {"constraints": NonlinearConstraint(function, -np.inf, 2)}
        return Federation([Party("a", lambda x: (x + 1) @ (x + 1))], [2, 1], folder=folder, **given)

    calm, result = study(slope).run(), study(down_during(range(8, 30))).run()
    assert (result.success, result.x.tolist(), result.nfev) == (True, calm.x.tolist(), calm.nfev)
    monkeypatch.setattr(outages, "_FIRST_PAUSE_SECONDS", math.inf)
    federation = study(down_during(range(12, 17)), tmp_path)
    for _ in range(2):  # The second start has only the journal to say where it has worked.
        with pytest.raises(fedopt.ObjectiveError, match="worked before"):
            federation.run()
    monkeypatch.setattr(outages, "_FIRST_PAUSE_SECONDS", 0.0)
    assert federation.run().x.tolist() == calm.x.tolist()


def test_a_party_that_has_never_had_a_value_says_so_once(caplog):
    assert run(lambda _: math.nan)[0].status == fedopt.Status.NO_FINITE_VALUE
    assert caplog.text.count("the objective has failed at every point") == 1


def test_a_bad_region_is_no_outage_and_costs_at_most_two_more_calls_a_failure():
    result, calls = run(lambda x: math.nan if x[1] > 1.2 else slope(x))
    failures = {x for x in calls["a"] if x[1] > 1.2}
    assert result.x == pytest.approx([1, 1], abs=1e-4)
    assert 0 < len(calls["a"]) - len(calls["b"]) <= 2 * len(failures)


def test_a_point_that_itself_brings_the_server_down_is_given_up():
    down = [0]

    def fragile(x):
        down[0] = 3 if x[1] > 1.2 else down[0] - 1
        return math.nan if down[0] > 0 else slope(x)

    assert run(fragile)[0].x == pytest.approx([1, 1], abs=1e-4)


def test_a_simulation_stops_with_the_cause(monkeypatch):
    monkeypatch.setattr(outages, "_FIRST_PAUSE_SECONDS", math.inf)
    with pytest.raises(fedopt.ObjectiveError, match="fails at a point where it worked before"):
        run(down_during(range(8, 10**6)))


@pytest.mark.skipif("sys.platform == 'win32'")
def test_a_command_waits_for_its_licence_server_even_through_a_restart(lab):
    program = lab.path("south", "simulate")
    program.write_text(SIMULATOR.format(home=lab.path("south")))
    program.chmod(0o755)
    command = 'command = ["./simulate", "{x0}"]'
    lab.edit("south", "party.toml", 'function = "cost.py:cost"', command)
    lab.path("south", "down").touch()
    lab.start_all()
    wait_until(lambda: "Waiting, since" in lab.log("south"))
    lab.kill("south")
    lab.start("south")
    wait_until(lambda: "Waiting, since" in lab.log("south"))
    assert lab.processes[COORDINATOR].poll() is None
    lab.path("south", "down").unlink()
    assert lab.finish()["x"] == pytest.approx([1, 1], abs=1e-4)
    with contextlib.closing(sqlite3.connect(lab.path("south", "state/south/ledger.sqlite"))) as db:
        assert db.execute("SELECT * FROM points WHERE value IS NULL").fetchall() == []
