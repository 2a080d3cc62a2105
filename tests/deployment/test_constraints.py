"""Constrained problems as real federations: simulated, and deployed through kills."""

import json
import shutil

import engineering
import pytest
from engineering import CASES, judged
from lab import COORDINATOR, HOLDING, Lab, wait_until

import fedopt
from fedopt.cli import main

each_case = pytest.mark.parametrize("case", CASES.values(), ids=CASES)


def assert_solved(case, result):
    cost, violation = judged(case, result["x"])
    assert result["success"], result["message"]
    assert cost == pytest.approx(case.least, rel=1e-6)
    assert max(violation, result["maxcv"]) <= 1e-6
    assert result["busiest_nfev"] <= 60


@each_case
def test_a_simulation_solves_it(case):
    calls = []
    if function := case.function:
        case = case._replace(function=lambda x: calls.append(x.tobytes()) or function(x))
    result = fedopt.simulate(
        [fedopt.Party(name, each, uses=uses) for name, (each, uses) in case.parties.items()],
        case.start,
        case.public,
        bounds=case.bounds,
        constraints=case.constraints(),
        totals={name: (None, upper) for name, upper in case.totals},
    )
    assert len(calls) == len(set(calls)) == result.nfev * bool(function)
    assert_solved(case, result)
    if case is engineering.DISPATCH:
        assert result.prices == pytest.approx([-9.578134, 0.451971], rel=1e-4)
        assert result.totals == {"co2": pytest.approx(640)}


def deployed(folder, case):
    """Under Mixed noise. A party stays inside an evaluation while it has a file "hold"."""
    study = "".join(
        f"[[constraints]]\nlower = {lower}\nupper = {upper}\n"
        + "".join(f"coefficients.x{at} = {size}\n" for at, size in enumerate(row))
        for row, lower, upper in case.rows
    )
    study += "".join(
        f'[[constraints]]\ntotal = "{name}"\nupper = {most}\n' for name, most in case.totals
    )
    if case.function:
        study += (
            f'[[constraints]]\nfunction = "engineering.py:{case.function.__name__}"\nupper = 0\n'
        )
    call = "import engineering\nreturn engineering.{}(x)".format
    lab = Lab(
        folder,
        {name: f"time.sleep(0.01)\n{HOLDING}note(x)\n{call(name)}" for name in case.parties},
        [
            f"{{ start = {start}, lower = {lower}, upper = {upper} }}"
            for start, (lower, upper) in zip(case.start, case.bounds, strict=True)
        ],
        public=case.public and call(case.public.__name__),
        study=study,
        party='privacy.mechanism = "mixed"\npolicy.require_masking = false',
    )
    for reader in lab.names:
        shutil.copy(engineering.__file__, lab.path(reader))
        for name, (_, uses) in case.parties.items():
            listed = json.dumps([f"x{at}" for at in uses])
            lab.edit(reader, "study.toml", f'name = "{name}"', f'name = "{name}"\nuses = {listed}')
    return lab


@each_case
def test_a_deployment_under_mixed_noise_solves_it_through_kills(tmp_path, case):
    with deployed(tmp_path, case) as lab:
        victim = lab.parties[0]
        lab.edit(victim, "cost.py", "while (HERE", "while rounds() and (HERE")
        reads_journal = (
            "def rounds():\n    from fedopt.coordinator.journal import read_journal\n"
            f"    return len(read_journal(Path({str(lab.journal)!r})).time)\n"
        )
        lab.edit(victim, "cost.py", "def cost(x):", reads_journal + "def cost(x):")
        lab.path(victim, "hold").touch()
        lab.start_all()
        wait_until(lab.path(victim, "held").exists)
        for name in (COORDINATOR, victim):
            lab.kill(name)
        lab.path(victim, "hold").unlink()
        for name in (COORDINATOR, victim):
            lab.start(name)
        result = lab.finish()
        assert_solved(case, result)
        assert set(result["prices"]) <= {None}
        assert result["busiest_nfev"] == max(len(set(lab.evaluated(name))) for name in lab.parties)
        assert ("Awake in round" in lab.log(lab.parties[1])) == (not case.totals)


def test_check_covers_constraints(tmp_path, capsys):
    with deployed(tmp_path, engineering.SPEED_REDUCER) as lab:
        for name, file in ((COORDINATOR, "study.toml"), ("shaft_2", "party.toml")):
            assert main(["check", str(lab.path(name, file)), "--offline"]) == 0
    log = capsys.readouterr().err
    assert "the constraints have 3 rows" in log
    assert "it has 3 inequalities, 0 equalities, 0 totals; the start would wake 1 " in log
