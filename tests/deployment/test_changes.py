"""A study that changes, or a solver that takes other steps, loses no work."""

import contextlib
import dataclasses
import shutil
import sqlite3
from pathlib import Path

import numpy as np
import pytest
from federation import Federation, Killed
from lab import COORDINATOR, HOLDING, wait_until

import fedopt
from fedopt import Party, Status
from fedopt.cli import main
from fedopt.coordinator.journal import Journal, read_journal
from fedopt.coordinator.release_1 import inferred_progress
from fedopt.coordinator.resuming import stored_rounds
from fedopt.party.ledger import RHO, Ledger
from fedopt.study.file import load_study

VALLEY = [
    Party("a", lambda x: 100 * (x[1] - x[0] ** 2) ** 2),
    Party("b", lambda x: (1 - x[0]) ** 2),
]
PULLS = [Party(name, lambda x, c=c: np.cosh(x - c).sum()) for name, c in (("a", 0), ("b", 2))]
WEIGHTS = [[0.2, 0.8], [0.5, 0.5], [0.8, 0.2]]
SOLVED = pytest.approx([1, 1], abs=1e-4)


def with_limits(federation, **limits):
    options = {**federation.study.options, **limits}
    federation.study = dataclasses.replace(federation.study, options=options)
    return federation


def stop_after(federation, rounds):
    """Leaves a journal of that many rounds."""
    with pytest.raises(Killed), pytest.MonkeyPatch.context() as patch:
        patch.setattr("fedopt.support.batching.Batching.is_due", lambda _: True)
        federation.run(kill_after=rounds * len(federation.parties))


def take_other_steps(federation):
    """The solver is told other values of round 1, so it leaves the journal's path at once."""
    with contextlib.closing(sqlite3.connect(federation.folder / "journal.sqlite")) as db, db:
        db.execute("UPDATE rounds SET told = zeroblob(length(told)) WHERE number = 1")


@pytest.mark.parametrize(
    ("settings", "before", "after"),
    [
        ({}, {"maxfev": 30}, {"maxfev": 900}),
        ({"batch": 3}, {"maxfev": 31}, {"maxfev": 900}),
        ({"batch": "full"}, {"maxfev": 40}, {"maxfev": 900}),
    ],
)
def test_a_higher_maxfev_continues_a_run_as_if_it_had_always_had_it(
    tmp_path, settings, before, after
):
    calm = Federation(VALLEY, [-1.2, 1], **settings, **after).run()
    federation = Federation(VALLEY, [-1.2, 1], folder=tmp_path, **settings, **before)
    first = federation.run()
    stop_after(with_limits(federation, **after), 2)
    result = federation.run()
    assert result.success
    assert result.x == SOLVED
    assert first.nfev < result.nfev == len(federation.calls["a"]) <= 1.2 * calm.nfev
    with contextlib.closing(Ledger(tmp_path / "a.sqlite")) as ledger:
        assert [run.status for run in ledger.runs()] == [Status.CONVERGED]


@pytest.mark.parametrize("limit", ["rhoend", "ftol"])
def test_a_tighter_tolerance_costs_less_than_half_a_new_run(tmp_path, limit):
    calm = Federation(VALLEY, [-1.2, 1], **{limit: 1e-9}).run()
    federation = Federation(VALLEY, [-1.2, 1], folder=tmp_path, **{limit: 1e-4})
    first = federation.run()
    result = with_limits(federation, **{limit: 1e-9}).run()
    assert (result.success, result.x) == (True, pytest.approx([1, 1], abs=1e-3))
    assert 0 < result.nfev - first.nfev < calm.nfev / 2


@pytest.mark.parametrize("more", [2, 12, 30])
def test_the_points_that_a_tighter_tolerance_does_not_use_still_count(tmp_path, more):
    federation = Federation(PULLS, [3.0, -1, 2], folder=tmp_path, rhoend=1e-3, maxfev=900)
    first = federation.run()
    shutil.rmtree(tmp_path)
    tmp_path.mkdir()
    with_limits(federation, maxfev=first.nfev + more).run()
    result = with_limits(federation, rhoend=1e-12).run()
    assert result.nfev <= first.nfev + more
    assert result.x == pytest.approx([1, 1, 1], abs=1e-3)


