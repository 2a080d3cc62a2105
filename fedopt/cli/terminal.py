"""The terminal's side of a command: its outcome, its log lines, and Ctrl-C."""

import contextlib
import functools
import io
import logging
import math
import os
import shutil
import signal
import socket
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, TextIO

_GRACE_SECONDS = 3.0
_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)


class Outcome(NamedTuple):
    text: str
    data: Mapping[str, Any]
    code: int = 0


class StoppedError(KeyboardInterrupt):
    def __init__(self, signal_number: int) -> None:
        super().__init__()
        self.code = 128 + signal_number


def jsonable(value: Any) -> Any:
    """JSON has no NaN or infinity, so they become null."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [jsonable(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, str | int | None) else str(value)


def prepare_streams() -> None:
    """Before `reserve_stdout`, after which `sys.stdout` may be wrong about whether it can seek."""
    if sys.stderr is None:
        sys.stderr = open(os.devnull, "w")  # noqa: SIM115
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def reserve_stdout() -> TextIO:
    """Standard output, for the result alone. Children and C libraries get standard error instead.

    It is never given back, since they may print as late as the exit.
    """
    try:
        reserved = os.fdopen(
            os.dup(1), "w", encoding=sys.stdout.encoding, errors="backslashreplace"
        )
        os.dup2(2, 1)
    except (OSError, AttributeError):  # One of the two is closed.
        return sys.stdout
    return reserved


def show(text: str, stream: TextIO) -> None:
    """A reader that has seen enough, such as `head`, is no error."""
    try:
        print(text, file=stream, flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())  # The exit flushes again.


@contextlib.contextmanager
def stop_on_signals() -> Iterator[None]:
    """Raises StoppedError, and ends the process anyway if an objective sits on it for long."""
    done = threading.Event()
    listener, notifier = socket.socketpair()
    notifier.setblocking(False)

    def stop(number: int, _frame: object) -> None:
        raise StoppedError(number)

    def insist() -> None:
        with listener:
            while byte := listener.recv(1):
                if byte[0] in _STOP_SIGNALS and not done.wait(_GRACE_SECONDS):
                    os._exit(128 + byte[0])  # As safe as a kill, which a run survives.

    before = {number: signal.signal(number, stop) for number in _STOP_SIGNALS}
    wakeup = signal.set_wakeup_fd(notifier.fileno(), warn_on_full_buffer=False)

    def restore() -> None:
        signal.set_wakeup_fd(wakeup)
        for number, handler in before.items():
            signal.signal(number, handler)

    threading.Thread(target=insist, daemon=True).start()
    _after_fork().append(restore)
    try:
        yield
    finally:
        done.set()
        _after_fork().remove(restore)
        restore()
        notifier.close()


@functools.cache
def _after_fork() -> list[Callable[[], None]]:
    """What a forked child runs first, before any signal can reach it.

    A pool ends its workers with SIGTERM. With our handlers, they would pass that on to us.
    """
    steps: list[Callable[[], None]] = []
    forking = threading.local()

    def block() -> None:
        forking.mask = signal.pthread_sigmask(signal.SIG_BLOCK, _STOP_SIGNALS)

    def unblock() -> None:
        signal.pthread_sigmask(signal.SIG_SETMASK, forking.mask)

    def start_child() -> None:
        while steps:
            steps.pop()()
        unblock()

    if sys.platform != "win32":
        os.register_at_fork(before=block, after_in_parent=unblock, after_in_child=start_child)
    return steps


class _Lines(logging.Handler):
    """Progress is one live line in a terminal, and plain dated lines anywhere else."""

    def __init__(self, live: bool) -> None:
        super().__init__()
        self._live = live
        self._shown = 0

    def emit(self, record: logging.LogRecord) -> None:
        text = ("warning: " if record.levelno >= logging.WARNING else "") + record.getMessage()
        if not self._live:
            self._write(f"{time.strftime('%Y-%m-%d %H:%M:%S')} {text}\n")
        elif record.name == "fedopt.progress":
            self.show(text[: shutil.get_terminal_size().columns - 1])
        else:
            self.show("")
            self._write(f"{text}\n")

    def show(self, line: str) -> None:
        if line or self._shown:
            self._write(f"\r{line.ljust(self._shown)}\r")
            self._shown = len(line)

    def _write(self, text: str) -> None:
        with contextlib.suppress(OSError):  # A closed terminal must not end a week's run.
            print(text, end="", file=sys.stderr, flush=True)


@contextlib.contextmanager
def showing_logs(quiet: bool) -> Iterator[None]:
    live = sys.stderr.isatty() and os.environ.get("TERM") != "dumb"
    handler, log = _Lines(live), logging.getLogger("fedopt")
    level = log.level
    log.setLevel(logging.WARNING if quiet else logging.DEBUG if live else logging.INFO)
    log.addHandler(handler)
    log.propagate = False  # An objective's file may set up logging of its own.
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: log.warning("%s", message)
            yield
    finally:
        handler.show("")
        log.removeHandler(handler)
        log.setLevel(level)
        log.propagate = True
