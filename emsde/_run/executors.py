"""Runs a task's chunks on a `concurrent.futures` executor or a Dask client, a few tasks at a time."""

import threading
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from typing import Any

from emsde._run.tasks import WAIT_SECONDS, Report, Task, Value, Watch, parts
from emsde._run.threads import available_cores, run_on_threads

_WORTH_A_MESSAGE = 2**32  # in the units of `cost`
_MOST_CHUNKS_A_MESSAGE = 64
_IN_FLIGHT_FOR_EACH_WORKER = 4


def _work(task: Task[Value], chunk: int, threads: int, watch: Watch, number: int) -> list[Value]:
    return list(run_on_threads(task, chunk, threads, partial(watch.note, number)))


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


def run_on_executor(task: Task[Value], chunk: int, threads: int, report: Report, executor: Any) -> Iterator[Value]:
    """The chunks' results, in order."""
    workers, submit = _workers_and_submit(executor)
    room = _IN_FLIGHT_FOR_EACH_WORKER * workers
    chunks_each = min(task.paths // (room * chunk), _WORTH_A_MESSAGE // (task.cost * chunk), _MOST_CHUNKS_A_MESSAGE)
    watch, waiting, paths_done = Watch(), enumerate(parts(task, chunk * max(chunks_each, 1))), 0
    in_flight: deque[tuple[int, int, Any]] = deque()
    try:
        while paths_done < task.paths:
            for number, part in islice(waiting, room - len(in_flight)):
                in_flight.append((number, part.paths, submit(_work, part, chunk, threads, watch, number)))
            number, paths, future = in_flight[0]
            finished = _finished(future)
            while not finished.wait(WAIT_SECONDS):
                report(paths_done + watch.paths_under_way())
            yield from future.result()
            in_flight.popleft()
            watch.under_way.pop(number, None)
            paths_done += paths
            report(paths_done)
    finally:
        watch.cancelled = True
        for *_, future in in_flight:
            future.cancel()
