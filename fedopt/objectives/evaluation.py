"""Calls an objective on a round's new points: here, on local workers or on any executor."""

import concurrent.futures as futures
import contextlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence, Sized
from typing import Any

from fedopt.errors import FedoptError, LinkError, ObjectiveError
from fedopt.objectives.executors import call_in_worker, dask_client, local_workers
from fedopt.support.arrays import Floats, as_real

_EXECUTOR_STOPPED = ("CancelledError", "ClosedClientError", "CommClosedError")
_WORKER_DIED = ("BrokenProcessPool", "TerminatedWorkerError", "KilledWorker")


def read_value(returned: Any) -> float:
    if (value := as_real(returned)) is not None:
        return value
    advice = "Where it has no value, return NaN."
    if isinstance(returned, Sized) and not isinstance(returned, str | bytes | dict):
        advice = "One loss per record is for Gaussian privacy; otherwise return their sum."
    raise ObjectiveError(
        f"the objective must return one real number, not this {type(returned).__name__}. {advice}"
    )


class Vectorised(ABC):
    """An objective that evaluates several points faster together than one by one."""

    @abstractmethod
    def at_points(self, points: Sequence[Floats]) -> Iterator[Any]:
        """What a call would return at each point, bit for bit, whatever the other points are."""

    def __call__(self, x: Floats) -> Any:
        return next(self.at_points([x]))


class Evaluator:
    """Yields (index, returned) as each point finishes. A failure becomes a FedoptError."""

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
            raise self._explain(error) from error

    def _explain(self, error: BaseException) -> FedoptError:
        kind = type(error).__name__  # By name, since Dask may not be installed.
        if self._executor is not None and kind in _EXECUTOR_STOPPED:
            return LinkError(
                "the Dask scheduler, or other executor, has stopped or cannot be reached. Start it "
                "again, then run the same command to resume."
            )
        if self._executor is not None and kind in _WORKER_DIED:
            return ObjectiveError(
                "a worker process died. The objective may have crashed or run out of memory."
            )
        return ObjectiveError(f"the objective raised {kind}: {error}")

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
        with dask_client(dask) as client:
            # Not "pure": Dask would otherwise hash the objective, table and all, for every point.
            yield Evaluator(objective, client.get_executor(pure=False))
    else:
        with local_workers(objective, workers) as pool:
            yield Evaluator(call_in_worker, pool)
