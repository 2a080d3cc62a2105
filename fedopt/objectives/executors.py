"""Where points are evaluated side by side: local worker processes, or a Dask cluster."""

from __future__ import annotations

import contextlib
import os
import pickle
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any

from fedopt.errors import SetupError
from fedopt.objectives.logs import objective_log_level, show_objective_logs
from fedopt.support.arrays import Floats

if TYPE_CHECKING:
    from multiprocessing.connection import Connection

_BLAS_SETTINGS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
_worker_objective: list[Callable[..., Any]] = []


def thread_settings(processes: int) -> dict[str, str]:
    """Variables that keep the threads of several processes from fighting. The user's own win."""
    threads = os.environ.get("OMP_NUM_THREADS") or str(max((os.cpu_count() or 1) // processes, 1))
    return {name: os.environ.get(name, threads) for name in _BLAS_SETTINGS}


def dask_client(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise SetupError('a Dask scheduler needs the dask extra: pip install ".[dask]"') from None
    try:
        return Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise SetupError(f"cannot reach the Dask scheduler at {address}: {error}") from None


@contextlib.contextmanager
def local_workers(objective: Callable[..., Any], workers: int) -> Iterator[Executor]:
    """A pool on which `call_in_worker` is the objective."""
    import multiprocessing

    from loky import ProcessPoolExecutor

    from fedopt.objectives.pickling import for_child

    lifeline, held = multiprocessing.Pipe(duplex=False)
    # Not multiprocessing's pool: a fork would inherit the sockets, and a spawn reruns the script.
    pool = ProcessPoolExecutor(
        workers,
        initializer=_start_worker,
        initargs=(for_child(objective, objective), objective_log_level(), lifeline),
        env=thread_settings(workers),
    )
    with lifeline, held:
        try:
            yield pool
        finally:
            # An evaluation may take hours. loky's own kill would take a command's watchdog too.
            for process in list((pool._processes or {}).values()):
                process.terminate()
            held.close()
            pool.shutdown()


def call_in_worker(x: Floats) -> Any:
    return _worker_objective[0](x)


def _start_worker(pickled: bytes, log_level: int, lifeline: Connection) -> None:
    import multiprocessing

    def follow_parent() -> None:
        with contextlib.suppress(EOFError, OSError):
            lifeline.recv_bytes()
        os._exit(1)

    signal.signal(signal.SIGINT, lambda *_: None)  # Ctrl-C is the party's to handle.
    threading.Thread(target=follow_parent, daemon=True).start()
    show_objective_logs(log_level, "worker: ")
    multiprocessing.set_start_method(None, force=True)  # As it would be in the party's process.
    _worker_objective.append(pickle.loads(pickled))
