"""Objectives that start processes of their own, and the processes that fedopt starts for them."""

import json
import os
import shlex
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from lab import FEDOPT, wait_until

import fedopt
from fedopt.objectives.evaluation import open_evaluator

POOLS = """
import ctypes, multiprocessing, os, subprocess, sys
import joblib
from shared import CENTRE

def square(value):
    return (value - CENTRE) ** 2

def cost(x):
    subprocess.run([sys.executable, "-S", "-c", "print('a child talks')"])
    if os.name == "posix":
        ctypes.CDLL(None).printf(b"C talks, but not before the exit")
    total = sum(joblib.Parallel(2)(map(joblib.delayed(square), x)))
    for method in multiprocessing.get_all_start_methods():
        for _ in range(20 if method == "fork" else 1):
            with multiprocessing.get_context(method).Pool(2 if method == "fork" else 1) as pool:
                assert sum(pool.map(square, x.tolist())) == total
    return total
"""

SCRIPT = """
import multiprocessing, os
import fedopt

print("script runs")
CENTRE = 3

def square(value):
    return (value - CENTRE) ** 2

def cost(x, pools=[]):
    assert os.environ["OMP_NUM_THREADS"] == os.environ["OPENBLAS_NUM_THREADS"] == "3"
    if not pools:
        pools += [multiprocessing.Pool(1), multiprocessing.get_context("spawn").Pool(1)]
    return sum(pool.apply(square, x.tolist()) for pool in pools)

def main():
    parties = [fedopt.Party("a", cost), fedopt.Party("b", cost, workers=2)]
    print(round(fedopt.simulate(parties, [1.0]).x[0], 4))

main()
"""


def run(*command, cwd, **options):
    return subprocess.run(command, cwd=cwd, capture_output=True, text=True, timeout=200, **options)


def test_pools_of_every_kind_work_quietly_and_only_the_result_is_on_stdout(lab):
    lab.path("north", "cost.py").write_text(POOLS)
    lab.path("north", "shared.py").write_text("CENTRE = 1")
    done = run(*FEDOPT, "check", "party.toml", "--offline", "--json", cwd=lab.path("north"))
    assert (done.returncode, "Traceback" in done.stderr) == (0, False), done.stderr
    assert f"the objective at the start is {(-1.2 - 1) ** 2}" in json.loads(done.stdout)["passed"]
    assert "a child talks" in done.stderr


def test_a_script_with_no_guard_runs_once_with_its_own_pools_and_thread_counts(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    settings = {name: value for name, value in os.environ.items() if "_THREADS" not in name}
    done = run(sys.executable, "script.py", cwd=tmp_path, env=settings | {"OMP_NUM_THREADS": "3"})
    assert done.stdout == "script runs\n3.0\n", done.stderr
    assert "script runs" not in done.stderr


def test_workers_do_not_rerun_a_script_or_override_its_thread_count(tmp_path):
    (tmp_path / "script.py").write_text(
        "import numpy, threadpoolctl\n"
        "from fedopt.objectives.evaluation import open_evaluator\n"
        "def threads(x):\n"
        "    return {pool['num_threads'] for pool in threadpoolctl.threadpool_info()}\n"
        "with open_evaluator(threads, workers=2) as evaluate:\n"
        "    print([*evaluate([numpy.zeros(1)])] == [(0, threads(0))])\n"
    )
    settings = {name: value for name, value in os.environ.items() if "_THREADS" not in name}
    done = run(sys.executable, "script.py", cwd=tmp_path, env=settings | {"OMP_NUM_THREADS": "2"})
    assert (done.stdout, done.stderr) == ("True\n", "")


def test_each_simulated_party_imports_its_own_neighbours(lab):
    for name, centre in (("north", 1), ("south", 3)):
        lab.path(name, "shared.py").write_text(f"{name} = {centre}")
        source = f"from shared import {name}\ndef cost(x): return sum((x - {name}) ** 2)"
        lab.path(name, "cost.py").write_text(source)
    ended = lab.command("north", "simulate", "study.toml", "party.toml", "../south/party.toml")
    assert ended.data.get("x") == pytest.approx([2, 2]), ended.log


def test_a_reader_that_stops_early_is_no_error(tmp_path):
    read, write = os.pipe()
    os.close(read)
    command = [*FEDOPT, "key", "new.key", "--json"]
    done = subprocess.run(command, cwd=tmp_path, stdout=write, stderr=subprocess.PIPE)
    os.close(write)
    assert (done.returncode, done.stderr) == (0, b"")


@pytest.mark.skipif(sys.platform == "win32", reason="needs a POSIX shell")
@pytest.mark.parametrize("redirections", ["> out", "> out 2>&-", "2> log | cat > out"])
def test_the_result_reaches_a_file_wherever_the_log_goes(tmp_path, redirections):
    line = f"{shlex.join(FEDOPT)} key new.key --json {redirections}"
    assert run("sh", "-c", line, cwd=tmp_path).stderr == ""
    assert json.loads((tmp_path / "out").read_text())["created"]


def test_a_worker_that_dies_is_named():
    with (
        open_evaluator(lambda _: os._exit(9), workers=2) as evaluate,
        pytest.raises(fedopt.ObjectiveError, match="a worker process died"),
    ):
        list(evaluate([np.zeros(1)]))


def test_a_stopped_dask_scheduler_is_not_blamed_on_the_objective():
    distributed = pytest.importorskip("distributed")
    options = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None}
    with (
        distributed.LocalCluster(n_workers=0, processes=False, **options) as cluster,
        open_evaluator(np.sum, dask=cluster.scheduler_address) as evaluate,
        ThreadPoolExecutor() as threads,
    ):
        waiting = threads.submit(list, evaluate([np.zeros(1)]))
        wait_until(lambda: cluster.scheduler.tasks)
        cluster.close()
        with pytest.raises(fedopt.LinkError, match="Dask scheduler"):
            waiting.result()