@pytest.mark.parametrize("batch", [1, "full"])
def test_a_restart_with_no_evaluation_left_ends_at_its_best_point(tmp_path, batch):
    federation = Federation(VALLEY, [-1.2, 1], folder=tmp_path, maxfev=30, batch=batch)
    first = federation.run()
    take_other_steps(federation)
    result = with_limits(federation, maxfev=31).run()
    assert (result.status, result.nfev <= 31) == (Status.MAXFEV, True)
    assert sum(p.objective(result.x) - p.objective(first.x) for p in VALLEY) <= 0


def test_a_nearer_limit_or_a_changed_objective_does_not_continue_a_run(tmp_path):
    federation = Federation(VALLEY, [-1.2, 1], folder=tmp_path, maxfev=30)
    federation.run()
    with pytest.raises(fedopt.StateError, match=r"maxfev is 20 here.*--from-best"):
        with_limits(federation, maxfev=20).run()
    with contextlib.closing(sqlite3.connect(tmp_path / "b.sqlite")) as db, db:
        db.execute("UPDATE runs SET objective = 'another'")
    with pytest.raises(fedopt.StateError, match="other state, settings or code"):
        with_limits(federation, maxfev=90).run()


def test_a_restart_keeps_the_count(tmp_path):
    federation = Federation(VALLEY, [-1.2, 1], folder=tmp_path, maxfev=60)
    stop_after(federation, 45)
    take_other_steps(federation)
    stop_after(federation, 3)
    result = federation.run()
    assert read_journal(tmp_path / "journal.sqlite").facts.restart["after"] > 40
    assert (result.status, 55 <= result.nfev <= 60) == (Status.MAXFEV, True)
    assert with_limits(federation, maxfev=900).run().x == SOLVED


def test_a_partys_own_constraint_holds_through_a_restart_and_further_limits(tmp_path):
    limited = Party("b", lambda x: fedopt.Outcome((1 - x[0]) ** 2, inequalities=[x[0] + 0.8]))
    parties = [VALLEY[0], limited]
    federation = Federation(parties, [0.0, 1], folder=tmp_path, maxfev=14)
    stop_after(federation, 6)
    take_other_steps(federation)
    result = federation.run()
    assert (result.success, result.nfev <= 14) == (False, True)
    result = with_limits(federation, maxfev=900).run()
    assert (result.success, result.x) == (True, pytest.approx([-0.8, 0.64], abs=1e-5))


def sweep(folder=None, **settings):
    return Federation(PULLS, [3.0, 3.0], WEIGHTS, entry=fedopt.pareto, folder=folder, **settings)


def test_a_restart_keeps_a_sweeps_finished_stages(tmp_path):
    calm, federation = sweep(), sweep(tmp_path)
    front = calm.run().front
    stop_after(federation, 3 + [query.stage for query in calm.queries()].index(2))
    take_other_steps(federation)
    federation.sent.clear()
    result = federation.run()
    assert {query.stage for query in federation.queries()} == {2}
    assert result.success
    assert result.front == pytest.approx(front, abs=1e-5)


@pytest.mark.parametrize(
    ("before", "after"), [({"maxfev": 9}, {"maxfev": 900}), ({"rhoend": 0.1}, {"rhoend": 1e-7})]
)
def test_further_limits_continue_every_stage_of_a_sweep(tmp_path, before, after):
    federation = sweep(tmp_path, **before)
    federation.run()
    result = with_limits(federation, **after).run()
    assert result.success
    assert result.front == pytest.approx(sweep().run().front, abs=1e-6)


