"""Pilot runs that show where paths go. They follow a few paths of a job, on the same noise for every call."""

from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from emsde._problem.arguments import DEFAULT_NOISE
from emsde._problem.jobs import path_job
from emsde._problem.problem import Problem
from emsde._run.job import Job
from emsde._types import Array, Flags, Params

# Euler's paths for fitting a scheme or checking a model: how many, their steps, and the times at which they are kept.
_PATHS, _STEPS, _TIMES = 64, 2048, 65


class PilotPaths(NamedTuple):
    # The time and the state, as (paths, times, 1 + dim), and whether each path had yet to stop at each time.
    samples: Array
    is_running: Flags
    # A row for each path, with the parameters that differ between paths.
    varying: Array


def chosen_rows(x0: Array, varying: Array | None, paths: int) -> tuple[Array, Array]:
    """The starts and parameters of a few paths. They include those where each parameter is least and greatest."""
    chosen = np.linspace(0, len(x0) - 1, paths).astype(int)
    if varying is None:
        return x0[chosen], np.empty((paths, 0))
    chosen = np.r_[varying.argmin(axis=0), varying.argmax(axis=0), np.arange(paths) % len(varying)][:paths]
    return x0[chosen % len(x0)], varying[chosen]


def pilot_of(job: Job, paths: int) -> Job:
    x0, varying = chosen_rows(job.x0, job.varying, paths)
    return replace(
        job,
        seed=0,
        noise=DEFAULT_NOISE,
        increments=None,
        first_path=0,
        paths=paths,
        all_paths=0,
        x0=x0,
        varying=varying,
    )


def follow(job: Job, paths: int, steps: int, positions: Array) -> PilotPaths:
    """Takes the job's first `steps` steps, and keeps the states after the numbers of steps in `positions`."""
    h, pilot = (job.end - job.start) / job.steps, pilot_of(job, paths)
    times, end = job.start + positions * h, job.end if steps == job.steps else job.start + steps * h
    states, is_running = pilot.x0[:, None], np.ones((paths, 1), bool)
    if positions.any():
        outcome = replace(pilot, end=end, steps=steps, positions=positions, observed_at=None).run()
        states, is_running = outcome.saved, (times < outcome.stop_time[:, None]) | (outcome.stop_index[:, None] < 0)
    return PilotPaths(
        np.dstack([np.broadcast_to(times, states.shape[:2]), states]), is_running, cast(Array, pilot.varying)
    )


def free_paths(problem: Problem, params: Params) -> Array:
    """Samples along Euler's paths of the model alone, with no stop, event or wall."""
    free = Problem(problem.dynamics, problem.x0, problem.start, problem.end, _PATHS, shared=params)
    return follow(path_job(free, _STEPS), _PATHS, _STEPS, np.linspace(0, _STEPS, _TIMES)).samples


def key_of_free_paths(problem: Problem) -> tuple[float, float, bytes]:
    starts = problem.x0 if len(problem.x0) == 1 else chosen_rows(problem.x0, None, _PATHS)[0]
    return problem.start, problem.end, starts.tobytes()
