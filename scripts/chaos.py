"""Kills the coordinator and the parties at random, and checks that each run ends as if calm.

python scripts/chaos.py --kills 200 --seed 1 [--studies uses model]
"""

import argparse
import collections
import random
import shutil
import tempfile
import time
from pathlib import Path

import numpy as np
from lab import COORDINATOR, Lab, wait_until

from fedopt.support.batching import SECONDS as BATCH_SECONDS

VALLEY = "100 * (x[{i} + 1] - x[{i}] ** 2) ** 2 + (1 - x[{i}]) ** 2"
START = [-1.2, 1, -1.2, 1]
PUBLIC = "note(x)\nreturn 0.01 * x @ x"
PAUSE_SECONDS = 0.002
MOST_KILLS_PER_RUN = 20


def timed(value):
    return f"time.sleep({PAUSE_SECONDS})\nvalue = {value}\nnote(x)\nreturn value"


def make_lab(folder, study=""):
    objectives = {f"p{i}": timed(VALLEY.format(i=i)) for i in range(3)}
    return Lab(folder, objectives, START, public=PUBLIC, study=study)


def full_rounds_lab(folder):
    return make_lab(folder, '[solver]\nbatch = "full"\nstandard_errors = true')


def uses_lab(folder):
    objectives = {f"p{i}": timed(VALLEY.format(i=0)) for i in range(3)}
    lab = Lab(folder, objectives, START, public=PUBLIC, party="policy.require_masking = false")
    for name in lab.names:
        for i in range(3):
            lab.edit(name, "study.toml", f'"p{i}"', f'"p{i}"\nuses = ["x{i}", "x{i + 1}"]')
    return lab


def constraints_lab(folder):
    """An inequality that wakes on the way, one that never does, an equality and a total."""
    own = ["inequalities=[x[0] - 0.5, x[1] - 50]", "equalities=[x[3] - x[2] ** 2 - 0.01]", ""]
    objectives = {
        f"p{i}": "from fedopt import Outcome\n"
        + timed(f"Outcome({VALLEY.format(i=i)}, totals={{'load': x[{i}] ** 2}}, {own[i]})")
        for i in range(3)
    }
    return Lab(folder, objectives, START, study='[[constraints]]\ntotal = "load"\nupper = 4')


def model_lab(folder):
    lab = Lab(folder, dict.fromkeys(["p0", "p1", "p2"], ""), [])
    model = '[model]\nformula = "sick ~ age * sex"\nloss = "logistic"\n'
    model += 'columns.sex.levels = ["F", "M"]\ncolumns.age.range = [18, 100]'
    for name in lab.names:
        lab.edit(name, "study.toml", "[variables]", model)
    chance = np.random.default_rng(0)
    for name in lab.parties:
        age, male = chance.integers(18, 100, 5000), chance.integers(0, 2, 5000)
        sick = chance.logistic(0.04 * age + 0.5 * male - 3) > 0
        rows = [f"{s:d},{a},{'FM'[m]}" for s, a, m in zip(sick, age, male, strict=True)]
        lab.path(name, "rows.csv").write_text("\n".join(["sick,age,sex", *rows]))
        lab.edit(name, "party.toml", 'function = "cost.py:cost"', 'table = "rows.csv"')
    return lab


STUDIES = {
    "plain": make_lab,
    "full": full_rounds_lab,
    "uses": uses_lab,
    "constraints": constraints_lab,
    "model": model_lab,
}


def open_run(lab):
    """Lets everyone draw the run's secrets, one party at a time, so that no round begins."""
    lab.start(COORDINATOR)
    for name in lab.parties:
        lab.start(name)
        wait_until(lambda name=name: lab.command(name, "ledger").data.get("runs"))
        lab.kill(name)
    lab.kill(COORDINATOR)


def copy_of(first, study, folder):
    lab = STUDIES[study](folder)
    lab.take_keys(first)
    for name in lab.names:
        if first.path(name, "state").exists():
            shutil.copytree(first.path(name, "state"), lab.path(name, "state"))
    return lab


def outcome(lab):
    """All that must not depend on the kills."""
    result = lab.finish()
    books = {name: lab.command(name, "ledger", "--points").data["runs"] for name in lab.parties}
    ledgers = {
        name: [(run["state"], run["rounds"], run["spent"], run["answered"]) for run in runs]
        for name, runs in books.items()
    }
    points = {name: set(lab.evaluated(name)) for name in lab.names}
    return {"result": result, "ledgers": ledgers, "points": points}


def disturbed_run(lab, kills, rounds, chance):
    killed = collections.Counter()
    lab.start_all()
    # The last moment is the end of the run, so that kills also hit the goodbyes.
    for moment in [*sorted(chance.choices(range(rounds), k=kills - 1)), rounds]:
        if chance.random() < 0.8 or moment == rounds:
            wait_until(lambda moment=moment: lab.rounds() >= moment)
            time.sleep(chance.uniform(0, 0.01))
        else:  # Most likely while someone starts up, replays or shakes hands.
            time.sleep(chance.uniform(0, 0.6))
        victim = chance.choice([COORDINATOR, *lab.names])
        lab.kill(victim)
        lab.start(victim)
        killed[victim] += 1
    return killed


def check(folder, kills, seed, study="plain"):
    """Returns the number of disturbed runs, and of evaluations that a kill cut short."""
    chance = random.Random(seed)
    with STUDIES[study](folder / "first") as first:
        if study == "constraints":  # Their secret scales round, and so steer the last digits.
            open_run(first)
    with copy_of(first, study, folder / "calm") as calm:
        calm.start_all()
        expected, rounds = outcome(calm), calm.rounds()
    # In a short run, more kills would only hit processes that are still starting.
    per_run = min(MOST_KILLS_PER_RUN, rounds + 2)
    batches = [min(per_run, kills - done) for done in range(0, kills, per_run)]
    cut_short = 0
    for number, batch in enumerate(batches):
        with copy_of(first, study, folder / f"run{number}") as lab:
            killed = disturbed_run(lab, batch, rounds, chance)
            for part, found in outcome(lab).items():
                assert found == expected[part], f"{study}, run {number}: other {part}"
            for name in lab.parties:
                repeats = len(lab.evaluated(name)) - len(expected["points"][name])
                # Quick evaluations share a commit, and a kill can fall just before it.
                most = killed[name] * (1 + BATCH_SECONDS / PAUSE_SECONDS)
                assert repeats <= most, f"{study}, run {number}: {name} repeated {repeats} points"
                cut_short += repeats
    return len(batches), cut_short


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--kills", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--studies", nargs="+", choices=STUDIES, default=[*STUDIES])
    arguments = parser.parse_args()
    for place, study in enumerate(arguments.studies):
        kills = len(range(place, arguments.kills, len(arguments.studies)))
        with tempfile.TemporaryDirectory() as folder:
            runs, cut_short = check(Path(folder), kills, arguments.seed, study)
        print(
            f"{study}: {kills} kills in {runs} runs, every result and ledger as undisturbed. "
            f"{cut_short} evaluations were killed before they were stored, and were redone.",
            flush=True,
        )


if __name__ == "__main__":
    main()
