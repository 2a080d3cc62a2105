"""The three-area example, with a process for each area, against PYPOWER's own case."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

EXAMPLE = Path(__file__).parents[2] / "examples" / "power_flow"


def test_the_areas_reach_the_pooled_optimum():
    pytest.importorskip("pypower")
    run = subprocess.run([sys.executable, "solve.py"], cwd=EXAMPLE, capture_output=True, text=True)
    assert run.stdout.startswith("Converged"), run.stdout + run.stderr
    figures = re.search(r"(\d+) rounds, and (\d+) .*\nCost: (\S+).*\n.*: (\S+) MW", run.stdout)
    rounds, evaluations, cost, mismatch = map(float, figures.groups())
    assert cost == 576.8923 and mismatch <= 1e-6
    assert rounds <= 130 and evaluations <= 1400  # With room for a path that is never the same.