def test_the_stages_of_a_sweep_that_release_1_stopped_are_found(tmp_path):
    shutil.copy(Path(__file__).parents[1] / "formats/1/sweep.journal", tmp_path / "copy")
    calm = sweep()
    with contextlib.closing(Journal(tmp_path / "copy")) as journal:
        progress = inferred_progress(journal, calm.study, stored_rounds(journal, calm.study))
    assert [converged for _, converged in progress["front"]] == [True, True, False]
    assert [x for x, _ in progress["front"][:2]] == pytest.approx(calm.run().front[:2], abs=1e-5)


@pytest.mark.parametrize("same_steps", [True, False])
def test_a_resumed_gaussian_run_spends_its_budget_once(tmp_path, same_steps):
    pytest.importorskip("opendp")
    sample = np.random.default_rng(0).normal(1, 1, size=(2000, 2))
    privacy = fedopt.Gaussian(2, 1e-6, 1)
    party = Party("a", lambda x: ((sample - x) ** 2).sum(axis=1) / 2, privacy)
    federation = Federation([party], [0.0, 0.0], folder=tmp_path)
    stop_after(federation, 6)
    with contextlib.closing(sqlite3.connect(tmp_path / "journal.sqlite")) as db, db:
        [(fresh,)] = db.execute("SELECT fresh FROM rounds WHERE number = 2")
        moved = np.frombuffer(fresh) * (1 + (1e-15 if same_steps else 1e-2))
        db.execute("UPDATE rounds SET fresh = ? WHERE number = 2", [moved.tobytes()])
    result = federation.run()  # A party that is asked for more than it has would raise.
    assert (read_journal(tmp_path / "journal.sqlite").facts.restart["after"] == 0) == same_steps
    assert result.x == pytest.approx([1, 1], abs=0.3)
    with contextlib.closing(Ledger(tmp_path / "a.sqlite")) as ledger:
        assert ledger.spent(RHO) <= privacy.total_rho()


def test_raising_maxfev_as_advised_needs_no_flag_and_every_partys_consent(make_lab):
    lab = make_lab(study="[solver]\nmaxfev = 30")
    lab.start_all()
    assert "Raise maxfev" in lab.wait(COORDINATOR).data["message"]
    assert [lab.wait(name).code for name in lab.parties] == [0, 0]
    for name in (COORDINATOR, "north"):
        lab.edit(name, "study.toml", "maxfev = 30", "maxfev = 900")
        lab.start(name)
    assert "has already ended" in lab.command("south", "party").log
    assert len(lab.evaluated("north")) == 30
    lab.edit("south", "study.toml", "maxfev = 30", "maxfev = 900")
    lab.start("south")
    result = lab.finish()
    assert result["x"] == SOLVED
    assert len(lab.evaluated("north")) == len(lab.evaluated("south")) == result["nfev"]


def test_a_mended_objective_and_a_party_that_leaves_go_on_from_the_best_point(make_lab):
    broken = "note(x)\nassert x[0] < 0\nreturn (1 - x[0]) ** 2"
    lab = make_lab({"south": broken, "west": "return 0.0"})
    lab.start_all()
    assert "--from-best" in lab.wait(COORDINATOR).log
    best, before = read_journal(lab.journal).facts.best, len(lab.evaluated("south"))
    for name in lab.parties:
        lab.kill(name)
    lab.edit("south", "cost.py", "assert x[0] < 0", "pass")
    assert "--from-best" in lab.command("south", "party").log
    lab.parties.remove("west")
    for name in lab.names:
        assert main(["remove", "west", "--study", str(lab.path(name, "study.toml"))]) == 0
        lab.start(name, "--from-best" if name == COORDINATOR else "--new-run")
    assert lab.finish()["x"] == SOLVED
    assert best != [-1.2, 1]
    assert lab.evaluated("south")[before] == np.array(best).tobytes().hex()


