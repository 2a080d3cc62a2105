"""A script with no __main__ guard leaves no process behind, however it ends."""

import signal
import subprocess
import sys

import psutil
import pytest
from lab import wait_until

SCRIPT = """
import os, subprocess, sys, time
import fedopt

print("script runs")
def objective(x):
    if not os.path.exists(f"{{os.getpid()}}.pid"):
        helper = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(600)"])
        for pid in (os.getpid(), helper.pid):
            open(f"{{pid}}.pid", "w").close()
    while sum(name.endswith(".pid") for name in os.listdir()) < 4:
        time.sleep(0.01)
    return {value}

result = fedopt.simulate([fedopt.Party(name, objective) for name in "ab"], [1.0])
print(round(result.x[0], 4))
"""


def alive(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.skipif(sys.platform != "linux", reason="one case needs the kernel's help")
@pytest.mark.parametrize(
    ("value", "blow", "output"),
    [
        ("(x[0] - 3) ** 2", None, "script runs\n3.0\n"),
        ("1 / 0", None, "script runs\n"),
        ("time.sleep(600)", signal.SIGINT, "script runs\n"),
        ("time.sleep(600)", signal.SIGTERM, "script runs\n"),
        ("sum(range(10**13))", 9, "script runs\n"),  # It never lets go of the GIL.
    ],
)
def test_no_process_is_left(tmp_path, value, blow, output):
    (tmp_path / "script.py").write_text(SCRIPT.format(value=value))
    command = [sys.executable, "-u", "script.py"]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, text=True) as script:
        try:
            wait_until(lambda: len(list(tmp_path.glob("*.pid"))) == 4)
            if blow:
                script.send_signal(blow)
            assert script.communicate(timeout=60)[0] == output
        finally:
            script.kill()
    wait_until(lambda: not any(alive(int(file.stem)) for file in tmp_path.glob("*.pid")), 20)


def test_code_with_no_file_behind_it_works_and_the_library_is_silent():
    cell = (
        "import fedopt\n"
        "def shifted(c): return lambda x: (x[0] - c) ** 2\n"
        "parties = [fedopt.Party(str(c), shifted(c)) for c in (1, 3)]\n"
        "print(round(fedopt.simulate(parties, [0]).x[0], 4))"
    )
    done = subprocess.run([sys.executable, "-"], input=cell, capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("2.0\n", "")
