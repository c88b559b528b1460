"""Runs a task's chunks on this machine's threads."""

import os
import threading
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, nullcontext
from typing import Generic

from emsde._run.job import OnProgress
from emsde._run.tasks import WAIT_SECONDS, Monitor, Task, Value, parts


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class _ChunkQueue(Generic[Value]):
    """Threads that each take the next chunk when they are free. The caller is one of them, so no core only waits."""

    def __init__(self, chunks: Iterator[Task[Value]]) -> None:
        self._waiting, self._lock = enumerate(chunks), threading.Lock()
        self.monitor, self.paths_done = Monitor(), 0
        self.results: dict[int, Value | Exception] = {}

    def work_once(self, report: Callable[[], None] = lambda: None) -> bool:
        with self._lock:
            number, part = next(self._waiting, (0, None))
        if part is None or self.monitor.cancelled:
            return False

        def on_progress(paths_done: float) -> None:
            self.monitor.note(number, paths_done)
            report()

        try:
            self.results[number] = part.run(on_progress)
        except Exception as error:
            # Raised in its turn, so that which error shows does not depend on the threads.
            self.results[number], self._waiting = error, enumerate(())
        with self._lock:
            self.monitor.under_way.pop(number, None)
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
                self.monitor.cancelled = True


def run_on_threads(task: Task[Value], chunk: int, threads: int, report: OnProgress) -> Generator[Value, None, None]:
    """The chunks' results, in order."""
    # Python callbacks would only queue for the GIL, and Ctrl-C must reach them.
    helpers = 0 if task.calls_python else min(threads, -(-task.paths // chunk)) - 1
    queue, yielded = _ChunkQueue(parts(task, chunk)), 0

    def report_all() -> None:
        report(queue.paths_done + queue.monitor.paths_under_way())

    with queue.helped_by(helpers) as helping:
        while (worked := queue.work_once(report_all)) or helping or yielded in queue.results:
            if not worked and helping:
                helping = wait(helping, WAIT_SECONDS).not_done
            report_all()
            while yielded in queue.results:
                yield queue.collect(yielded)
                yielded += 1
