"""Runs a job's chunks, and puts what they give in its place in the output."""

from __future__ import annotations

from typing import NamedTuple

from emsde import _core
from emsde._run.job import Job, OnProgress, Outcome
from emsde._run.scheduler import Scheduler
from emsde._types import Array


class _Chunk(NamedTuple):
    """A job that keeps its events' records. If it has a share of the output, as on threads, it writes there."""

    job: Job
    out: Outcome | None
    most_records: int

    @property
    def paths(self) -> int:
        return self.job.paths

    @property
    def cost(self) -> int:
        return self.job.cost

    @property
    def calls_python(self) -> bool:
        return self.job.calls_python

    def part(self, first: int, last: int) -> _Chunk:
        return _Chunk(self.job.part(first, last), self.out and self.out.part(first, last), self.most_records)

    def run(self, on_progress: OnProgress) -> tuple[Outcome, Array]:
        out = self.out or self.job.allocate()
        return out, self.job.run_into(out, on_progress, most_records=self.most_records)


def fill(out: Outcome, job: Job, scheduler: Scheduler, most_records: int) -> list[Array]:
    """Returns each chunk's records of events. A row is the path's place in `out`, the event's number and the time."""
    is_local, first, room, log = scheduler.executor is None, 0, most_records, []
    with scheduler.results(_Chunk(job, out if is_local else None, most_records)) as chunks:
        for outcome, records in chunks:
            last = first + len(outcome.carried)
            if not is_local:
                for whole, part in zip(out.arrays, outcome.arrays, strict=True):
                    whole[first:last] = part
            room -= len(records)
            if room < 0:
                raise _core.too_many_events()
            records[:, 0] += first
            log.append(records)
            first = last
    return log
