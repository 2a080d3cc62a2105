"""Runs a study across network namespaces, through packet loss and a partition that heals.

Needs root, iproute2 and nftables. All traffic stays inside the namespaces that it makes.

sudo python scripts/namespaces.py --partition 45
"""

import argparse
import contextlib
import os
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

from chaos import make_lab
from lab import COORDINATOR, wait_until

ADDRESS = "10.77.0.1:7460"


def namespace(name):
    return f"fedopt-{os.getpid()}-{name}"


def inside(name):
    return ["ip", "netns", "exec", namespace(name)]


def run(name, command, stdin=None):
    subprocess.run([*inside(name), *command.split()], input=stdin, text=True, check=True)


def available():
    if not (shutil.which("ip") and shutil.which("nft")):
        return False
    made = subprocess.run(["ip", "netns", "add", namespace("trial")], capture_output=True)
    subprocess.run(["ip", "netns", "delete", namespace("trial")], capture_output=True)
    return made.returncode == 0


@contextlib.contextmanager
def network(parties):
    """One namespace each, joined by a bridge in the coordinator's."""
    with contextlib.ExitStack() as stack:
        for name in [COORDINATOR, *parties]:
            subprocess.run(["ip", "netns", "add", namespace(name)], check=True)
            stack.callback(subprocess.run, ["ip", "netns", "delete", namespace(name)])
        run(COORDINATOR, "ip link add hub up type bridge")
        run(COORDINATOR, "ip address add 10.77.0.1/24 dev hub")
        for number, name in enumerate(parties, 2):
            run(
                COORDINATOR,
                f"ip link add v{number} type veth peer name wire netns {namespace(name)}",
            )
            run(COORDINATOR, f"ip link set v{number} master hub up")
            run(name, f"ip address add 10.77.0.{number}/24 dev wire")
            run(name, "ip link set wire up")
        yield


def drop(name, percent):
    """Drops that share of the packets that reach a namespace."""
    rule = "drop" if percent == 100 else f"numgen random mod 100 < {percent} drop"
    chain = f"chain arriving {{ type filter hook input priority 0; {rule}; }}"
    run(name, "nft -f -", stdin=f"flush ruleset\ntable inet faults {{\n{chain}\n}}\n")


def check(folder, partition_seconds, loss_percent):
    with make_lab(folder / "calm") as calm:
        calm.start_all()
        expected = calm.finish()
    with make_lab(folder / "apart") as lab, network(lab.parties):
        lab.take_keys(calm)
        for name in lab.names:
            lab.edit(name, "study.toml", lab.address, ADDRESS)
            drop(name, loss_percent)
            lab.start(name, prefix=inside(name))
        wait_until(lambda: lab.rounds() >= 20)
        drop("p1", 100)
        time.sleep(1)
        stuck_at = lab.rounds()
        time.sleep(partition_seconds)
        assert lab.rounds() <= stuck_at + 1 < expected["rounds"], "the run went on without p1"
        wait_until(lambda: "waiting for p1\n" in lab.log(COORDINATOR))
        drop("p1", loss_percent)
        result = lab.finish()
        assert (result["x"], result["nfev"]) == (expected["x"], expected["nfev"])
        assert all(len(lab.evaluated(name)) == expected["nfev"] for name in lab.names)
        return result["rounds"], lab.log(COORDINATOR).count("is back")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--partition", type=float, default=45, help="seconds")
    parser.add_argument("--loss", type=int, default=5, help="percent, each way")
    arguments = parser.parse_args()
    if not available():
        raise SystemExit("This needs root, iproute2 and nftables.")
    with tempfile.TemporaryDirectory() as folder:
        rounds, reconnections = check(Path(folder), arguments.partition, arguments.loss)
    print(f"{rounds} rounds and {reconnections} reconnections; the same x as on a calm network.")


if __name__ == "__main__":
    main()
