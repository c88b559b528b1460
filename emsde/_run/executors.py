"""Runs a task's chunks on a `concurrent.futures` executor or a Dask client, a few tasks at a time."""

import threading
from collections import deque
from collections.abc import Callable, Generator
from functools import partial
from itertools import islice
from typing import Any

from emsde._run.job import OnProgress
from emsde._run.tasks import WAIT_SECONDS, Monitor, Task, Value, parts
from emsde._run.threads import available_cores, run_on_threads

_WORTH_A_MESSAGE = 2**32  # in the units of `cost`
_MOST_CHUNKS_A_MESSAGE = 64
_IN_FLIGHT_FOR_EACH_WORKER = 4


def _work(task: Task[Value], chunk: int, threads: int, monitor: Monitor, number: int) -> list[Value]:
    return list(run_on_threads(task, chunk, threads, partial(monitor.note, number)))


def _workers_and_submit(executor: Any) -> tuple[int, Callable[..., Any]]:
    if hasattr(executor, "nthreads"):
        # Dask would otherwise hash each task's arrays, and share results between equal tasks.
        return sum(executor.nthreads().values()) or 1, partial(executor.submit, pure=False)
    return getattr(executor, "_max_workers", available_cores()), executor.submit


def _finished(future: Any) -> threading.Event:
    """Not result(timeout): in Dask, a timeout can cancel a transfer that the next call then joins."""
    event = threading.Event()
    future.add_done_callback(lambda _: event.set())
    return event


def run_on_executor(
    task: Task[Value], chunk: int, threads: int, report: OnProgress, executor: Any
) -> Generator[Value, None, None]:
    """The chunks' results, in order."""
    workers, submit = _workers_and_submit(executor)
    room = _IN_FLIGHT_FOR_EACH_WORKER * workers
    chunks_each = min(task.paths // (room * chunk), _WORTH_A_MESSAGE // (task.cost * chunk), _MOST_CHUNKS_A_MESSAGE)
    monitor, waiting, paths_done = Monitor(), enumerate(parts(task, chunk * max(chunks_each, 1))), 0
    in_flight: deque[tuple[int, int, Any]] = deque()
    try:
        while paths_done < task.paths:
            for number, part in islice(waiting, room - len(in_flight)):
                in_flight.append((number, part.paths, submit(_work, part, chunk, threads, monitor, number)))
            number, paths, future = in_flight[0]
            finished = _finished(future)
            while not finished.wait(WAIT_SECONDS):
                report(paths_done + monitor.paths_under_way())
            yield from future.result()
            in_flight.popleft()
            monitor.under_way.pop(number, None)
            paths_done += paths
            report(paths_done)
    finally:
        monitor.cancelled = True
        for *_, future in in_flight:
            future.cancel()
