import _thread
import math
import os
import pickle
import subprocess
import sys
import threading
import time

import pytest
from filelock import FileLock

from fedopt.errors import ObjectiveError, SetupError
from fedopt.objectives.command import load_command

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs process groups and /bin/sh")

# The grandchild holds a lock for as long as it lives, and ignores a polite signal.
PARENT_OF_A_SLEEPER = """
import os, subprocess, sys, time
home = os.path.dirname(__file__)
subprocess.Popen([sys.executable, "-c", '''
import fcntl, signal, time
signal.signal(signal.SIGTERM, signal.SIG_IGN)
fcntl.flock(lock := open("lock", "w"), fcntl.LOCK_EX)
open("started", "w")
time.sleep(60)
'''], cwd=home)
while not os.path.exists(home + "/started"):
    time.sleep(0.01)
"""


@pytest.fixture
def command(tmp_path, section):
    def load(source, *arguments, **settings):
        (tmp_path / "sim.py").write_text(source)
        settings = {"command": ["sim.py", *arguments], **settings}
        return load_command(section(**settings), ["a", "b"], state_dir=tmp_path / "state")

    return load


def wait_for(path):
    deadline = time.monotonic() + 30
    while not path.exists():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def assert_sleeper_ends(folder):
    assert (folder / "started").exists()
    with FileLock(folder / "lock", timeout=10):
        pass


def test_point_goes_in_as_json_to_the_last_bit(command):
    objective = command("import json, sys; x = json.load(sys.stdin); print(x['a'] - x['b'])")
    assert pickle.loads(pickle.dumps(objective))([0.1, 1 / 3]) == 0.1 - 1 / 3


def test_point_goes_in_as_arguments_and_no_shell_sees_them(command):
    check = "import sys; assert sys.argv[1:] == {!r}, sys.argv; print(1)".format
    assert command(check(["-q", "1.0", "-2.5"]), "-q", input="arguments")([1, -2.5]) == 1
    placed = command(check(["--b=2.0", "$HOME; *", "1.0"]), "--b={b}", "$HOME; *", "{a}")
    assert placed([1, 2]) == 1


@pytest.mark.parametrize(
    ("output", "label", "value"),
    [
        (b"step 1\r\n  1.0D+03 \r\n\r\n", None, 1000),
        (b"-0.25-100", None, -0.25e-100),
        ("7.5\r\n".encode("utf-16"), None, 7.5),
        (b"caf\xe9\n3", None, 3),
        (b"cost = 1\ncost = 2.5 EUR\ncosts 8\ncost2 = 7\nsubcost = 9\n", "cost", 2.5),
        (b'{"cost": 4e2, "time": 1}', '"cost"', 400),
    ],
)
def test_number_comes_out(command, output, label, value):
    settings = {"label": label} if label else {}
    assert command(f"import os; os.write(1, {output!r})", **settings)([0, 0]) == value


@pytest.mark.parametrize(
    ("source", "reason"),
    [
        ("print(1); raise SystemExit('mesh too coarse')", "mesh too coarse"),
        ("print('******')", "'******', which is not a finite number"),
        ("print('NaN')", "'NaN'"),
        ("print('1,5')", "'1,5'"),
        ("print(1, 2)", "'1 2'"),
        ("", "gave ''"),
    ],
)
def test_failure_is_a_failed_point_and_is_logged(command, tmp_path, caplog, source, reason):
    assert math.isnan(command(source)([0, 0]))
    assert reason in caplog.text
    assert reason in (tmp_path / "state/evaluations/failures.log").read_text()


def test_each_evaluation_has_a_fresh_folder_with_its_files(command, tmp_path):
    (tmp_path / "deck").write_text("x")
    source = "open('deck', 'a').write('x'); print(len(open('deck').read()), file=open('out', 'x'))"
    objective = command(source, files=["deck"], output="out")
    assert objective([0, 0]) == objective([0, 0]) == 2
    assert not list((tmp_path / "state/evaluations").iterdir())
    command(source, files=["deck"], output="out", keep=True)([0, 0])
    assert len(list(tmp_path.glob("state/evaluations/*/out"))) == 1


def test_script_beside_the_party_file_is_found_and_fingerprinted(command, tmp_path):
    def load(source, deck):
        (tmp_path / "deck").write_text(deck)
        return command(source, command=[sys.executable, "sim.py"], files=["deck"])

    assert load("print(5)", "a")([0, 0]) == 5
    versions = [("print(5)", "a"), ("print(5)", "a"), ("print(6)", "a"), ("print(5)", "b")]
    first, again, *others = (load(*version).fingerprint for version in versions)
    assert first == again
    assert first not in others


@posix_only
def test_time_limit_ends_the_whole_group(command, tmp_path, caplog):
    for seconds in (0.5, 2, 8, 32):  # Until the limit falls after the sleeper has started.
        assert math.isnan(command(PARENT_OF_A_SLEEPER + "time.sleep(60)", timeout=seconds)([0, 0]))
        if (tmp_path / "started").exists():
            break
    assert "time limit" in caplog.text
    assert_sleeper_ends(tmp_path)


@posix_only
def test_child_left_behind_neither_blocks_nor_survives(command, tmp_path):
    assert command(PARENT_OF_A_SLEEPER + "print(1)")([0, 0]) == 1
    assert_sleeper_ends(tmp_path)


@posix_only
def test_interrupt_ends_the_whole_group(command, tmp_path):
    objective = command(PARENT_OF_A_SLEEPER + "time.sleep(60)", timeout=50)
    threading.Thread(
        target=lambda: wait_for(tmp_path / "started") or _thread.interrupt_main()
    ).start()
    with pytest.raises(KeyboardInterrupt):
        objective([0, 0])
    assert_sleeper_ends(tmp_path)


@posix_only
def test_killing_the_party_ends_the_whole_group(command, tmp_path):
    objective = command(PARENT_OF_A_SLEEPER + "time.sleep(60)")
    script = "import pickle, sys; pickle.load(sys.stdin.buffer)([0, 0])"
    with subprocess.Popen([sys.executable, "-c", script], stdin=subprocess.PIPE) as party:
        party.stdin.write(pickle.dumps(objective))
        party.stdin.close()
        wait_for(tmp_path / "started")
        party.kill()
    assert_sleeper_ends(tmp_path)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"command": "sim.py --fast"}, "list the program and each argument"),
        ({"command": ["sim.py --fast"]}, "no shell"),
        ({"command": ["sim.py", "{a}", "{bb}"]}, "Did you mean 'b'"),
        ({"timeout": 0}, "above 0"),
        ({"timout": 1}, "Did you mean 'timeout'"),
        ({"files": ["absent"]}, "does not exist"),
        ({"files": ["."]}, "Use a subfolder"),
        ({"output": "../out"}, "inside the working folder"),
    ],
)
def test_wrong_settings_name_the_cause(command, settings, message):
    with pytest.raises(SetupError, match=message):
        command("", **settings)


@posix_only
def test_program_that_cannot_start_is_an_error_not_a_failed_point(command, tmp_path):
    (tmp_path / "run").write_text("echo 1\n")
    with pytest.raises(SetupError, match="chmod"):
        command("", command=["./run"])
    (tmp_path / "run").chmod(0o755)
    with pytest.raises(ObjectiveError, match="first line"):
        command("", command=["./run"])([0, 0])
