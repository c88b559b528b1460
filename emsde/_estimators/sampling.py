"""Runs several jobs on the same paths, and keeps only the moments of what is measured on them."""

from __future__ import annotations

import operator
import time
from collections.abc import Sequence
from functools import partial, reduce
from typing import NamedTuple, Protocol

import numpy as np

from emsde._estimators.moments import Moments
from emsde._problem.arguments import REPLICATED
from emsde._run.budget import Budget
from emsde._run.job import Job, OnProgress, Outcome
from emsde._run.scheduler import Scheduler
from emsde._run.tasks import PathError, chunk_size
from emsde._stages.stage import STATE
from emsde._stages.survival import WEIGHT
from emsde._types import Array

# Reducing a chunk takes Python about half a millisecond, which is little beside a chunk of this cost.
_WORTH_REDUCING = 2**26
# A chunk holds about this many numbers at most, so that they stay in cache. But it must still fill the lanes.
_MOST_NUMBERS, _FEWEST_PATHS = 2**19, 256
_COST_OF_A_NUMBER = 20


class Measure(Protocol):
    @property
    def calls_python(self) -> bool: ...

    def __call__(self, jobs: Sequence[Job], outcomes: Sequence[Outcome]) -> Array:
        """One row for each quantity, one column for each path."""


class Sampling(NamedTuple):
    """A task whose chunks each give the moments of a measure."""

    jobs: tuple[Job, ...]
    measure: Measure
    with_covariance: bool = False
    # Where a job steps several grids at once, a plain job for each grid, to show on which one a path failed.
    stand_ins: tuple[Job, ...] = ()
    # The numbers that the measure handles for each path, and the steps that this is worth for each job.
    width: int = 1
    extra_steps: int = 0

    @property
    def paths(self) -> int:
        return self.jobs[0].paths

    @property
    def cost(self) -> int:
        return sum(job.cost for job in self.jobs) + _COST_OF_A_NUMBER * (self.width - 1)

    @property
    def calls_python(self) -> bool:
        return self.measure.calls_python or any(job.calls_python for job in self.jobs)

    def part(self, first: int, last: int) -> Sampling:
        jobs, stand_ins = (tuple(job.part(first, last) for job in group) for group in (self.jobs, self.stand_ins))
        return self._replace(jobs=jobs, stand_ins=stand_ins)

    def run(self, on_progress: OnProgress) -> Moments:
        outcomes, done, cost = [], 0.0, sum(job.cost for job in self.jobs)
        for job in self.jobs:
            share = job.cost / cost
            outcomes.append(job.run(partial(_report_share, on_progress, done, share)))
            done += share * self.paths
            self._require_finite(job, outcomes[-1], on_progress)
        with np.errstate(all="ignore"):
            values = self.measure(self.jobs, outcomes)
            steps_taken = np.array([one.steps_taken.sum() + self.paths * self.extra_steps for one in outcomes], float)
            first = self.jobs[0].first_path if self.jobs[0].noise in REPLICATED else None
            moments = Moments.of(
                values, steps_taken, np.array(list(map(_stopped, outcomes))), self.with_covariance, first
            )
        if not np.isfinite(moments.squares).all():
            path = int(np.argmax(np.nan_to_num(np.abs(values), nan=np.inf).max(axis=0)))
            raise PathError(
                f"the value for path {self.jobs[0].first_path + path} is NaN, infinite or too large to square, at "
                f"the state {outcomes[0].slot(STATE)[path]}, in a run to t = {self.jobs[0].end:.6g}; check the payoff, "
                "`of` or exact solution there, and over a span with no end that the value settles"
            )
        return moments

    def _require_finite(self, job: Job, outcome: Outcome, on_progress: OnProgress) -> None:
        if np.isfinite(outcome.carried).all():
            return
        path = int(outcome.failed.argmax())
        failing = (other for other in self.stand_ins if other.part(path, path + 1).run(on_progress).failed[0])
        culprit = next(failing, job)
        raise PathError(
            f"a path turned NaN or infinite with {culprit.steps} steps, and leaving it out would bias the estimate. "
            f"It is {culprit.describe_failure(path, on_progress)}"
        )


def _stopped(outcome: Outcome) -> float:
    """How many paths stopped. One that goes on with a survival weight counts by the weight that it has lost."""
    lost = 1 - outcome.slot(WEIGHT.name)[:, 0] if WEIGHT.name in outcome.slots else 0
    return float(np.where(outcome.stop_index >= 0, 1, lost).sum())


def _report_share(on_progress: OnProgress, done: float, share: float, paths: float) -> None:
    on_progress(done + share * paths)


def gather(sampling: Sampling, scheduler: Scheduler, chunk: int | None = None, is_one_of_many: bool = False) -> Moments:
    """The moments over all paths. Chunks are merged in order, so the bits do not depend on who ran them."""
    most = max(2 ** (_MOST_NUMBERS // sampling.width).bit_length() // 2, _FEWEST_PATHS)
    with scheduler.results(sampling, min(chunk or chunk_size(sampling), most), is_one_of_many) as chunks:
        return reduce(operator.add, chunks)


def gather_within(budget: Budget, sampling: Sampling, scheduler: Scheduler, most_cost: float) -> Moments:
    """Gathers, and pays for the steps taken. If a path fails those are not known, so `most_cost` is paid."""
    started = time.monotonic()
    try:
        moments = gather(sampling, scheduler, chunk_size(sampling, _WORTH_REDUCING), is_one_of_many=True)
    except PathError:
        budget.spend(most_cost)
        raise
    budget.spend(moments.steps_taken.sum(), time.monotonic() - started)
    return moments
