"""Calls an objective on a round's new points: here, on local workers or on any executor."""

import concurrent.futures as futures
import contextlib
import os
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from fedopt.errors import ObjectiveError, SetupError
from fedopt.objectives.logs import objective_log_level, show_objective_logs
from fedopt.support.arrays import Floats, as_real

_BLAS_SETTINGS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


def read_value(returned: Any) -> float:
    if (value := as_real(returned)) is not None:
        return value
    raise ObjectiveError(
        f"the objective must return one real number, not this {type(returned).__name__}. "
        "One loss per record is for Gaussian privacy; otherwise return their sum."
    )


class Vectorised(ABC):
    """An objective that evaluates several points faster together than one by one."""

    @abstractmethod
    def at_points(self, points: Sequence[Floats]) -> Iterator[Any]:
        """What a call would return at each point, bit for bit, whatever the other points are."""

    def __call__(self, x: Floats) -> Any:
        return next(self.at_points([x]))


class Evaluator:
    """Yields (index, returned) as each point finishes. Any failure becomes an ObjectiveError."""

    def __init__(
        self, objective: Callable[..., Any], executor: futures.Executor | None = None
    ) -> None:
        self._objective, self._executor = objective, executor

    def __call__(self, points: Sequence[Floats]) -> Iterator[tuple[int, Any]]:
        try:
            if self._executor is not None:
                yield from self._in_parallel(self._executor, points)
            elif isinstance(self._objective, Vectorised):
                yield from enumerate(self._objective.at_points(points))
            else:
                yield from enumerate(map(self._objective, points))
        except (Exception, SystemExit) as error:
            raise ObjectiveError(f"the objective raised {type(error).__name__}: {error}") from error

    def _in_parallel(
        self, executor: futures.Executor, points: Sequence[Floats]
    ) -> Iterator[tuple[int, Any]]:
        places = {executor.submit(self._objective, x): place for place, x in enumerate(points)}
        try:
            failed = None
            for future in futures.as_completed(places):
                if future.cancelled() or future.exception() is not None:
                    failed = failed or future  # The other points may have cost hours: keep them.
                else:
                    yield places[future], future.result()
            if failed:
                failed.result()
        finally:
            for future in places:
                future.cancel()


@contextlib.contextmanager
def open_evaluator(
    objective: Callable[..., Any],
    *,
    executor: futures.Executor | None = None,
    workers: int = 1,
    dask: str | None = None,
) -> Iterator[Evaluator]:
    if executor is not None or (workers == 1 and dask is None):
        yield Evaluator(objective, executor)
    elif dask is not None:
        with _dask_client(dask) as client:
            # Not "pure": Dask would otherwise hash the objective, table and all, for every point.
            yield Evaluator(objective, client.get_executor(pure=False))
    else:
        with _local_workers(objective, workers) as pool:
            yield Evaluator(_call_in_worker, pool)


def thread_settings(processes: int) -> dict[str, str]:
    """Environment variables that keep the BLAS threads of several processes from fighting."""
    threads = str(max((os.cpu_count() or 1) // processes, 1))
    return {name: os.environ.get(name, threads) for name in _BLAS_SETTINGS}


def _dask_client(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise SetupError('a Dask scheduler needs the dask extra: pip install ".[dask]"') from None
    try:
        return Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise SetupError(f"cannot reach the Dask scheduler at {address}: {error}") from None


@contextlib.contextmanager
def _local_workers(objective: Callable[..., Any], workers: int) -> Iterator[futures.Executor]:
    import multiprocessing

    from fedopt.objectives.pickling import for_child

    # Fresh interpreters: a fork would inherit the sockets.
    pool = futures.ProcessPoolExecutor(
        workers,
        mp_context=multiprocessing.get_context("spawn"),
        initializer=_start_worker,
        initargs=(for_child(objective, objective), workers, objective_log_level()),
    )
    try:
        yield pool
    finally:
        # An evaluation may take hours, and before Python 3.14 no public call ends one.
        for process in list((pool._processes or {}).values()):
            process.kill()
        pool.shutdown(cancel_futures=True)


_worker_objective: list[Callable[..., Any]] = []


def _start_worker(pickled: bytes, workers: int, log_level: int) -> None:
    import multiprocessing
    import pickle
    import signal

    from threadpoolctl import threadpool_limits

    def follow_parent() -> None:
        parent = multiprocessing.parent_process()
        assert parent is not None
        parent.join()
        os._exit(1)

    signal.signal(signal.SIGINT, lambda *_: None)  # Ctrl-C is the party's to handle.
    threading.Thread(target=follow_parent, daemon=True).start()
    show_objective_logs(log_level, "worker: ")
    os.environ.update(thread_settings(workers))
    threadpool_limits(max((os.cpu_count() or 1) // workers, 1))
    _worker_objective.append(pickle.loads(pickled))


def _call_in_worker(x: Floats) -> Any:
    return _worker_objective[0](x)
