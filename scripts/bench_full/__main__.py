"""Full rounds in real federations, beside their peers. Prints the tables of docs/benchmarks.md.

cd scripts && python -m bench_full all --data FOLDER
"""

import argparse
import os
import tempfile
import time
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Before NumPy loads.

import numpy as np
from bench_full import cases
from lab import COORDINATOR, Lab
from relay import Relay
from scipy.optimize import minimize

import fedopt
from fedopt.coordinator.journal import read_journal

SITES = ("cleveland", "hungarian", "switzerland", "va")
LOG_LOSS = """
global ROWS
if "ROWS" not in globals():
    table = np.genfromtxt({file!r}, delimiter=",")
    table = table[~np.isnan(table[:, :10]).any(axis=1)]
    ROWS = np.where(table[:, 13:] > 0, -1, 1) * np.c_[np.ones(len(table)), table[:, :10]]
return np.logaddexp(0, ROWS @ x).sum()
"""


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def hospitals(data):
    """With standard errors, through a relay that adds 50 ms a round trip."""
    losses = {s: LOG_LOSS.format(file=str(data / "heart" / f"processed.{s}.data")) for s in SITES}
    row("batch", "Rounds", "Evaluations", "Seconds once all have connected")
    for batch in ('"full"', "1"):
        solver = f"[solver]\nstandard_errors = true\nbatch = {batch}"
        with (
            tempfile.TemporaryDirectory() as folder,
            Lab(folder, losses, [0] * 11, study=solver) as lab,
            Relay(lab.address, delay=0.025) as relay,
        ):
            for site in SITES:
                lab.edit(site, "study.toml", lab.address, relay.address)
            lab.start_all()
            result, record = lab.wait(COORDINATOR, 600).data, read_journal(lab.journal)
            assert result["success"]
            connected = max(event.time for event in record.events if event.kind == "joined")
            row(batch, result["rounds"], result["nfev"], f"{record.time[-1] - connected:.2f}")


class Counted:
    """A party's cost, evaluated once at each point of its own variables."""

    def __init__(self, link):
        self.link, self.values = link, {}

    def __call__(self, z):
        if (key := z.tobytes()) not in self.values:
            self.values[key] = self.link(z)
        return self.values[key]


def slsqp(costs, x0):
    def total(x):
        return sum(cost(x[cost.link.uses]) for cost in costs)

    return minimize(total, x0, method="SLSQP", options={"ftol": 1e-12, "maxiter": 1000}).x


def upoqa(costs, x0):
    from upoqa import minimize

    return minimize(costs, x0, coords=[cost.link.uses for cost in costs], disp=False).x


def chains(_):
    """Evaluations at the busiest party to the end of the run, and the cost that is left."""
    row("J", "fedopt", "Rounds", "Coordinator's CPU seconds", "UPOQA", "SLSQP")
    for count in (3, 10, 25, 100):
        links, answer = cases.chain(count)

        def cell(evaluations, x, links=links):
            return f"{evaluations}, {sum(link(x[link.uses]) for link in links):.0e}"

        parties = [fedopt.Party(f"p{j}", link, uses=link.uses) for j, link in enumerate(links)]
        began = time.process_time()
        result = fedopt.simulate(parties, 0 * answer)
        assert result.success
        cells = [cell(result.busiest_nfev, result.x), result.rounds]
        cells.append(f"{time.process_time() - began:.1f}")
        for peer in (upoqa, slsqp):
            costs = [Counted(link) for link in links]
            x = peer(costs, 0 * answer)
            cells.append(cell(max(len(cost.values) for cost in costs), x))
        row(count, *cells)


def raw_columns(_):
    row("Data", "Terms", "Rounds", "Evaluations", "Worst estimate, in errors", "Worst error")
    for case in (cases.houses, cases.stays):
        parties, estimates, errors = case()
        result = fedopt.simulate(parties, 0 * estimates, batch="full", standard_errors=True)
        assert result.success
        misses = np.abs([result.x - estimates, result.standard_errors - errors]) / errors
        row(
            case.__name__,
            len(errors),
            result.rounds,
            result.nfev,
            *(f"{m:.0e}" for m in misses.max(axis=1)),
        )


def main():
    parts = {"hospitals": hospitals, "chains": chains, "raw": raw_columns}
    parser = argparse.ArgumentParser(prog="bench_full", description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="+", choices=[*parts, "all"])
    parser.add_argument("--data", type=Path, default=os.environ.get("FEDOPT_DATA"))
    options = parser.parse_args()
    names = list(parts) if "all" in options.names else options.names
    if "hospitals" in names and options.data is None:
        parser.error("hospitals needs --data, a folder with heart/processed.*.data")
    for name in names:
        parts[name](options.data and options.data.absolute())


main()
