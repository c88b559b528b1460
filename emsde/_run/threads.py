"""Runs a task's chunks on this machine's threads. The calling thread is one of them, so no core only waits."""

import math
import threading
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager, suppress
from typing import Generic

from emsde._run.job import OnProgress
from emsde._run.tasks import WAIT_SECONDS, Monitor, PathError, Product, Task


class _ChunkQueue(Generic[Product]):
    """Hands the next chunk to each thread that is free, and keeps the results until their turn comes."""

    def __init__(self, task: Task[Product], size: int) -> None:
        chunks = (task.part(first, min(first + size, task.paths)) for first in range(0, task.paths, size))
        self._waiting, self._lock = enumerate(chunks), threading.Lock()
        self.monitor, self.paths_done = Monitor(), 0
        self.results: dict[int, Product | PathError] = {}
        # A helper's error, other than a PathError. The calling thread raises it as soon as it sees it.
        self.failure: BaseException | None = None

    def work_once(self, report: Callable[[], None] = lambda: None) -> bool:
        """Runs one chunk, if any is left."""
        with self._lock:
            number, part = next(self._waiting, (0, None))
        if part is None or self.monitor.cancelled:
            return False

        def on_progress(paths_done: float) -> None:
            self.monitor.note(number, paths_done)
            report()

        try:
            self.results[number] = part.run(on_progress)
        except PathError as error:
            # The error waits for its chunk's turn, so that which path it names does not depend on the threads.
            self.results[number], self._waiting = error, enumerate(())
        with self._lock:
            self.monitor.under_way.pop(number, None)
            self.paths_done += part.paths
        return True

    def _work(self) -> None:
        try:
            while self.work_once():
                pass
        except BaseException as error:
            self.failure = error

    @contextmanager
    def helped_by(self, count: int) -> Iterator[list[threading.Thread]]:
        """Starts threads that work on the queue. Each call has its own, so that a fork finds no dead ones.

        They are plain daemon threads. A ThreadPoolExecutor refuses work once the main script has ended, and makes
        Python wait for it at exit even if its caller is a daemon.
        """
        helpers = []
        try:
            # If no more threads can be started, those that there are do the work.
            with suppress(RuntimeError):
                for _ in range(count):
                    helper = threading.Thread(target=self._work, name="emsde", daemon=True)
                    helper.start()
                    helpers.append(helper)
            yield list(helpers)
        finally:
            self.monitor.cancelled = True
            for helper in helpers:
                helper.join()


def run_on_threads(task: Task[Product], chunk: int, threads: int, report: OnProgress) -> Generator[Product, None, None]:
    """The chunks' results, in order."""
    if task.paths <= chunk:
        yield task.run(report)
        return
    # Python callbacks would only queue for the GIL, and signals must reach them.
    helpers = 0 if task.calls_python else min(threads, math.ceil(task.paths / chunk)) - 1
    queue, yielded = _ChunkQueue(task, chunk), 0

    def report_all() -> None:
        if queue.failure is not None:
            raise queue.failure
        report(queue.paths_done + queue.monitor.paths_under_way())

    with queue.helped_by(helpers) as helping:
        while (worked := queue.work_once(report_all)) or helping or yielded in queue.results:
            if not worked and helping:
                helping[-1].join(WAIT_SECONDS)
                helping = [helper for helper in helping if helper.is_alive()]
            report_all()
            while yielded in queue.results:
                result = queue.results.pop(yielded)
                if isinstance(result, PathError):
                    raise result
                yield result
                yielded += 1
