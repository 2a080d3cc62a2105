"""The kits, copied and run as their README says."""

import json
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.optimize import minimize

KITS = Path(__file__).parents[2] / "parties"


def simulate(folder):
    arguments = ["simulate", "study.toml", "party.toml", "partner.toml", "--json"]
    run = subprocess.run(
        [sys.executable, "-m", "fedopt", *arguments], cwd=folder, capture_output=True, text=True
    )
    assert run.returncode in (0, 7), run.stderr
    return json.loads(run.stdout), run.stderr


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def test_table_kit_gives_the_pooled_fit(tmp_path):
    kit = shutil.copytree(KITS / "table", tmp_path / "my kit")
    result, log = simulate(kit)
    rows = pd.concat(map(pd.read_csv, kit.glob("*.csv"))).dropna()
    design = np.c_[np.ones(len(rows)), rows.Age, rows.Smoker == "yes", rows.Ward == "surgery"]
    pooled = sm.Logit(rows.Readmitted == "yes", design).fit(disp=0)
    assert result["x"] == pytest.approx(pooled.params.tolist(), abs=1e-4)
    assert result["standard_errors"] == pytest.approx(pooled.bse.tolist(), rel=1e-2)
    assert "48 rows used, 2 dropped" in log


def test_table_kit_runs_under_gaussian_privacy(tmp_path):
    pytest.importorskip("opendp")
    kit = shutil.copytree(KITS / "table", tmp_path / "kit")
    edit(
        kit / "party.toml",
        'mechanism = "additive"',
        'mechanism = "gaussian"\ndelta = 1e-6\nclip = 1',
    )
    result, _ = simulate(kit)
    assert "noise protects clinic" in result["protection"]
    assert result["rounds"] > 0


def test_command_kit_finds_the_least_total_cost(tmp_path):
    kit = shutil.copytree(KITS / "command", tmp_path / "my kit")
    result, _ = simulate(kit)
    cost = runpy.run_path(str(kit / "simulator.py"))["annual_cost"]
    sites = [json.loads(path.read_text()) for path in kit.glob("*.json")]
    pooled = minimize(
        lambda x: sum(cost(*x, **site) for site in sites),
        [0.2, 0.1],
        method="Nelder-Mead",
        options={"xatol": 1e-8},
    )
    assert result["success"]
    assert result["x"] == pytest.approx(pooled.x, abs=1e-4)


def test_constrained_kit_meets_the_private_limits_at_the_least_cost(tmp_path):
    kit = shutil.copytree(KITS / "constrained", tmp_path / "my kit")
    result, _ = simulate(kit)
    mills = runpy.run_path(str(kit / "mills.py"))

    def pooled(x):
        river, hill = mills["river"](x[[0, 2]]), mills["hill"](x[[1, 2]])
        water = river.totals["water"] + hill.totals["water"]
        slack = [*-river.inequalities, *-hill.inequalities, 6100 - water]
        return (river.cost + hill.cost) / 1e3, np.array(slack)

    limits = [
        {"type": "eq", "fun": lambda x: x[0] + x[1] - 900},
        {"type": "ineq", "fun": lambda x: pooled(x)[1]},
    ]
    best = minimize(lambda x: pooled(x)[0], [450, 450, 7], constraints=limits, tol=1e-12)
    assert result["success"]
    assert result["x"] == pytest.approx(best.x, rel=1e-5)
    assert "sees 1 of the parties' own constraints" in result["protection"]


def test_game_kit_finds_the_equilibrium_and_the_price_of_its_cap(tmp_path):
    result, _ = simulate(shutil.copytree(KITS / "game", tmp_path / "my kit"))
    assert result["success"]
    assert result["x"] == pytest.approx([3.5, 2.5], abs=1e-5)
    assert result["prices"] == pytest.approx([1.5], abs=1e-5)
