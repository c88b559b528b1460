"""Runs a task's chunks on a `concurrent.futures` executor or a Dask client, with a few batches of them in flight."""

import math
import threading
import time
from collections import deque
from collections.abc import Generator
from functools import partial
from typing import Any, NamedTuple

from emsde._run.job import OnProgress
from emsde._run.resources import recent_available_cores
from emsde._run.tasks import WAIT_SECONDS, Monitor, Product, Task
from emsde._run.threads import run_on_threads

# A `concurrent.futures.Executor`, a Dask `Client` or None.
Executor = Any

# A batch of this cost repays the messages to a worker and back.
_WORTH_A_MESSAGE = 2**32
_MOST_CHUNKS_IN_A_BATCH = 64
_IN_FLIGHT_FOR_EACH_WORKER = 4
_RECOUNT_SECONDS = 0.25


def _work(task: Task[Product], chunk: int, threads: int, monitor: Monitor, first: int) -> list[Product]:
    return list(run_on_threads(task, chunk, threads, partial(monitor.note, first)))


class _Pool:
    """An executor of any kind, with the number of batches that it has room for."""

    def __init__(self, executor: Executor) -> None:
        self._executor = executor
        # What `Client.get_executor()` returns keeps its client here.
        client = getattr(executor, "_client", executor)
        self._client = client if hasattr(client, "nthreads") else None
        self._workers = getattr(executor, "_max_workers", None) or recent_available_cores()
        self._counted = -math.inf

    def room(self) -> int:
        """A cluster may grow or shrink during a run, so its threads are counted again from time to time."""
        if self._client is not None and time.monotonic() - self._counted > _RECOUNT_SECONDS:
            self._workers = max(sum(self._client.nthreads().values()), 1)
            self._counted = time.monotonic()
        return _IN_FLIGHT_FOR_EACH_WORKER * self._workers

    def submit(self, *call: object) -> Any:
        # Dask would otherwise hash each task's arrays, and share results between equal tasks.
        options = {} if self._client is None else {"pure": False}
        return self._executor.submit(*call, **options)


class _Batch(NamedTuple):
    first: int
    last: int
    future: Any
    # The caller waits on this event. In Dask, result(timeout) can cancel a transfer that is needed later.
    finished: threading.Event


def run_on_executor(
    task: Task[Product], chunk: int, threads: int, report: OnProgress, executor: Executor
) -> Generator[Product, None, None]:
    """The chunks' results, in order."""
    pool, monitor = _Pool(executor), Monitor()
    in_flight: deque[_Batch] = deque()

    def submit_from(first: int, room: int) -> _Batch:
        chunks = min(task.paths // (room * chunk), _WORTH_A_MESSAGE // (task.cost * chunk), _MOST_CHUNKS_IN_A_BATCH)
        last = min(first + max(chunks, 1) * chunk, task.paths)
        future, finished = pool.submit(_work, task.part(first, last), chunk, threads, monitor, first), threading.Event()
        future.add_done_callback(lambda _: finished.set())
        return _Batch(first, last, future, finished)

    submitted = done = 0
    try:
        while done < task.paths:
            room = pool.room()
            while submitted < task.paths and len(in_flight) < room:
                in_flight.append(submit_from(submitted, room))
                submitted = in_flight[-1].last
            if in_flight[0].finished.wait(WAIT_SECONDS):
                yield from in_flight[0].future.result()
                batch = in_flight.popleft()
                monitor.under_way.pop(batch.first, None)
                done = batch.last
            report(done + monitor.paths_under_way())
    finally:
        monitor.cancelled = True
        for batch in in_flight:
            batch.future.cancel()
