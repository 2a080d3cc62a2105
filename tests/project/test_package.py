"""Installs fedopt into new environments, and uses it outside the checkout."""

import contextlib
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
import venv
import zipfile
from pathlib import Path
from string import Template

import pytest
from lab import free_port

ROOT = Path(__file__).parents[2]


@pytest.fixture
def programs(tmp_path):
    venv.create(tmp_path / "environment")
    return tmp_path / "environment" / ("Scripts" if os.name == "nt" else "bin")


def start(programs, folder, program, *arguments):
    # Compiling all of SciPy, or the used part in each process, would take most of the test's time.
    settings = os.environ | {"PIP_NO_COMPILE": "0", "PYTHONDONTWRITEBYTECODE": "", "PYTHONPATH": ""}
    command = [programs / program, *map(str, arguments)]
    if program == "pip":  # Giving each environment its own takes seconds.
        command[:1] = [sys.executable, "-m", "pip", "--python", programs.parent]
    return subprocess.Popen(command, cwd=folder, env=settings, stdout=subprocess.PIPE, text=True)


def finish(process):
    output = process.communicate(timeout=240)[0]
    assert process.returncode == 0, process.args
    return output


def guide_blocks():
    """For each shell block of the guide, who types what."""
    text = (ROOT / "docs" / "deployment.md").read_text("utf-8")
    for block in re.findall(r"^```sh\n(.*?)^```", text, re.S | re.M):
        turns = [turn.splitlines() for turn in block.split("# ")[1:]]
        yield [(who, line) for who, *lines in turns for line in lines]


def test_a_wheel_runs_the_demo_and_the_starter_files(programs, tmp_path):
    build = [sys.executable, "-m", "pip", "wheel", "-q", "--no-deps", "-w", tmp_path, ROOT]
    subprocess.run(build, check=True)
    [wheel] = tmp_path.glob("fedopt-*.whl")
    with zipfile.ZipFile(wheel) as contents:
        assert "fedopt/py.typed" in contents.namelist()

    def run(line):
        return finish(start(programs, tmp_path, *line.split()))

    run(f"pip install -q {wheel.name}")
    assert "Total cost: 8194.356121" in run("fedopt demo")
    for line in ("init study", "init party a a", "init party b b"):
        run(f"fedopt {line}")
    result = run("fedopt simulate study.toml a/party.toml b/party.toml --json --journal run")
    assert json.loads(result)["x"] == pytest.approx([1, 2], abs=1e-5)
    assert "report.html" in run("fedopt report run")


@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="installs from this git repository")
def test_each_command_of_the_deployment_guide(programs, tmp_path):
    values = {"REPOSITORY": ROOT.as_uri(), "ADDRESS": f"127.0.0.1:{free_port()}"}
    blocks, outputs, installed = list(guide_blocks()), [], set()
    assert sum(map(len, blocks[:3])) <= 10
    with contextlib.ExitStack() as stack:
        for block in blocks:
            running = []
            for who, line in block:
                (tmp_path / who).mkdir(exist_ok=True)
                if line in installed:  # The three share one environment.
                    continue
                process = start(
                    programs, tmp_path / who, *shlex.split(Template(line).substitute(values))
                )
                stack.enter_context(process)
                stack.callback(process.kill)
                if line.startswith(("fedopt party", "fedopt coordinator")):
                    running.append(process)
                    continue
                finish(process)
                if line.startswith("pip"):
                    installed.add(line)
                elif line.startswith("fedopt init party"):
                    key = tomllib.loads((tmp_path / who / "party.key").read_text())
                    values[f"{who.upper()}_KEY"] = key["public"]
                elif line.startswith("fedopt add"):
                    for party in ("alice", "bob"):
                        shutil.copy(tmp_path / who / "study.toml", tmp_path / party)
            outputs += map(finish, running)
    assert len(outputs) == 6
    assert json.loads(outputs[-1])["variables"] == pytest.approx({"x": 1, "y": 2}, abs=1e-5)
    assert "Total cost: 8194.356121" in finish(start(programs, tmp_path, "fedopt", "demo"))
