"""Runs several jobs on the same paths, and keeps only the moments of what is measured on them."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import NamedTuple, Protocol

import numpy as np

from emsde._run.job import Job, OnProgress, Outcome
from emsde._run.scheduler import Scheduler
from emsde._run.tasks import PathError
from emsde._stages.stage import STATE
from emsde._types import Array


@dataclass(frozen=True)
class Moments:
    paths: int
    mean: Array
    # The sums of the squared deviations from the mean, or the matrix of the sums of their products.
    squares: Array
    lowest: Array
    highest: Array
    # For each job, the steps that all its paths took.
    steps_taken: Array

    def __add__(self, other: Moments) -> Moments:
        """The update of Chan, Golub and LeVeque, which keeps its accuracy when the mean dwarfs the spread."""
        paths, shift = self.paths + other.paths, other.mean - self.mean
        between = np.outer(shift, shift) if self.squares.ndim == 2 else shift * shift
        squares = self.squares + other.squares + between * (self.paths * other.paths / paths)
        mean = self.mean + shift * (other.paths / paths)
        extremes = np.minimum(self.lowest, other.lowest), np.maximum(self.highest, other.highest)
        return Moments(paths, mean, squares, *extremes, self.steps_taken + other.steps_taken)

    def rows(self, chosen: slice, jobs: slice) -> Moments:
        """The moments of some of the quantities, and the steps of the jobs that those come from."""
        mean, squares, lowest, highest = (part[chosen] for part in (self.mean, self.squares, self.lowest, self.highest))
        return Moments(self.paths, mean, squares, lowest, highest, self.steps_taken[jobs])

    @property
    def variance(self) -> Array:
        return self.squares / (self.paths - 1)

    @property
    def stderr(self) -> Array:
        return np.sqrt(self.variance / self.paths)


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
    # If a job steps several grids at once, these plain jobs show on which one a path failed.
    stand_ins: tuple[Job, ...] = ()

    @property
    def paths(self) -> int:
        return self.jobs[0].paths

    @property
    def cost(self) -> int:
        return sum(job.cost for job in self.jobs)

    @property
    def calls_python(self) -> bool:
        return self.measure.calls_python or any(job.calls_python for job in self.jobs)

    def part(self, first: int, last: int) -> Sampling:
        jobs, stand_ins = (tuple(job.part(first, last) for job in group) for group in (self.jobs, self.stand_ins))
        return self._replace(jobs=jobs, stand_ins=stand_ins)

    def run(self, on_progress: OnProgress) -> Moments:
        outcomes, done, cost = [], 0.0, self.cost
        for job in self.jobs:
            share = job.cost / cost
            outcomes.append(job.run(partial(_report_share, on_progress, done, share)))
            done += share * self.paths
            self._require_finite(job, outcomes[-1], on_progress)
        with np.errstate(all="ignore"):
            values = np.ascontiguousarray(self.measure(self.jobs, outcomes))
            mean = values.mean(axis=1)
            deviations = values - mean[:, None]
            if self.with_covariance:
                # A matrix product would use BLAS, whose sums depend on its number of threads.
                squares = np.array([(deviations * row).sum(axis=1) for row in deviations])
            else:
                squares = np.square(deviations).sum(axis=1)
        if not np.isfinite(squares).all():
            path = int(np.argmax(np.nan_to_num(np.abs(values), nan=np.inf).max(axis=0)))
            raise PathError(
                f"the value for path {self.jobs[0].first_path + path} is NaN, infinite or too large to square, at "
                f"the state {outcomes[0].slot(STATE)[path]}; check the payoff or exact solution there"
            )
        steps_taken = np.array([outcome.steps_taken.sum() for outcome in outcomes], float)
        return Moments(self.paths, mean, squares, values.min(axis=1), values.max(axis=1), steps_taken)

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


def _report_share(on_progress: OnProgress, done: float, share: float, paths: float) -> None:
    on_progress(done + share * paths)


def gather(sampling: Sampling, scheduler: Scheduler, chunk: int | None = None) -> Moments:
    """The moments over all paths. Chunks are merged in order, so the bits do not depend on who ran them."""
    with scheduler.results(sampling, chunk) as chunks:
        return reduce(operator.add, chunks)
