import functools
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest
from lab import COORDINATOR, wait_until

import fedopt
from fedopt.objectives.identity import fingerprint

SIGNING = "(HERE / f'{os.getpid()}.pid').touch()\n"
SOLVED = pytest.approx([1, 1], abs=1e-4)


def evaluators(lab):
    return {int(file.stem) for file in lab.path("south").glob("*.pid")}


def test_local_workers_evaluate_side_by_side_and_die_with_their_party(make_lab):
    together = (
        "while len(list(HERE.glob('*.pid'))) < 2 or (HERE / 'hold').exists():\n"
        "    time.sleep(0.01)\n"
    )
    lab = make_lab(
        {"south": SIGNING + together + "return (1 - x[0]) ** 2"}, party={"south": "workers = 2"}
    )
    lab.path("south", "hold").touch()
    lab.start_all()
    wait_until(lambda: len(evaluators(lab)) == 2)
    workers = [psutil.Process(pid) for pid in evaluators(lab)]
    lab.kill("south")
    wait_until(lambda: not any(map(is_working, workers)), 20)
    lab.path("south", "hold").unlink()
    lab.start("south")
    assert lab.finish()["x"] == SOLVED


def is_working(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_a_dask_cluster_evaluates_for_a_party(make_lab):
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        lab = make_lab(
            {"north": "return (x[1] - 1) ** 2", "south": SIGNING + "return (1 - x[0]) ** 2"},
            party={"south": f'dask = "{cluster.scheduler_address}"'},
        )
        lab.start_all()
        assert lab.finish()["x"] == SOLVED
        assert evaluators(lab) == {worker.pid for worker in cluster.workers.values()}


def test_both_sides_start_from_python_with_functions_and_executors(lab):
    with ThreadPoolExecutor(2) as parties, ThreadPoolExecutor(2) as pool:
        north = parties.submit(fedopt.run_party, lab.path("north", "party.toml"))
        south = parties.submit(
            fedopt.run_party,
            os.fspath(lab.path("south", "party.toml")),
            objective=lambda x: (1 - x[0]) ** 2,
            executor=pool,
        )
        result = fedopt.run_coordinator(
            lab.path(COORDINATOR, "study.toml"),
            public=lambda x: (3 - x[0]) ** 2,
            executor=pool,
            deadline=200,
        )
    assert result.x == pytest.approx([2, 4], abs=1e-4)
    assert north.result().x.tolist() == south.result().x.tolist() == result.x.tolist()


def test_a_files_fingerprint_follows_its_data_but_not_its_process(lab):
    script = "import sys; from pathlib import Path; from fedopt.support.settings import Section\n"
    script += "from fedopt.objectives.function import load_function\n"
    script += "print(load_function(Section({'f': 'f.py:f'}, Path('x')), 'f').fingerprint)"
    source = "import os, numpy\nPID, DATA = os.getpid(), numpy.loadtxt('data')\n"
    (lab.folder / "f.py").write_text(source + "def f(x): return DATA @ x + 0 * PID")
    prints = []
    for data in ("1 2", "1 2", "1 3"):
        (lab.folder / "data").write_text(data)
        prints.append(subprocess.check_output([sys.executable, "-c", script], cwd=lab.folder))
    assert prints[0] == prints[1] != prints[2]


def test_a_fingerprint_follows_a_functions_code_and_data():
    def around(centre):
        return lambda x: np.sum((x - centre) ** 2)

    class Model:
        def __init__(self, weight):
            self.weight = weight

        def __call__(self, x):
            return self.weight * x

    def variants():
        return [
            *map(around, (1, 2, np.ones(2), np.zeros(2))),
            lambda x: np.sum(x),
            lambda x: np.max(x),
            *(functools.partial(pow, exp=power) for power in (2, 3)),
            *map(Model, (1, 2)),
            np.sum,
            np.max,
        ]

    prints = list(map(fingerprint, variants()))
    assert prints == list(map(fingerprint, variants()))
    assert len(set(prints)) == len(prints)
