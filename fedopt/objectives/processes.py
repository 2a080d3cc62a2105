"""Runs a program so that neither it nor its children outlive the call, or the caller."""

import os
import signal
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

_GRACE_SECONDS = 1.0
# Leads the program's process group and ends it when our end of its pipe closes, which the system
# does even if we are killed. No setting or value ever reaches this shell.
_WATCHDOG = ("/bin/sh", "-c", "trap '' TERM; read line; kill -s KILL 0")

if sys.platform == "win32":

    @contextmanager
    def process_tree(arguments: Sequence[str], **options: Any) -> Iterator[subprocess.Popen[bytes]]:
        flags = subprocess.CREATE_NEW_PROCESS_GROUP
        with subprocess.Popen(arguments, creationflags=flags, **options) as process:
            try:
                yield process
            finally:
                if process.poll() is None:
                    tree = ["taskkill", "/F", "/T", "/PID", str(process.pid)]
                    subprocess.run(tree, capture_output=True, check=False)
                    process.kill()

else:

    @contextmanager
    def process_tree(arguments: Sequence[str], **options: Any) -> Iterator[subprocess.Popen[bytes]]:
        quiet = subprocess.DEVNULL
        with subprocess.Popen(
            _WATCHDOG, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet, process_group=0
        ) as watchdog:
            process = subprocess.Popen(arguments, process_group=watchdog.pid, **options)
            try:
                yield process
            finally:
                _end_group(watchdog.pid, process)

    def _end_group(group: int, process: subprocess.Popen[bytes]) -> None:
        """Asks first, so that a launcher such as mpirun can stop what it started elsewhere."""
        try:
            if process.poll() is None:
                with suppress(OSError, subprocess.TimeoutExpired):
                    os.killpg(group, signal.SIGTERM)
                    process.wait(_GRACE_SECONDS)
        finally:
            with suppress(OSError):
                os.killpg(group, signal.SIGKILL)
            process.kill()  # It may have left the group.
            process.wait()
