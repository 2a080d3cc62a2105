import contextlib
import signal
import sqlite3
import sys

import chaos
import namespaces
import pytest
from lab import COORDINATOR, HOLDING, wait_until

import fedopt
from fedopt.coordinator.journal import read_journal

posix_only = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and limits")
SOLVED = pytest.approx([1, 1], abs=1e-4)


def stall_midway(lab, *flags):
    """Starts a run in which north stops, for as long as "hold" exists, at its 20th point."""
    lab.edit("north", "cost.py", "while (HERE", "while len(seen) >= 19 and (HERE")
    lab.edit("north", "cost.py", "def cost(x):", "seen = []\ndef cost(x):\n    seen.append(x)")
    lab.path("north", "hold").touch()
    for name in lab.parties:
        lab.start(name)
    lab.start(COORDINATOR, *flags)
    wait_until(lambda: lab.path("north", "held").exists() and lab.rounds() >= 3)


def test_random_kills_change_nothing(tmp_path):
    assert chaos.check(tmp_path, kills=12, seed=3)[0] == 1


@pytest.mark.skipif(not namespaces.available(), reason="needs root, iproute2 and nftables")
def test_packet_loss_and_a_partition_change_nothing(tmp_path):
    assert namespaces.check(tmp_path, partition_seconds=2, loss_percent=1)[0] > 20


@posix_only
def test_signals_end_each_side_resumably_and_state_is_for_one_process(lab):
    stall_midway(lab)
    wait_until(lambda: "waiting for north\n" in lab.log(COORDINATOR))
    for name, role in (("north", "party"), (COORDINATOR, COORDINATOR)):
        second = lab.command(name, role)
        assert (second.code, "another process is using" in second.log) == (5, True)
    for name, blow in zip(lab.names, (signal.SIGTERM, signal.SIGINT, signal.SIGTERM), strict=True):
        lab.processes[name].send_signal(blow)
        assert lab.wait(name).code == 128 + blow
    lab.path("north", "hold").unlink()
    lab.start_all()
    result = lab.finish()
    assert result["x"] == SOLVED
    assert len(lab.evaluated("north")) == len(lab.evaluated("south")) == result["nfev"]


def test_a_deadline_gives_the_best_point_and_the_same_command_resumes(lab):
    stall_midway(lab)
    wait_until(lambda: read_journal(lab.journal).facts.best != [-1.2, 1])
    lab.kill(COORDINATOR)
    ended = lab.command(COORDINATOR, COORDINATOR, "--deadline", "1")
    assert (ended.code, ended.data["status"]) == (8, fedopt.Status.DEADLINE)
    assert "waiting for north" in ended.data["message"]
    a, b = ended.data["x"]
    assert 100 * (b - a * a) ** 2 + (1 - a) ** 2 < 10  # It is 24.2 at the start.
    lab.path("north", "hold").unlink()
    lab.start(COORDINATOR)
    assert lab.finish()["x"] == SOLVED
    assert [event.kind for event in read_journal(lab.journal).events].count("resumed") == 2


@posix_only
def test_a_deadline_ends_a_slow_f_and_keeps_its_finished_values(make_lab):
    stuck = "if len(os.listdir(HERE / 'calls')) == 2 and (HERE / 'hold').exists():\n"
    stuck += "    (HERE / 'held').touch()\n    time.sleep(600)\n"
    stuck += "(HERE / 'calls' / x.tobytes().hex()).touch(exist_ok=False)\n"
    lab = make_lab(public=stuck + "return 0")
    lab.path(COORDINATOR, "calls").mkdir()
    lab.path(COORDINATOR, "hold").touch()
    for name in lab.parties:
        lab.start(name)
    wait_until(lambda: all("fingerprint" in lab.log(name) for name in lab.parties))
    for seconds in ("1.5", "6", "24", "96"):  # Until it passes after everyone has joined.
        ended = lab.command(COORDINATOR, COORDINATOR, "--deadline", seconds)
        if lab.path(COORDINATOR, "held").exists():
            break
    assert (ended.code, "waiting for the public function" in ended.data["message"]) == (8, True)
    lab.path(COORDINATOR, "hold").unlink()
    lab.start(COORDINATOR)
    assert lab.finish()["x"] == SOLVED


