"""Runs several jobs on the same paths, and keeps only the moments of what is measured on them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from emsde._run.job import Job, OnPulse, Outcome, failed_paths
from emsde._run.workers import Workers
from emsde._tape.function import Array


class PathError(RuntimeError, FloatingPointError):
    """A path turned NaN or infinite in an estimator, where leaving it out would bias the result."""


class Moments(NamedTuple):
    paths: int
    mean: Array
    squares: Array  # sums of squared deviations, or the matrix of their products
    steps_taken: Array  # in all, for each job

    def __add__(self, other: Moments) -> Moments:  # type: ignore[override]
        """The update of Chan, Golub and LeVeque, which keeps its accuracy when the mean dwarfs the spread."""
        paths, shift = self.paths + other.paths, other.mean - self.mean
        between = np.outer(shift, shift) if self.squares.ndim == 2 else shift * shift
        squares = self.squares + other.squares + between * (self.paths * other.paths / paths)
        return Moments(paths, self.mean + shift * (other.paths / paths), squares, self.steps_taken + other.steps_taken)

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
    jobs: tuple[Job, ...]
    measure: Measure
    with_covariance: bool = False
    stand_ins: tuple[Job, ...] = ()  # plain jobs that can explain a failure, where `jobs` cannot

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

    def run(self, on_pulse: OnPulse) -> Moments:
        outcomes, done, cost = [], 0.0, self.cost
        for job in self.jobs:
            share = job.cost / cost
            outcomes.append(job.run(on_pulse and (lambda paths: on_pulse(done + share * paths))))  # noqa: B023
            done += share * self.paths
            self._require_finite(job, outcomes[-1], on_pulse)
        with np.errstate(all="ignore"):
            values = np.ascontiguousarray(self.measure(self.jobs, outcomes))
            mean = values.mean(axis=1)
            deviations = values - mean[:, None]
            # Not BLAS, whose sums depend on its threads.
            products = [(deviations * row).sum(axis=1) for row in deviations] if self.with_covariance else None
            squares = np.square(deviations).sum(axis=1) if products is None else np.array(products)
        if not np.isfinite(squares).all():
            path = int(np.argmax(np.nan_to_num(np.abs(values), nan=np.inf).max(axis=0)))
            raise PathError(
                f"the value for path {self.jobs[0].first_path + path} is NaN, infinite or too large to square, at "
                f"the state {outcomes[0].carried[path, : self.jobs[0].dim]}; check the payoff or exact solution there"
            )
        return Moments(self.paths, mean, squares, np.array([outcome.steps_taken.sum() for outcome in outcomes], float))

    def _require_finite(self, job: Job, outcome: Outcome, on_pulse: OnPulse) -> None:
        if np.isfinite(outcome.carried).all():
            return
        path = int(failed_paths(outcome).argmax())
        culprit = next(
            (other for other in self.stand_ins if failed_paths(other.part(path, path + 1).run(on_pulse))[0]), job
        )
        raise PathError(
            f"a path turned NaN or infinite with {culprit.steps} steps, and leaving it out would bias the estimate. "
            f"It is {culprit.describe_failure(path, on_pulse)}"
        )


def gather(sampling: Sampling, workers: Workers, chunk: int | None = None) -> Moments:
    total: list[Moments] = []

    def add(moments: Moments) -> None:
        total[:] = [total[0] + moments if total else moments]

    workers.each(sampling, add, chunk)
    return total[0]
