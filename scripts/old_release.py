"""Installs release 1 from this repository, and runs it against the working tree.

python scripts/old_release.py
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from lab import COORDINATOR, HOLDING, Lab, wait_until

from fedopt.coordinator.journal import read_journal

ROOT = Path(__file__).resolve().parent.parent
RELEASE = "9b81dcb"
VALLEY = {
    "north": HOLDING + "note(x)\ntime.sleep(0.01)\nreturn 100 * (x[1] - x[0] ** 2) ** 2",
    "south": "return (1 - x[0]) ** 2",
}
BOWLS = {"north": "return (x[0] - 1) ** 2 + x[1] ** 2", "south": "return x[0] ** 2 + x[1] ** 2"}
RECORDS = "return ((x - np.linspace(0, 2, 5000)[:, None]) ** 2).sum(axis=1)"
MIXED = 'privacy.mechanism = "mixed"'
GAUSSIAN = 'privacy = { mechanism = "gaussian", epsilon = 8, delta = 1e-6, clip = 1 }'
ERRORS = "[solver]\nstandard_errors = true"
SWEEP = 'kind = "pareto"\nweights = [[1, 3], [1, 1]]'
# The objectives, the lab's settings, the answer and its tolerance.
STUDIES = {
    "additive, with standard errors": (VALLEY, {"study": ERRORS}, [1, 1], 1e-4),
    "mixed, with f": (VALLEY, {"party": MIXED, "public": "return (x[0] - 1) ** 4"}, [1, 1], 1e-4),
    "gaussian": (dict.fromkeys(VALLEY, RECORDS), {"party": GAUSSIAN}, [1, 1], 0.2),
    "sweep": (BOWLS, {"top": SWEEP}, [0.5, 0], 1e-4),
    "bargain": (BOWLS, {"top": 'kind = "bargain"', "party": "disagreement = 1"}, [0.5, 0], 1e-4),
}


def install(folder):
    source = f"git+{ROOT.as_uri()}@{RELEASE}"
    pip = [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--target", folder, source]
    subprocess.run(pip, check=True)
    return folder


def start(lab, old, on_old):
    for name in lab.names:
        lab.start(name, release=old if name in on_old else ROOT)


def check(title, lab, answer, tolerance):
    result = lab.finish()
    np.testing.assert_allclose(result["x"], answer, atol=tolerance)
    print(f"ok: {title} ({result['rounds']} rounds)", flush=True)


def side_by_side(old, title, on_old):
    objectives, settings, *answer = STUDIES[title]
    with (
        tempfile.TemporaryDirectory() as folder,
        Lab(folder, objectives, [-1.2, 1], **settings) as lab,
    ):
        start(lab, old, on_old)
        check(f"{title}; on release 1: {', '.join(on_old)}", lab, *answer)


def stop_midway(lab, old, is_time):
    start(lab, old, lab.names)
    wait_until(is_time)
    lab.path("north", "hold").touch()
    wait_until(lab.path("north", "held").exists)
    for name in lab.names:
        lab.kill(name)
    lab.path("north", "hold").unlink()


def resumed(old, staying_old):
    with tempfile.TemporaryDirectory() as folder, Lab(folder, VALLEY, [-1.2, 1]) as lab:
        stop_midway(lab, old, lambda: lab.rounds() > 10)
        start(lab, old, staying_old)
        check(f"resumed; still on release 1: {', '.join(staying_old) or 'none'}", lab, [1, 1], 1e-4)
        assert len(set(lab.evaluated("north"))) == len(lab.evaluated("north"))


def continued(old, staying_old):
    """A stopped run keeps its count, and goes on once maxfev is raised."""
    with (
        tempfile.TemporaryDirectory() as folder,
        Lab(folder, VALLEY, [-1.2, 1], study="[solver]\nmaxfev = 60") as lab,
    ):
        stop_midway(lab, old, lambda: lab.rounds() > 20)
        start(lab, old, staying_old)
        ended, *_ = map(lab.wait, lab.names)
        assert all(lab.wait(name).code == 0 for name in lab.parties)
        assert 55 <= ended.data["nfev"] <= 60, ended
        for name in lab.names:
            lab.edit(name, "study.toml", "maxfev = 60", "maxfev = 600")
        start(lab, old, staying_old)
        check(f"continued; on release 1: {', '.join(staying_old) or 'none'}", lab, [1, 1], 1e-4)


def resumed_sweep(old):
    with (
        tempfile.TemporaryDirectory() as folder,
        Lab(folder, VALLEY, [-1.2, 1], top=SWEEP, public="return 0.1 * x @ x") as lab,
    ):
        stop_midway(lab, old, lambda: lab.rounds() and has_begun_again(read_journal(lab.journal)))
        start(lab, old, [])
        assert lab.finish()["success"]
        front = read_journal(lab.journal).facts.restart["progress"]["front"]
        assert [has_converged for _, has_converged in front] == [True, False]
        print("ok: a resumed sweep keeps its first stage", flush=True)


def has_begun_again(journal):
    return (journal.radius[1:-1] > 1000 * journal.radius[:-2]).any()


def main():
    with tempfile.TemporaryDirectory() as folder:
        old = install(folder)
        for title in STUDIES:
            side_by_side(old, title, ["south"])
            side_by_side(old, title, [COORDINATOR])
        for staying_old in ([], ["south"], [COORDINATOR]):
            resumed(old, staying_old)
        for staying_old in ([], ["south"]):
            continued(old, staying_old)
        resumed_sweep(old)


if __name__ == "__main__":
    main()
