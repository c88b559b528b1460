"""Decides who runs a call's paths, and shows their progress."""

import time
from collections.abc import Iterator
from contextlib import closing, contextmanager

from emsde._messages import brief
from emsde._run.executors import Executor, run_on_executor
from emsde._run.progress import Progress
from emsde._run.resources import recent_available_cores
from emsde._run.tasks import Product, Task, chunk_size
from emsde._run.threads import run_on_threads
from emsde._validation import as_count

MAX_THREADS = 1024


class Scheduler:
    def __init__(self, threads: object, executor: Executor, progress: object) -> None:
        if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
            raise TypeError(
                f"executor must be a concurrent.futures.Executor or a Dask Client, but is {brief(executor)}"
            )
        if threads is None:
            self.threads = recent_available_cores() if executor is None else 1
        else:
            self.threads = as_count("threads", threads, most=MAX_THREADS)
        if progress not in (None, True, False):
            raise TypeError(f"progress must be True, False or None, but is {brief(progress)}")
        self.progress = None if progress is None else bool(progress)
        self.executor, self.started = executor, time.monotonic()

    @contextmanager
    def results(
        self, task: Task[Product], chunk: int | None = None, is_one_of_many: bool = False
    ) -> Iterator[Iterator[Product]]:
        """The results of the task's chunks, in order. Leaving the `with` cancels whatever is still running."""
        with closing(Progress(self.progress, task.paths, self.started, is_one_of_many)) as progress:
            plan = task, chunk or chunk_size(task), self.threads, progress.show
            results = run_on_threads(*plan) if self.executor is None else run_on_executor(*plan, self.executor)
            with closing(results):
                yield results
            progress.show(task.paths)
