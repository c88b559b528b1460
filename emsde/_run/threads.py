"""Runs a task's chunks on this machine's threads."""

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, nullcontext
from typing import Generic

from emsde._run.tasks import WAIT_SECONDS, Report, Task, Value, Watch, parts


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class _Crew(Generic[Value]):
    """Threads that each take the next chunk when they are free. The caller is one of them, so no core only waits."""

    def __init__(self, chunks: Iterator[Task[Value]]) -> None:
        self._waiting, self._lock = enumerate(chunks), threading.Lock()
        self.watch, self.paths_done = Watch(), 0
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


def run_on_threads(task: Task[Value], chunk: int, threads: int, report: Report) -> Iterator[Value]:
    """The chunks' results, in order."""
    # Python callbacks would only queue for the GIL, and Ctrl-C must reach them.
    helpers = 0 if task.calls_python else min(threads, -(-task.paths // chunk)) - 1
    crew, yielded = _Crew(parts(task, chunk)), 0

    def report_all() -> None:
        report(crew.paths_done + crew.watch.paths_under_way())

    with crew.helped_by(helpers) as helping:
        while (worked := crew.work_once(report_all)) or helping or yielded in crew.results:
            if not worked and helping:
                helping = wait(helping, WAIT_SECONDS).not_done
            report_all()
            while yielded in crew.results:
                yield crew.collect(yielded)
                yielded += 1
