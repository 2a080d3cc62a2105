"""Each mistake in a set-up names its cause."""

import contextlib
import threading

import msgpack
import pytest
from lab import COORDINATOR, wait_until

import fedopt
from fedopt.cli import main
from fedopt.protocol import messages as wire
from fedopt.study.file import load_study
from fedopt.transport.hub import Hub
from fedopt.transport.keys import create_key_file
from fedopt.transport.link import Event, Link
from fedopt.transport.sockets import Address


@pytest.fixture
def check(lab, capsys):
    def run(name, *flags):
        file = lab.path(name, "study.toml" if name == COORDINATOR else "party.toml")
        return main(["check", str(file), *flags]), capsys.readouterr().err

    return run


@contextlib.contextmanager
def connected(lab, name):
    address = Address.parse(lab.address)
    with contextlib.closing(Link(address, lab.secret_key(name), lab.keys[COORDINATOR])) as link:
        wait_until(lambda: link.receive() is Event.CONNECTED)
        yield link


@contextlib.contextmanager
def fake_coordinator(lab, reply):
    roster = {name: lab.keys[name] for name in lab.parties}
    stop = threading.Event()

    def serve():
        with contextlib.closing(
            Hub(Address.parse(lab.address), lab.secret_key(COORDINATOR), roster)
        ) as hub:
            while not stop.is_set():
                if received := hub.receive():
                    for data in reply(wire.decode(received.data)):
                        hub.send([received.route], data)

    thread = threading.Thread(target=serve)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


@pytest.mark.parametrize(
    ("file", "old", "new", "cause"),
    [
        (
            "study.toml",
            "[variables]",
            "[solver]\nmaxfe = 9\n[variables]",
            "solver.maxfe: unknown setting. Did you mean 'maxfev'?",
        ),
        (
            "study.toml",
            "[variables]",
            "[solver]\nmaxfev = '9'\n[variables]",
            "solver.maxfev: must be a whole number",
        ),
        (
            "study.toml",
            "[variables]",
            "[solver]\nseed = 1\n[variables]",
            "solver.seed: would make the noise predictable",
        ),
        ("study.toml", "[variables]", "[Variables]", "Did you mean 'variables'?"),
        ("study.toml", "x1 = 1", "x1 = { start = 1, lower = 2, upper = 0 }", "variables.x1.lower"),
        ("study.toml", "x1 = 1", "x1 = 1,5", "not valid TOML"),
        ("study.toml", "127.0.0.1:", "127.0.0.1/", "coordinator.address"),
        ("study.toml", 'name = "south"', 'name = "north"', "listed twice"),
        ("study.toml", 'key = "', 'key = "f', "not a public key"),
        ("study.toml", "[coordinator]", "format = 2\n[coordinator]", "Upgrade"),
        ("study.toml", "[coordinator]", "weights = 3\n[coordinator]", 'only for kind = "pareto"'),
        ("party.toml", '"north"', '"nort"', "Did you mean 'north'?"),
        ("party.toml", "objective.", "key = 'lost.key'\nobjective.", "lost.key is missing"),
        (
            "party.toml",
            "objective.",
            "key = '../south/party.key'\nobjective.",
            "is not the one listed",
        ),
        ("party.toml", "objective.", "seed = 1\nobjective.", "predictable"),
        ("party.toml", "objective.", "privacy.epsilom = 1\nobjective.", "Did you mean 'epsilon'?"),
        (
            "party.toml",
            "objective.",
            "privacy.epsilon = -1\nobjective.",
            "privacy: epsilon must be",
        ),
        (
            "party.toml",
            "objective.",
            "privacy.clip = 1\nobjective.",
            "privacy.clip: has no meaning",
        ),
        (
            "party.toml",
            "objective.",
            "policy.box.x2 = [0, 1]\nobjective.",
            "policy.box.x2: unknown",
        ),
        ("party.toml", ":cost", ":costs", "Did you mean 'cost'?"),
        ("party.toml", "cost.py", "gone.py", "cannot read"),
    ],
)
def test_a_wrong_setting_is_named_with_its_file(lab, check, file, old, new, cause):
    lab.edit("north", file, old, new)
    code, log = check("north", "--offline")
    assert code == 2
    assert cause in log
    assert file in log or ".key" in log


@pytest.mark.parametrize(
    ("old", "new", "code", "advice"),
    [
        ("def cost", "import argparse\nargparse.ArgumentParser().exit(2)\ndef cost", 2, "__main__"),
        ("return 100", "100", 6, "Where it has no value, return NaN"),
        ("return 100", "return x, 100", 6, "return their sum"),
    ],
)
def test_a_slip_in_an_objective_gets_advice_that_fits(lab, check, old, new, code, advice):
    lab.edit("north", "cost.py", old, new)
    ending, log = check("north", "--offline")
    assert (ending, advice in log) == (code, True)


