"""The hospitals example on the four UCI files, against statsmodels on the pooled rows."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

EXAMPLE = Path(__file__).parents[2] / "examples" / "hospitals"
USED_ROWS = {"cleveland": 303, "hungarian": 261, "switzerland": 46, "va": 130}
LEAST_LOSS = 318.43456258


@pytest.fixture(scope="module")
def pooled(data_dir):
    files = (data_dir / "heart").glob("processed.*.data")
    rows = pd.concat(pd.read_csv(file, header=None, na_values="?") for file in files)
    rows = rows.dropna(subset=range(10)).to_numpy()
    fit = sm.Logit(rows[:, 13] > 0, sm.add_constant(rows[:, :10])).fit(disp=0)
    assert -fit.llf == pytest.approx(LEAST_LOSS, abs=1e-8)
    return fit


def python(*arguments, cwd):
    run = subprocess.run([sys.executable, *arguments], cwd=cwd, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    return run


def test_from_settings_alone(data_dir, pooled, tmp_path):
    for file in [*EXAMPLE.glob("*.toml"), *(data_dir / "heart").iterdir()]:
        shutil.copy(file, tmp_path)
    simulate, report = re.findall(r"^fedopt .*", (EXAMPLE / "README.md").read_text(), re.MULTILINE)
    run = python("-m", *simulate.split(), "--json", cwd=tmp_path)
    result = json.loads(run.stdout)
    assert -pooled.model.loglike(np.array(result["x"])) < LEAST_LOSS + 1e-6
    assert result["standard_errors"] == pytest.approx(pooled.bse, rel=1e-2)
    for name, count in USED_ROWS.items():
        assert f"processed.{name}.data: {count} rows used" in run.stderr
    python("-m", *report.split(), cwd=tmp_path)
    assert "oldpeak" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_from_python(data_dir, pooled, tmp_path):
    printed = python(EXAMPLE / "fit.py", data_dir / "heart", cwd=tmp_path).stdout
    estimates, errors = np.array(re.findall(r"(\S+) \+/- (\S+)", printed), dtype=float).T
    assert -pooled.model.loglike(estimates) < LEAST_LOSS + 1e-6
    assert errors == pytest.approx(pooled.bse, rel=1e-2)
