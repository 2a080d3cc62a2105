"""Starts simulated parties in fresh interpreters, and ends them whatever happens."""

import contextlib
import json
import os
import pickle
import signal
import subprocess
import sys
from typing import Any

from fedopt import errors
from fedopt.errors import ObjectiveError
from fedopt.objectives import files
from fedopt.objectives.executors import thread_settings
from fedopt.simulation.child import Job

# Not multiprocessing, which would run a script without a __main__ guard a second time.
_BOOT = (
    "import json, sys; sys.path[:], folders = json.loads(sys.argv.pop());"
    "from fedopt.objectives import files; files.folders += folders;"
    "from fedopt.simulation.child import main; main()"
)
_EXIT_SECONDS = 10.0


class PartyProcess:
    def __init__(self, name: str, company: int) -> None:
        self.name = name
        self._report: dict[str, Any] | None = None
        search_path = json.dumps([[*map(os.path.abspath, sys.path)], files.folders])
        lifeline, self._lifeline = os.pipe()
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", _BOOT, str(lifeline), search_path],
            pass_fds=[lifeline] if sys.platform == "linux" else [],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | thread_settings(company),
            start_new_session=True,  # Ctrl-C is the parent's to handle.
        )
        os.close(lifeline)

    def send(self, job: Job) -> None:
        assert self._process.stdin is not None
        with contextlib.suppress(BrokenPipeError):  # `check` will say that it has died.
            self._process.stdin.write(pickle.dumps(job))
            self._process.stdin.flush()

    def check(self) -> None:
        """Raises the party's error if its process has ended before the run has."""
        if self._process.poll() is not None:
            self._end_group()
            self.report()

    def report(self) -> dict[str, Any]:
        """Waits for the party's last word, and raises it if it is an error."""
        assert self._process.stdout is not None
        if self._report is None:
            text = self._process.stdout.readline()
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._process.wait(_EXIT_SECONDS)  # Lets the objective's files close.
            self._report = json.loads(text or "{}")
        if "error" in self._report:
            raise getattr(errors, self._report["error"])(
                f"party {self.name!r}: {self._report['message']}"
            ) from None
        if not self._report:
            raise ObjectiveError(
                f"the process of party {self.name!r} died with exit code "
                f"{self._process.returncode}. Its objective may have crashed or run out of memory."
            )
        return self._report

    def close(self) -> None:
        self._end_group()
        os.close(self._lifeline)
        with contextlib.suppress(BrokenPipeError), self._process:
            pass  # Leaving the block closes the pipes and reaps the process.

    def _end_group(self) -> None:
        if sys.platform != "win32":
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(self._process.pid, signal.SIGKILL)
        self._process.kill()
