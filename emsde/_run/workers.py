"""Who runs a call's paths, and how its progress shows."""

import time
from collections.abc import Callable
from contextlib import closing
from typing import Any

from emsde._run.executors import run_on_executor
from emsde._run.progress import Progress, read_progress
from emsde._run.tasks import Task, Value, chunk_size
from emsde._run.threads import available_cores, run_on_threads
from emsde._validation import as_count, brief

MAX_THREADS = 1024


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
            plan = task, chunk or chunk_size(task), self.threads, progress.show
            results: Any = run_on_threads(*plan) if self.executor is None else run_on_executor(*plan, self.executor)
            with closing(results):
                for result in results:
                    consume(result)
            progress.show(task.paths)
