import configparser
import json
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from lab import COORDINATOR, FEDOPT
from scipy.optimize import minimize

from fedopt.cli import main
from fedopt.study.file import load_study

KITS = Path(__file__).parents[2] / "parties"


@pytest.fixture
def fedopt_json(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(*words, code=0):
        assert main([*words, "--json"]) == code
        return json.loads(capsys.readouterr().out)

    return run


def test_the_demo_finds_the_published_dispatch(fedopt_json):
    result = fedopt_json("demo")
    published = [393.169837, 334.603755, 122.226408]
    assert list(result["megawatts"].values()) == pytest.approx(published, abs=1e-3)
    assert result["cost"] == pytest.approx(8194.356121, abs=1e-6)
    assert list(result["learnt_c"].values()) == pytest.approx([0.001562, 0.00194, 0.00482])
    assert list(result["learnt_b"].values()) == pytest.approx([7.92, 7.85, 7.97])
    assert result["prices"] == pytest.approx([-9.148263], rel=1e-5)
    assert result["rounds"] <= 12
    assert result["fun"] is None


def test_a_key_is_private_and_never_overwritten(fedopt_json):
    made = fedopt_json("key", "my.key")
    secret = Path("my.key").read_bytes()
    assert fedopt_json("key", "my.key") == made | {"created": False}
    assert Path("my.key").read_bytes() == secret
    assert sys.platform == "win32" or Path("my.key").stat().st_mode & 0o777 == 0o600
    Path("my.key").write_text(secret.decode().replace(made["public_key"], "0" * 64))
    assert "damaged" in fedopt_json("key", "my.key", code=2)["error"]


def test_starter_files_simulate_before_any_roster_and_are_never_overwritten(fedopt_json):
    fedopt_json("init", "study")
    for folder, name in (("a", 'St "Mary\\s" $name'), ("b", "Zürich")):
        fedopt_json("init", "party", name, folder)
    Path("b/objective.py").write_text("def cost(x):\n    print('chatter')\n    return x @ x")
    result = fedopt_json("simulate", "study.toml", "a/party.toml", "b/party.toml")
    assert result["variables"] == pytest.approx({"x": 0.5, "y": 1}, abs=1e-5)
    assert "exists" in fedopt_json("init", "study", code=2)["error"]
    assert "exists" in fedopt_json("init", "party", "c", "a", code=2)["error"]
    assert not list(Path().rglob("state"))


def test_adding_keeps_comments_and_a_refused_edit_changes_nothing(fedopt_json):
    own = fedopt_json("init", "study")["public_key"]
    first, second = (fedopt_json("key", name)["public_key"] for name in "ab")
    study = Path("study.toml")
    study.write_bytes(study.read_text().replace("\n", "\r\n").encode("utf-16"))
    added = fedopt_json("add", f'a="b"={first}')
    assert added == {"parties": ['a="b"'], "fingerprint": load_study(study).fingerprint}
    assert fedopt_json("add", f'a="b"={first}') == added
    text = study.read_text()
    assert "# A fedopt study" in text
    for entry in (f"b={first}", f"b={own}", f'a="b"={second}', "b=12", "b=" + "0" * 64, second):
        fedopt_json("add", entry, code=2)
    assert study.read_text() == text
    assert fedopt_json("add", f"b={second}")["fingerprint"] != added["fingerprint"]


def test_the_function_kit_finds_the_least_haulage(fedopt_json):
    shutil.copytree(KITS / "function", "kit")
    result = fedopt_json("simulate", "kit/study.toml", "kit/party.toml", "kit/partner.toml")
    firms = runpy.run_path("kit/objective.py")
    pooled = minimize(lambda x: firms["depot"](x) + firms["market"](x), [50, 50], tol=1e-9)
    assert result["x"] == pytest.approx(pooled.x, abs=1e-3)


def test_the_audit_command_fails_against_masks_and_succeeds_without(fedopt_json):
    shutil.copytree(KITS / "function", ".", dirs_exist_ok=True)

    def verdict():
        found = fedopt_json("audit", "study.toml", "party.toml", "partner.toml", "--seed", "1")
        return found["parties"]["depot"]["differences"]["verdict"]

    assert verdict() == "not recovered"
    Path("study.toml").write_text("masking = false\n" + Path("study.toml").read_text())
    for file, name in (("party.toml", "depot"), ("partner.toml", "market")):
        objective = f'objective.function = "objective.py:{name}"'
        Path(file).write_text(f'name = "{name}"\n{objective}\npolicy.require_masking = false')
    assert verdict() == "recovered"


def test_the_systemd_units_command_runs_a_party(lab):
    unit = configparser.ConfigParser()
    unit.read(KITS / "fedopt-party.service")
    _, *arguments = shlex.split(unit["Service"]["ExecStart"])
    lab.start(COORDINATOR)
    lab.start("north")
    done = subprocess.run(
        [*FEDOPT, *arguments], cwd=lab.path("south"), capture_output=True, text=True
    )
    assert (done.returncode, "not record-level privacy" in done.stdout) == (0, True)
    assert "\r" not in done.stderr


def test_a_constrained_game_runs_from_files_once_the_players_allow_it(make_lab):
    costs = {"north": "return (x[0] - 3) ** 2", "south": "return (x[1] - 5) ** 2"}
    shared = "[[constraints]]\ncoefficients = { x0 = 1, x1 = 1 }\nupper = 4"
    lab = make_lab(costs, top='kind = "game"', study=shared)
    for name in lab.names:
        lab.edit(name, "study.toml", "x0 = -1.2", 'x0 = { start = 0, owner = "north" }')
        lab.edit(name, "study.toml", "x1 = 1\n", 'x1 = { start = 0, owner = "south" }\n')
    refused = lab.command("north", "check", "party.toml", "--offline")
    assert (refused.code, "require_masking = false" in refused.log) == (4, True)
    for name in lab.parties:
        lab.edit(name, "party.toml", "objective.", "policy.require_masking = false\nobjective.")
    lab.start_all()
    result = lab.finish()
    assert result["x"] == pytest.approx([1, 3], abs=1e-5)
    assert result["prices"] == pytest.approx([4], abs=1e-3)
    assert list(result["regrets"]) == lab.parties
    assert lab.command(COORDINATOR, COORDINATOR).data == result


def test_a_sweep_runs_from_files_and_the_parties_get_the_front(make_lab):
    costs = {"north": "return x @ x", "south": "return (x - 4) @ (x - 4)"}
    lab = make_lab(costs, top='kind = "pareto"\nweights = [[3, 1], [1, 3]]')
    lab.start_all()
    front = lab.finish()["front"]
    assert front == [pytest.approx([1, 1], abs=1e-5), pytest.approx([3, 3], abs=1e-5)]
    assert lab.wait("south").data["front"] == front


def test_a_bargain_runs_from_files(make_lab):
    costs = {"north": "return x[0] + (x[1] - 2) ** 2", "south": "return -x[0]"}
    party = {"north": "disagreement = 6", "south": "disagreement = 2"}
    lab = make_lab(costs, top='kind = "bargain"', party=party)
    lab.start_all()
    assert lab.finish()["x"] == pytest.approx([2, 2], abs=1e-4)
