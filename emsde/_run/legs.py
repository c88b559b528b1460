"""Runs a job in legs. Between two legs the caller may drop paths and copy others."""

from dataclasses import replace

import numpy as np

from emsde._run.job import Job, OnProgress, Outcome
from emsde._run.tasks import PathError
from emsde._types import Array, Integers


def run_leg(
    job: Job, first: int, last: int, carried: Array | None, first_path: int, on_progress: OnProgress
) -> Outcome:
    """Takes the steps from `first` to `last`. Each path goes on from a row of `carried`, if that is given.

    The paths are numbered from `first_path`. With numbers that no other leg has, each copy gets noise of its own.
    """
    leg = replace(
        job, first_path=first_path, steps_before=first, steps_after=job.steps - last, resumes=carried is not None
    )
    outcome = leg.allocate()
    if carried is not None:
        outcome.carried[:] = carried
    leg.run_into(outcome, on_progress)
    if (failed := outcome.failed).any():
        time, cause = time_at(job, last), job.cause_of_failure(outcome, int(failed.argmax()))
        raise PathError(f"a path turned NaN or infinite by t = {time:.6g}, with {job.steps} steps: {cause}")
    return outcome


def time_at(job: Job, step: int) -> float:
    return job.start + (job.end - job.start) * step / job.steps


def systematic_sample(weights: Array, count: int, offset: float) -> Integers:
    """That many indices in increasing order, each about as often as its weight says. `offset` is uniform below 1."""
    shares = np.cumsum(weights)
    ends = np.minimum(shares * (count / shares[-1]) + offset, count).astype(np.int64)
    # Index k is the number of ends that are at most k.
    return np.cumsum(np.bincount(ends[:-1], minlength=count + 1)[:count])
