"""Runs a job in legs. Between two legs the caller may drop paths and copy others."""

import numpy as np

from emsde._run.job import Job, Leg, OnProgress, Outcome
from emsde._run.tasks import PathError
from emsde._types import Array, Integers


def run_leg(job: Job, leg: Leg, outcome: Outcome, on_progress: OnProgress) -> None:
    """Overwrites the outcome. If the leg has path numbers that no other has, each copy gets noise of its own."""
    job.run_into(outcome, on_progress, leg=leg)
    if not np.isfinite(outcome.carried).all():
        time, cause = time_at(job, leg.last), job.cause_of_failure(outcome, int(outcome.failed.argmax()))
        raise PathError(f"a path turned NaN or infinite by t = {time:.6g}, with {job.steps} steps: {cause}")


def time_at(job: Job, step: int) -> float:
    return job.start + (job.end - job.start) * step / job.steps


def systematic_sample(weights: Array, count: int, offset: float) -> Integers:
    """That many indices in increasing order, each about as often as its weight says. `offset` is uniform below 1."""
    shares = np.cumsum(weights)
    ends = np.minimum(shares * (count / shares[-1]) + offset, count).astype(np.int64)
    # Index k is the number of ends that are at most k.
    return np.cumsum(np.bincount(ends[:-1], minlength=count + 1)[:count])
