from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from emsde._model import Model, named
from emsde._run.arguments import MAX_PATHS, read_increments, read_saves, read_steps
from emsde._run.job import Job, OnPulse, Outcome, failed_paths
from emsde._run.memory import room_for
from emsde._run.problem import Problem
from emsde._run.program import Integrands
from emsde._run.result import Result
from emsde._run.workers import Workers
from emsde._schemes.adaptive import Adaptive
from emsde._schemes.euler import Euler
from emsde._schemes.scheme import Scheme
from emsde._tracing.callbacks import BlackBox
from emsde._validation import as_count, warn

StateFunction = Callable[..., Any] | BlackBox
Stop = StateFunction | Sequence[StateFunction] | None
Seed = int | Any | None

EULER = Euler()


def simulate(
    model: Model,
    x0: ArrayLike,
    t_span: float | Sequence[float],
    *,
    steps: int | None = None,
    dt: float | None = None,
    paths: int = 1,
    scheme: Scheme = EULER,
    seed: Seed = None,
    params: Mapping[str, ArrayLike] | None = None,
    save_at: ArrayLike | Literal["steps"] | None = None,
    increments: ArrayLike | None = None,
    stop: Stop = None,
    integrals: Mapping[str, StateFunction] | None = None,
    after_step: StateFunction | None = None,
    first_path: int = 0,
    threads: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> Result:
    """Simulates paths of a model.

    Args:
        model: The equation.
        x0: The start: a number, `(dim,)` or `(paths, dim)`.
        t_span: `T` or `(t0, T)`.
        steps: The number of even steps. Give this or `dt`.
        dt: An upper bound on the step. The grid ends exactly at T.
        paths: The number of paths.
        scheme: How to step.
        seed: An int or a `SeedSequence`. None draws a fresh one, which the result reports.
        params: Overrides of the parameters, each a number or one value for each path.
        save_at: Increasing times, on or off the grid, or "steps". The default keeps only the end.
        increments: Your own Brownian increments, `(paths, steps, m)`.
        stop: A condition `f(t, x, ...)` or a list of them. A path freezes where one first holds.
        integrals: `{name: f}`, to integrate along each path up to its stop.
        after_step: A map `f(t, x, ...)` applied to the state after each step.
        first_path: The index of the first path, to split or extend a run.
        threads: The default is every core this process may use, or 1 for each task of an executor.
        executor: A `concurrent.futures.Executor` or a Dask `Client` to run on.
        progress: Whether to show a bar. None shows one on a terminal or in a notebook after two seconds.
    """
    paths = as_count("paths", paths, most=MAX_PATHS)
    problem, workers = Problem(model, x0, t_span, paths, seed, params, first_path), Workers(threads, executor, progress)
    steps = read_steps(steps, dt, problem.start, problem.end)
    if increments is not None and isinstance(scheme, Adaptive):
        raise ValueError("Adaptive halves steps on its own Brownian path, so it cannot take increments; pass a seed")
    given = None if increments is None else read_increments(increments, paths, steps, model.noise_dim)
    problem.read_events(stop, after_step)
    integrands = {name: problem.observe(f, f"integrals[{name!r}]") for name, f in named(integrals, "integrals").items()}
    flat = Integrands(tuple(node for nodes in integrands.values() for node in nodes.flat))
    method = problem.fit(scheme)

    saves = 0 if save_at is None else steps + 1 if isinstance(save_at, str) else np.size(save_at)
    with room_for(8 * (paths * ((saves + 1) * model.dim + 2 * flat.size + 4) + 3 * saves)):
        times, positions = (
            read_saves(save_at, problem.start, problem.end, steps) if save_at is not None else (None, np.empty(0))
        )
        job = problem.path_job(method, steps, flat, positions, given)
        out = job.allocate()
    _fill(out, job, workers)

    failed = failed_paths(out)
    if failed.any():
        warn(
            f"{failed.sum():,} of {paths:,} paths turned NaN or infinite, and are marked in .failed. "
            f"The first is {job.describe_failure(int(failed.argmax()))}"
        )
    final, *sums = np.split(out.carried, np.cumsum([model.dim, *[nodes.size for nodes in integrands.values()]]), axis=1)
    final = np.ascontiguousarray(final)
    return Result(
        final=final,
        t=np.array([problem.end]) if times is None else times,
        x=final[:, None] if times is None else out.saved,
        seed=problem.seed,
        first_path=problem.first_path,
        steps_taken=out.steps_taken,
        failed=failed,
        stopped=out.stop_index >= 0,
        stop_time=out.stop_time,
        stop_index=out.stop_index,
        integrals={
            name: part.reshape(paths, *integrands[name].shape).copy()
            for name, part in zip(integrands, sums, strict=False)
        },
    )


class _InPlace(NamedTuple):
    """A job that writes straight into its share of the output, as threads can."""

    job: Job
    out: Outcome

    @property
    def paths(self) -> int:
        return self.job.paths

    @property
    def cost(self) -> int:
        return self.job.cost

    @property
    def calls_python(self) -> bool:
        return self.job.calls_python

    def part(self, first: int, last: int) -> _InPlace:
        return _InPlace(self.job.part(first, last), self.out.part(first, last))

    def run(self, on_pulse: OnPulse) -> None:
        self.job.run(on_pulse, self.out)


def _fill(out: Outcome, job: Job, workers: Workers) -> None:
    if workers.executor is None:
        return workers.each(_InPlace(job, out), lambda _: None)
    filled = 0

    def copy(chunk: Outcome) -> None:
        nonlocal filled
        for whole, part in zip(out, chunk, strict=True):
            whole[filled : filled + len(part)] = part
        filled += len(chunk.carried)

    workers.each(job, copy)
