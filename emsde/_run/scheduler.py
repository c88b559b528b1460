"""Spreads a task's paths over threads, or over an executor's workers, in chunks. Results come back in order."""

import os
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import closing, contextmanager, nullcontext
from functools import partial
from typing import Any, Generic, Protocol, Self, TypeVar

from emsde._run.job import OnPulse
from emsde._run.progress import Progress, read_progress
from emsde._validation import as_count, brief

Value = TypeVar("Value", covariant=True)

MAX_THREADS = 1024

_BLOCK = 64
_WORTH_A_THREAD = 2**23  # in the units of `cost`: about half a millisecond
_WORTH_A_MESSAGE = 2**32
_WAIT_SECONDS = 0.1


class Task(Protocol[Value]):
    @property
    def paths(self) -> int: ...

    @property
    def cost(self) -> int: ...

    @property
    def calls_python(self) -> bool: ...

    def part(self, first: int, last: int) -> Self: ...

    def run(self, on_pulse: OnPulse) -> Value: ...


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def chunk_size(task: Task[Any]) -> int:
    """It depends on the task alone, so sums over chunks do not depend on who runs them."""
    if task.calls_python:
        return 8192
    worthwhile = _WORTH_A_THREAD // task.cost
    # Lanes are refilled from within a chunk, so it should be large; but few paths must still spread over the cores.
    size = max(worthwhile, min(task.paths // 4, max(task.paths // 16, 1024), 2048))
    return min(_BLOCK << (max(size - 1, 0) // _BLOCK).bit_length(), 16384)


def _parts(task: Task[Value], size: int) -> Iterator[Task[Value]]:
    return (task.part(first, min(first + size, task.paths)) for first in range(0, task.paths, size))


class _Cancelled(Exception):
    pass


class _Watch:
    """How far the chunks under way have come, and whether they should go on. In another process it is a blank."""

    def __init__(self) -> None:
        self.under_way: dict[int, float] = {}
        self.cancelled = False

    def __reduce__(self) -> tuple[Any, ...]:
        return _Watch, ()

    def paths_under_way(self) -> float:
        return sum(self.under_way.copy().values())

    def note(self, number: int, paths_done: float) -> None:
        if self.cancelled:
            raise _Cancelled
        self.under_way[number] = paths_done


def _work(task: Task[Value], chunk: int, threads: int, watch: _Watch, number: int) -> list[Value]:
    return list(_Run(task, chunk, partial(watch.note, number)).locally(threads))


class _Crew(Generic[Value]):
    """Threads that each take the next chunk when they are free. The caller is one of them, so no core only waits."""

    def __init__(self, parts: Iterator[Task[Value]]) -> None:
        self._waiting, self._lock = enumerate(parts), threading.Lock()
        self.watch, self.paths_done = _Watch(), 0
        self.results: dict[int, Value | Exception] = {}

    def work_once(self, report: Callable[[], None] = lambda: None) -> bool:
        with self._lock:
            number, part = next(self._waiting, (0, None))
        if part is None or self.watch.cancelled:
            return False

        def on_pulse(paths_done: float) -> None:
            self.watch.note(number, paths_done)
            report()

        try:
            self.results[number] = part.run(on_pulse)
        except Exception as error:
            # Raised in its turn, so that which error shows does not depend on the threads.
            self.results[number], self._waiting = error, enumerate(())
        with self._lock:
            self.watch.under_way.pop(number, None)
            self.paths_done += part.paths
        return True

    def collect(self, number: int) -> Value:
        result = self.results.pop(number)
        if isinstance(result, Exception):
            raise result
        return result

    def _work(self) -> None:
        while self.work_once():
            pass

    @contextmanager
    def helped_by(self, helpers: int) -> Iterator[set[Future[None]]]:
        """A pool for each call: nothing outlives it, so a fork finds no dead threads."""
        with ThreadPoolExecutor(helpers, "emsde") if helpers else nullcontext() as pool:
            try:
                yield {pool.submit(self._work) for _ in range(helpers)} if pool else set()
            finally:
                self.watch.cancelled = True


class _Run(Generic[Value]):
    def __init__(self, task: Task[Value], chunk: int, report: Callable[[float], None]) -> None:
        self.task, self.chunk, self.report = task, chunk, report
        self.paths_done = 0

    def locally(self, threads: int) -> Iterator[Value]:
        # Python callbacks would only queue for the GIL, and Ctrl-C must reach them.
        helpers = 0 if self.task.calls_python else min(threads, -(-self.task.paths // self.chunk)) - 1
        crew, yielded = _Crew(_parts(self.task, self.chunk)), 0

        def report() -> None:
            self.report(crew.paths_done + crew.watch.paths_under_way())

        with crew.helped_by(helpers) as helping:
            while (worked := crew.work_once(report)) or helping or yielded in crew.results:
                if not worked and helping:
                    helping = wait(helping, _WAIT_SECONDS).not_done
                report()
                while yielded in crew.results:
                    yield crew.collect(yielded)
                    yielded += 1

    def through(self, submit: Callable[..., Any], workers: int, chunks_each: int, threads_each: int) -> Iterator[Value]:
        watch, waiting = _Watch(), enumerate(_parts(self.task, self.chunk * chunks_each))
        in_flight: deque[tuple[int, int, Any]] = deque()
        try:
            while True:
                for number, part in waiting:
                    in_flight.append((number, part.paths, submit(_work, part, self.chunk, threads_each, watch, number)))
                    if len(in_flight) >= 4 * workers:
                        break
                if not in_flight:
                    return
                yield from self._wait(in_flight[0][2], watch)
                number, paths, _ = in_flight.popleft()
                watch.under_way.pop(number, None)
                self.paths_done += paths
        finally:
            watch.cancelled = True
            for *_, future in in_flight:
                future.cancel()

    def _wait(self, future: Any, watch: _Watch) -> list[Value]:
        # Not result(timeout): in Dask, a timeout can cancel a transfer that the next call then joins.
        done = threading.Event()
        future.add_done_callback(lambda _: done.set())
        while True:
            self.report(self.paths_done + watch.paths_under_way())
            if done.wait(_WAIT_SECONDS):
                return future.result()


class Workers:
    def __init__(self, threads: Any, executor: Any, progress: Any) -> None:
        if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
            raise TypeError(
                f"executor must be a concurrent.futures.Executor or a Dask Client, but is {brief(executor)}"
            )
        default = available_cores() if executor is None else 1
        self.threads = default if threads is None else as_count("threads", threads, most=MAX_THREADS)
        self.executor, self.progress, self.started = executor, read_progress(progress), time.monotonic()

    def each(self, task: Task[Value], consume: Callable[[Value], None], chunk: int | None = None) -> None:
        """Hands the result of each chunk to `consume`, in order."""
        with closing(Progress(self.progress, task.paths, self.started)) as progress:
            run = _Run(task, chunk or chunk_size(task), progress.show)
            results: Any = run.locally(self.threads) if self.executor is None else self._remotely(run)
            with closing(results):
                for result in results:
                    consume(result)
            progress.show(task.paths)

    def _remotely(self, run: _Run[Value]) -> Iterator[Value]:
        executor: Any = self.executor
        if hasattr(executor, "nthreads"):
            # Dask would otherwise hash each task's arrays, and share results between equal tasks.
            workers, submit = sum(executor.nthreads().values()) or 1, lambda *call: executor.submit(*call, pure=False)
        else:
            workers, submit = getattr(executor, "_max_workers", available_cores()), executor.submit
        even_share = run.task.paths // (4 * workers * run.chunk)
        chunks_each = max(1, min(even_share, _WORTH_A_MESSAGE // (run.task.cost * run.chunk), 64))
        return run.through(submit, workers, chunks_each, self.threads)
