"""Installs release 1 from this repository, and runs it against the working tree.

python scripts/old_release.py
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from lab import COORDINATOR, HOLDING, Lab, wait_until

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


def resumed(old, staying_old):
    with tempfile.TemporaryDirectory() as folder, Lab(folder, VALLEY, [-1.2, 1]) as lab:
        start(lab, old, lab.names)
        wait_until(lambda: lab.rounds() > 10)
        lab.path("north", "hold").touch()
        wait_until(lab.path("north", "held").exists)
        for name in lab.names:
            lab.kill(name)
        lab.path("north", "hold").unlink()
        start(lab, old, staying_old)
        check(f"resumed; still on release 1: {', '.join(staying_old) or 'none'}", lab, [1, 1], 1e-4)
        assert len(set(lab.evaluated("north"))) == len(lab.evaluated("north"))


def main():
    with tempfile.TemporaryDirectory() as folder:
        old = install(folder)
        for title in STUDIES:
            side_by_side(old, title, ["south"])
            side_by_side(old, title, [COORDINATOR])
        for staying_old in ([], ["south"], [COORDINATOR]):
            resumed(old, staying_old)


if __name__ == "__main__":
    main()