def test_a_changed_study_or_objective_is_not_resumed_but_can_start_anew(make_lab):
    lab = make_lab(public="return 0")
    stall_midway(lab)
    for name in lab.names:
        lab.kill(name)
    lab.path("north", "hold").unlink()
    lab.edit("south", "cost.py", "(1 - x[0])", "(2 - x[0])")
    assert "the objective has changed" in lab.command("south", "party").log
    lab.edit(COORDINATOR, "public.py", "return 0", "return 1")
    assert "the public function" in lab.command(COORDINATOR, COORDINATOR).log
    lab.edit(COORDINATOR, "public.py", "return 1", "return 0")
    for name in lab.names:
        lab.edit(name, "study.toml", "x1 = 1", "x1 = 3")
    assert "the study has changed" in lab.command("north", "party").log
    assert "variables.x1.start is 3.0 here and 1.0" in lab.command(COORDINATOR, COORDINATOR).log
    lab.start_all("--new-run")
    assert lab.finish()["x"] == pytest.approx([2, 4], abs=1e-4)
    assert len(read_journal(lab.journal.with_name("study.1.journal")).time) > 5
    book = lab.command("south", "ledger").data
    assert [run["state"] for run in book["runs"]] == ["abandoned", "converged"]
    assert book["spent"] == pytest.approx(sum(run["spent"] for run in book["runs"]))


def test_a_party_that_lost_its_ledger_cannot_rejoin(lab):
    stall_midway(lab)
    lab.kill("south")
    lab.path("south", "state").rename(lab.path("south", "elsewhere"))
    ended = lab.command("south", "party")
    assert (ended.code, "other state" in ended.log) == (5, True)
    assert lab.processes[COORDINATOR].poll() is None


def test_a_journal_from_another_solver_resumes_from_its_best_point(lab):
    stall_midway(lab)
    lab.kill(COORDINATOR)
    with contextlib.closing(sqlite3.connect(lab.journal)) as db, db:
        db.execute("UPDATE rounds SET fresh = zeroblob(length(fresh)) WHERE number = 3")
    lab.path("north", "hold").unlink()
    lab.start(COORDINATOR)
    assert lab.finish()["x"] == SOLVED
    assert "restarts at the best x" in lab.log(COORDINATOR)


def test_a_game_resumes_to_the_same_equilibrium(make_lab):
    north = HOLDING + "return np.cosh(x[0] - x[1] / 2 - 1)"
    lab = make_lab(
        {"north": north, "south": "note(x)\nreturn np.cosh(x[1] + x[0] - 4)"},
        top='kind = "game"',
        party="policy.require_masking = false",
    )
    for name in lab.names:
        lab.edit(name, "study.toml", "x0 = -1.2", 'x0 = { start = -1, owner = "north" }')
        lab.edit(name, "study.toml", "x1 = 1", 'x1 = { start = 0, owner = "south" }')
    stall_midway(lab)
    for name in lab.names:
        lab.kill(name)
    lab.path("north", "hold").unlink()
    lab.start_all()
    assert lab.finish()["x"] == pytest.approx([2, 2], abs=1e-5)
    assert "restarts" not in lab.log(COORDINATOR)


def test_an_ended_run_is_shown_again_and_not_repeated(lab):
    lab.start_all()
    result, evaluated = lab.finish(), lab.evaluated("south")
    lab.start_all()
    assert lab.finish() == result
    assert lab.wait("south").data["x"] == result["x"]
    assert lab.evaluated("south") == evaluated
    [run] = lab.command("south", "ledger", "--points").data["runs"]
    assert (run["rounds"], run["points"]) == (result["rounds"], result["nfev"])
    assert run["answered"][0] == {"round": 1, "x": [-1.2, 1]}


def test_an_exception_stays_with_its_party_and_the_run_resumes(make_lab):
    flaky = "if x[0] > 0 and (HERE / 'down').exists():\n    raise OSError('patient 17')\n"
    lab = make_lab({"south": flaky + "return (1 - x[0]) ** 2"})
    lab.path("south", "down").touch()
    lab.start_all()
    party, coordinator = lab.wait("south"), lab.wait(COORDINATOR)
    assert (party.code, "Traceback" in party.log, "patient 17" in party.log) == (6, True, True)
    assert (coordinator.code, "south declined: its objective" in coordinator.log) == (4, True)
    kept = b"".join(file.read_bytes() for file in lab.journal.parent.iterdir())
    assert b"patient" not in kept + coordinator.log.encode()
    lab.path("south", "down").unlink()
    lab.start("south")
    lab.start(COORDINATOR)
    assert lab.finish()["x"] == SOLVED


@posix_only
def test_a_full_disk_stops_a_party_before_it_answers(lab):
    import resource

    lab.start("south", preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (99_000,) * 2))
    lab.start("north")
    lab.start(COORDINATOR)
    party, coordinator = lab.wait("south"), lab.wait(COORDINATOR)
    assert (party.code, "disk space" in party.log) == (5, True)
    assert "cannot write its ledger" in coordinator.log
    assert lab.command("south", "ledger").data["runs"][0]["rounds"] == lab.rounds() > 0
    lab.start("south")
    lab.start(COORDINATOR)
    assert lab.finish()["x"] == SOLVED