def test_a_files_own_logging_and_folder_cost_no_message_and_no_file(make_lab):
    lab = make_lab(public="return 0")
    setup = "import logging.config\nlogging.config.dictConfig({'version': 1})\nos.chdir('..')\n"
    lab.edit(COORDINATOR, "public.py", "def cost", setup + "def cost")
    ended = lab.command(COORDINATOR, COORDINATOR, "--new-run", "--deadline=0.01", "--csv=x.csv")
    assert (ended.code, "To resume this run, leave out --new-run" in ended.log) == (8, True)
    assert lab.path(COORDINATOR, "x.csv").exists()


@pytest.mark.parametrize(
    ("policy", "cause"),
    [("min_parties = 3", "more parties"), ("box.x0 = [0, 5]", "x0 = -1.2 is not in [0, 5]")],
)
def test_a_policy_that_the_study_breaks_is_named(lab, check, policy, cause):
    lab.edit("north", "party.toml", "objective.", f"policy.{policy}\nobjective.")
    code, log = check("north", "--offline")
    assert (code, cause in log) == (4, True)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_files_as_windows_editors_save_them_read_the_same(lab, check, encoding):
    before = load_study(lab.path("north", "study.toml")).fingerprint
    for name in ("study.toml", "party.toml", "party.key"):
        file = lab.path("north", name)
        file.write_bytes(f"# Zürich\n{file.read_text()}".replace("\n", "\r\n").encode(encoding))
    code, log = check("north", "--offline")
    assert (code, before in log) == (0, True)


def test_check_finds_faults_of_the_link_and_spends_nothing(lab, check):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("fedopt.party.loop._CONTACT_SECONDS", 0.1)
        code, log = check("north")
    assert (code, f"nobody answers at {lab.address}" in log) == (3, True)
    assert check(COORDINATOR)[0] == 0
    lab.start(COORDINATOR)
    wait_until(lambda: "Listening" in lab.log(COORDINATOR))
    assert "is in use" in check(COORDINATOR)[1]
    assert check("north")[0] == 0
    assert not lab.path("north", "state").exists()

    lab.edit("south", "study.toml", "x1 = 1", "x1 = 2")
    assert "variables.x1.start is 2.0 here and 1.0 at the coordinator" in check("south")[1]
    lab.path("south", "party.key").unlink()
    unlisted = create_key_file(lab.path("south", "party.key")).hex()
    lab.edit("south", "study.toml", lab.keys["south"].hex(), unlisted)
    code, log = check("south")
    assert (code, "not on its roster" in log) == (3, True)
    lab.edit("north", "study.toml", lab.keys[COORDINATOR].hex(), unlisted)
    code, log = check("north")
    assert (code, "coordinator key" in log) == (3, True)


@pytest.mark.parametrize(
    ("file", "old", "new", "here", "there"),
    [
        ("study.toml", "x1 = 1", "x1 = 2", "variables.x1.start", "variables.x1.start"),
        (
            "party.toml",
            "objective.",
            "policy.min_parties = 9\nobjective.",
            "Add parties",
            "more parties",
        ),
    ],
)
def test_both_sides_learn_why_a_party_refuses(lab, file, old, new, here, there):
    lab.edit("north", file, old, new)
    lab.start(COORDINATOR)
    wait_until(lambda: "Listening" in lab.log(COORDINATOR))
    party, coordinator = lab.command("north", "party"), lab.wait(COORDINATOR)
    assert (party.code, here in party.log) == (4, True)
    assert (coordinator.code, there in coordinator.log) == (4, True)
    assert lab.evaluated("north") == []


def test_garbage_from_a_party_does_not_stop_the_coordinator(lab):
    lab.start(COORDINATOR)
    with connected(lab, "north") as link:
        link.send(b"\xc1")
        link.send(wire.encode(wire.Answer(bytes(32), 1, bytes(240), 0.0)))
        link.send(wire.encode(wire.Finish(bytes(32), 0, bytes(16))))
        link.send(msgpack.packb([3, 0]))
        wait_until(lambda: "north: it speaks protocol version 3" in lab.log(COORDINATOR))
    for name in lab.parties:
        lab.start(name)
    assert lab.finish()["x"] == pytest.approx([1, 1], abs=1e-4)


def test_a_party_asks_again_after_garbage_and_names_another_version(lab, monkeypatch):
    monkeypatch.setattr("fedopt.party.loop._FIRST_NUDGE_SECONDS", 0.3)
    replies = [[b"\xc1", wire.encode(wire.Bye(b""))], [msgpack.packb([7, 2, "a later welcome"])]]
    with (
        fake_coordinator(lab, lambda _: replies.pop(0) if replies else []),
        pytest.raises(fedopt.LinkError, match="protocol version 7"),
    ):
        fedopt.run_party(lab.path("north", "party.toml"))


def test_a_party_never_runs_the_studys_code_and_needs_no_scipy(make_lab):
    lab = make_lab(
        {"south": "import sys\nassert 'scipy' not in sys.modules\nreturn x @ x"}, public="return 0"
    )
    lab.path("south", "public.py").write_text("open('ran', 'w')\ndef cost(x): return 0")
    lab.start_all()
    assert lab.finish()["success"]
    assert lab.command("south", "check", "study.toml").code == 2
    assert not lab.path("south", "ran").exists()
