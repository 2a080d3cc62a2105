"""A deployment in one folder, with real `fedopt` processes. Tests and scripts share it."""

import contextlib
import itertools
import json
import os
import socket
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

from fedopt.coordinator.journal import read_journal
from fedopt.errors import StateError
from fedopt.transport.keys import create_key_file, read_key_file

FEDOPT = [sys.executable, "-m", "fedopt"]
COORDINATOR = "coordinator"
# With a file named "hold" beside it, a party stays inside its next evaluation.
HOLDING = "while (HERE / 'hold').exists():\n    (HERE / 'held').touch()\n    time.sleep(0.01)\n"
# Below the ephemeral ports, and apart from those of another process that runs beside this one.
_FIRST_PORT = 10_000 + os.getpid() % 100 * 200
_PORTS = itertools.cycle(range(_FIRST_PORT, _FIRST_PORT + 200))


class Ended(NamedTuple):
    code: int
    data: dict
    log: str


def free_port():
    """Not one that the system picks, which it could give to another socket before it is used."""
    for port in _PORTS:
        with socket.socket() as probe, contextlib.suppress(OSError):
            probe.bind(("127.0.0.1", port))
            return port


def wait_until(condition, seconds=120):
    give_up = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > give_up:
            raise TimeoutError(f"{condition} did not come true in {seconds} s")
        time.sleep(0.01)


def function_source(body):
    """The file of a function `cost(x)`, which notes each finished evaluation if `body` says so."""
    lines = "\n".join(f"    {line}" for line in body.splitlines())
    return (
        "import os, time\nfrom pathlib import Path\nimport numpy as np\n"
        "HERE = Path(__file__).parent\n"
        "def note(x):\n"
        "    with open(HERE / 'evaluated', 'a') as file:\n"
        "        file.write(x.tobytes().hex() + '\\n')\n"
        f"def cost(x):\n{lines}\n"
    )


class Lab:
    """Each party, and the coordinator, has a folder of its own with its own copy of the study."""

    def __init__(self, folder, objectives, start, *, public=None, top="", study="", party=""):
        self.folder, self.parties = Path(folder), list(objectives)
        self.address = f"127.0.0.1:{free_port()}"
        self.processes = {}
        self._logs = {}
        self._numbers = itertools.count()
        for name in self.names:
            self.path(name).mkdir(parents=True)
        self.keys = {name: create_key_file(self._key_file(name)) for name in self.names}
        text = top + '\npublic = "public.py:cost"' * bool(public)
        text += (
            f'\n[coordinator]\naddress = "{self.address}"\nkey = "{self.keys[COORDINATOR].hex()}"'
        )
        text += "\n[variables]\n" + "".join(f"x{i} = {value}\n" for i, value in enumerate(start))
        text += study + "\n"
        for name, body in objectives.items():
            text += f'[[parties]]\nname = "{name}"\nkey = "{self.keys[name].hex()}"\n'
            self.path(name, "cost.py").write_text(function_source(body))
            extra = party.get(name, "") if isinstance(party, dict) else party
            settings = f'name = "{name}"\nobjective.function = "cost.py:cost"\n{extra}\n'
            self.path(name, "party.toml").write_text(settings)
        for name in self.names:
            self.path(name, "study.toml").write_text(text)
        if public:
            self.path(COORDINATOR, "public.py").write_text(function_source(public))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for name in list(self.processes):
            self.kill(name)

    @property
    def names(self):
        return [COORDINATOR, *self.parties]

    @property
    def journal(self):
        return self.path(COORDINATOR, "state", "study.journal")

    def path(self, name, *parts):
        return self.folder.joinpath(name, *parts)

    def secret_key(self, name):
        return read_key_file(self._key_file(name))

    def take_keys(self, other):
        """A party's key fixes its dither, and so the last bits of a run."""
        for name in self.names:
            self._key_file(name).write_bytes(other._key_file(name).read_bytes())
            for reader in self.names:
                self.edit(reader, "study.toml", self.keys[name].hex(), other.keys[name].hex())
        self.keys = other.keys

    def edit(self, name, file, old, new):
        text = self.path(name, file).read_text()
        assert old in text, f"{old!r} is not in {name}'s {file}"
        self.path(name, file).write_text(text.replace(old, new))

    def start(self, name, *flags, prefix=(), **popen):
        role = COORDINATOR if name == COORDINATOR else "party"
        self.processes[name], self._logs[name] = self._launch(
            name, [*prefix, *FEDOPT, role, *flags], **popen
        )

    def start_all(self, *flags):
        for name in self.names:
            self.start(name, *flags)

    def kill(self, name):
        self.processes[name].kill()
        self.processes[name].wait()

    def wait(self, name, seconds=120):
        return self._ended(self.processes[name], self._logs[name], seconds)

    def finish(self):
        """Waits for everyone to succeed, and returns the coordinator's result."""
        endings = [self.wait(name) for name in self.names]
        assert all(ended.code == 0 for ended in endings), endings
        return endings[0].data

    def command(self, name, *words):
        process, stem = self._launch(name, [*FEDOPT, *words])
        try:
            return self._ended(process, stem, 120)
        finally:
            process.kill()

    def log(self, name):
        return self._logs[name].with_suffix(".log").read_text()

    def rounds(self):
        try:
            return len(read_journal(self.journal).time)
        except StateError:
            return 0

    def evaluated(self, name):
        file = self.path(name, "evaluated")
        return file.read_text().split() if file.exists() else []

    def _key_file(self, name):
        return self.path(name, "coordinator.key" if name == COORDINATOR else "party.key")

    def _launch(self, name, command, release=None, **popen):
        """`release` is a folder with the fedopt to run, in place of the installed one."""
        stem = self.folder / f"{name}-{next(self._numbers)}"
        settings = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
        if release:
            settings["PYTHONPATH"] = str(release)
        with open(stem.with_suffix(".out"), "w") as out, open(stem.with_suffix(".log"), "w") as log:
            process = subprocess.Popen(
                [*command, "--json"],
                cwd=self.path(name),
                stdout=out,
                stderr=log,
                env=settings,
                **popen,
            )
        return process, stem

    def _ended(self, process, stem, seconds):
        code = process.wait(seconds)
        data = json.loads(stem.with_suffix(".out").read_text() or "{}")
        return Ended(code, data, stem.with_suffix(".log").read_text())