def test_a_new_run_reuses_values_once_one_is_confirmed(make_lab):
    reading = "note(x)\nreturn (float((HERE / 'data').read_text()) - x[0]) ** 2"
    lab = make_lab({"south": reading}, study="[solver]\nmaxfev = 20")
    counts = []
    for data in "112":
        lab.path("south", "data").write_text(data)
        lab.start_all("--new-run")
        assert [lab.wait(name).code for name in lab.names] == [7, 0, 0]
        counts.append(len(lab.evaluated("south")))
    assert counts == [20, 21, 42]


def test_arrays_that_differ_by_rounding_are_the_same_objective_and_other_data_are_not(make_lab):
    lab = make_lab({"south": "return (DATA[0] - x[0]) ** 2"}, public="return DATA[0] * 1e-9 * x[1]")
    files = [("south", "cost.py"), (COORDINATOR, "public.py")]

    def set_data(value):
        for name, _ in files:
            lab.path(name, "data").write_text(f"{value!r} 0")

    for name, file in files:
        lab.edit(name, file, "def cost", "DATA = np.loadtxt(HERE / 'data')\ndef cost")
    set_data(1.0)
    lab.edit("north", "cost.py", "while (HERE", "while x[0] > 0 and (HERE")
    lab.path("north", "hold").touch()
    lab.start_all()
    wait_until(lambda: lab.path("north", "held").exists() and lab.rounds() > 5)
    for name, _ in files:
        lab.kill(name)
    set_data(1 + 1e-8)
    assert "the objective has changed" in lab.command("south", "party").log
    assert "the public function" in lab.command(COORDINATOR, COORDINATOR).log
    set_data(1 + 2e-16)
    lab.path("north", "hold").unlink()
    for name, _ in files:
        lab.start(name)
    assert lab.finish()["x"] == SOLVED


@pytest.mark.parametrize(("name", "file"), [("south", "cost.py"), (COORDINATOR, "public.py")])
def test_a_changed_neighbour_resumes_only_if_the_values_are_the_same(make_lab, name, file):
    lab = make_lab({"north": HOLDING + "return x[1] ** 2"}, public="return (1 - x[0]) ** 2")
    lab.edit(name, file, "return (1 - x[0])", "from helper import A; return (A - x[0])")
    lab.path(name, "helper.py").write_text("from plant.data import A")
    lab.edit("north", "cost.py", "while (HERE", "while x[0] > 0 and (HERE")
    lab.path(name, "plant").mkdir()
    lab.path(name, "plant", "__init__.py").touch()
    lab.path(name, "plant", "data.py").write_text("A = 1")
    lab.path("north", "hold").touch()
    lab.start_all()
    wait_until(lambda: lab.path("north", "held").exists() and lab.rounds())
    lab.kill(name)
    lab.path(name, "plant", "data.py").write_text("A = -3")
    lab.start(name)
    assert "--from-best" in lab.wait(name).data["error"]
    lab.path(name, "plant", "data.py").write_text("A = 1  # Checked.")
    lab.path("north", "hold").unlink()
    lab.start(name)
    assert lab.finish()["x"] == pytest.approx([1, 0], abs=1e-4)


def test_remove_takes_out_one_entry_and_says_what_that_gives_away(lab, capsys):
    lab.edit("north", "study.toml", 'name = "north"', '# Ours.\n\nname = "north"\nuses = [\n"x0"]')
    lab.edit(
        "north",
        "study.toml",
        '[[parties]]\nname = "south"',
        '# Stays.\n[[parties]]\nname = "south"',
    )
    study = lab.path("north", "study.toml")
    before = study.read_text()
    assert main(["remove", "south", "nort", "--study", str(study)]) == 2
    assert "Did you mean 'north'?" in capsys.readouterr().err
    assert study.read_text() == before
    assert main(["remove", "north", "--study", str(study)]) == 0
    assert "that party's own objective" in capsys.readouterr().err
    assert list(load_study(study).roster) == ["south"]
    assert "# Stays." in study.read_text()
    study.write_text('parties = [{name = "a"}, {name = "b"}]')
    assert main(["remove", "a", "--study", str(study)]) == 2
