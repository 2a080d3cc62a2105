"""Kills the coordinator and the parties at random, and checks that each run ends as if calm.

python scripts/chaos.py --kills 200 --seed 1
"""

import argparse
import collections
import random
import tempfile
import time
from pathlib import Path

from lab import COORDINATOR, Lab, wait_until

VALLEY = "100 * (x[{i} + 1] - x[{i}] ** 2) ** 2 + (1 - x[{i}]) ** 2"
KILLS_PER_RUN = 20


def make_lab(folder):
    objectives = {
        f"p{i}": f"time.sleep(0.002)\nvalue = {VALLEY.format(i=i)}\nnote(x)\nreturn value"
        for i in range(3)
    }
    return Lab(folder, objectives, [-1.2, 1, -1.2, 1], public="note(x)\nreturn 0.01 * x @ x")


def outcome(lab):
    """All that must not depend on the kills."""
    result = lab.finish()
    books = {name: lab.command(name, "ledger", "--points").data["runs"] for name in lab.parties}
    ledgers = {
        name: [(run["state"], run["rounds"], run["spent"], run["answered"]) for run in runs]
        for name, runs in books.items()
    }
    return {"x": result["x"], "nfev": result["nfev"], "rounds": result["rounds"], **ledgers}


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


def check(folder, kills, seed):
    """Returns the number of disturbed runs, and of evaluations that a kill cut short."""
    chance = random.Random(seed)
    with make_lab(folder / "calm") as calm:
        calm.start_all()
        expected = outcome(calm)
    batches = [min(KILLS_PER_RUN, kills - done) for done in range(0, kills, KILLS_PER_RUN)]
    cut_short = 0
    for number, batch in enumerate(batches):
        with make_lab(folder / f"run{number}") as lab:
            lab.take_keys(calm)
            killed = disturbed_run(lab, batch, expected["rounds"], chance)
            assert outcome(lab) == expected, f"run {number} ended differently"
            for name in lab.names:
                points = lab.evaluated(name)
                # A kill can fall between the objective's note and the commit of its value.
                assert len(points) - len(set(points)) <= killed[name], f"{name} repeated points"
                assert len(set(points)) == expected["nfev"]
                cut_short += len(points) - len(set(points))
    return len(batches), cut_short


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--kills", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        runs, cut_short = check(Path(folder), arguments.kills, arguments.seed)
    print(f"{arguments.kills} kills in {runs} runs: every x and every ledger as undisturbed.")
    print(f"{cut_short} evaluations were killed before their value was stored, and were redone.")


if __name__ == "__main__":
    main()
