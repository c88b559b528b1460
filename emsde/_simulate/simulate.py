"""`simulate`: runs paths, and keeps their ends, saves, stops and integrals."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from emsde._messages import warn
from emsde._model.model import Model
from emsde._problem.arguments import (
    DEFAULT_NOISE,
    MAX_PATHS,
    SeedLike,
    read_increments,
    read_saves,
    read_span,
    read_steps,
)
from emsde._problem.events import NamedEvents, Walls
from emsde._problem.jobs import NO_SAVES, integral_stages, path_job, path_stages
from emsde._problem.mishaps import mishaps_in
from emsde._problem.options import Conditions, Options, StateFunction
from emsde._problem.problem import Problem
from emsde._problem.reading import next_leg, paths_implied, read_problem
from emsde._problem.stability import instability
from emsde._run.executors import Executor
from emsde._run.job import Outcome
from emsde._run.memory import room_for
from emsde._schemes.adaptive import Adaptive
from emsde._schemes.euler import EULER
from emsde._schemes.scheme import Scheme
from emsde._simulate.continuation import depends_on_time, paths_of, restore_ended, running_part
from emsde._simulate.event_times import EventTimes, room_for_records
from emsde._simulate.filling import fill
from emsde._simulate.result import Result
from emsde._stages.stage import STATE
from emsde._stages.triggers import Trigger
from emsde._stages.walls import PUSHED
from emsde._stages.when import WhenTrigger
from emsde._types import Array
from emsde._validation import as_count, as_named


def simulate(
    model: Model,
    x0: ArrayLike | Result,
    t_span: float | Sequence[float],
    *,
    steps: int | None = None,
    dt: float | None = None,
    paths: int = 1,
    scheme: Scheme = EULER,
    seed: SeedLike = None,
    noise: str = DEFAULT_NOISE,
    params: object = None,
    save_at: ArrayLike | Literal["steps"] | None = None,
    increments: ArrayLike | None = None,
    stop: Conditions = None,
    integrals: Mapping[str, StateFunction] | None = None,
    after_step: StateFunction | None = None,
    events: NamedEvents = None,
    reflect: Walls = None,
    first_path: int = 0,
    threads: int | None = None,
    executor: Executor = None,
    progress: bool | None = None,
) -> Result:
    """Simulates paths of a model.

    Args:
        model: The equation.
        x0: The start: a number, `(dim,)`, `(paths, dim)`, or an earlier `Result` to go on from with fresh noise.
        t_span: `T` or `(t0, T)`.
        steps: The number of even steps. Give this or `dt`.
        dt: An upper bound on the step. The grid ends exactly at T.
        paths: The number of paths. If it is left at 1, a start or a parameter with a row for each path sets it.
        scheme: How to step.
        seed: An int, a `SeedSequence` or a `Generator`. None draws a fresh one, which the result reports.
        noise: The source of random numbers: "philox", "fast", "aes" or "sobol". Each gives a seed its own path.
        params: Overrides of the parameters, each with the shape of its default, or one such value for each path.
        save_at: Increasing times, on or off the grid, or "steps". The default keeps only the end.
        increments: Your own Brownian increments, `(paths, steps, m)`.
        stop: A condition `f(t, x, ...)` or a list of them. A path freezes where one first holds.
        integrals: `{name: f}`, to integrate along each path up to its stop.
        after_step: A map `f(t, x, ...)` applied to the state after each step.
        events: `{name: Event(...)}`, for spikes, doses, jumps and changes of regime.
        reflect: A condition that marks a forbidden side, a `Reflection`, or a list of those.
        first_path: The index of the first path, to split or extend a run.
        threads: The default is every core this process may use, or 1 for each task of an executor.
        executor: A `concurrent.futures.Executor` or a Dask `Client` to run on.
        progress: Whether to show a bar. None shows one on a terminal or in a notebook after two seconds.

    Returns:
        A `Result`. Paths that turn NaN or infinite are marked in its `.failed`, with one warning.

    Raises:
        TypeError, ValueError: If an argument is wrong. The message names it.
        MemoryError: If the output would not fit in memory. This error is a `ValueError` too.

    Example:
        >>> model = emsde.Model(lambda t, x: -np.sign(x), 1.0)
        >>> run = emsde.simulate(
        ...     model, 0.0, 1.0, steps=64, paths=1000, seed=1, save_at=[0.5, 1.0]
        ... )
        >>> run.x.shape
        (1000, 2, 1)
    """
    paths = as_count("paths", paths, most=MAX_PATHS)
    earlier = x0 if isinstance(x0, Result) else None
    if earlier:
        x0, paths, first_path = running_part(earlier), paths_of(earlier, paths), first_path or earlier.first_path
    if paths == 1:
        paths = paths_implied(model, x0, params) or 1
    if increments is not None and isinstance(scheme, Adaptive):
        raise ValueError("Adaptive halves steps on its own Brownian path, so it cannot take increments; pass a seed")
    options = Options.among(locals())
    scheduler = options.scheduler()
    integrands = {_slot_for(name): f for name, f in as_named("integrals", integrals).items()}
    steps = read_steps(steps, dt, *read_span(t_span))
    problem = read_problem(
        model, x0, t_span, options, paths=paths, outputs=integrands, steps=steps, has_error_bar=False
    )
    if earlier and not np.ndim(t_span) and depends_on_time(problem.dynamics):
        warn(
            "the model depends on the time, which starts again at 0; pass t_span=(t0, T) to go on in time",
            category=UserWarning,
        )
    given = None if increments is None else read_increments(increments, paths, steps, problem.dynamics.noise_dim)

    size = _output_bytes(problem, paths, steps, save_at)
    with room_for(size):
        times, positions = np.array([problem.end]), NO_SAVES
        if save_at is not None:
            times, positions = read_saves(save_at, problem.start, problem.end, steps)
        job = path_job(
            problem, steps, path_stages(problem, integral_stages(problem, problem.outputs)), positions, given
        )
        out = job.allocate()
    records = fill(out, job, scheduler, room_for_records(size) if problem.triggers else 0)

    problem.warn_of_idle_parameters()
    warn(*instability(problem, job), *mishaps_in(problem, out))
    had_ended = restore_ended(out, earlier) if earlier else np.False_
    failed = out.failed
    if (new := failed & ~had_ended).any():
        warn(
            f"{new.sum():,} of {paths:,} paths turned NaN or infinite, and are marked in .failed. "
            f"The first is {job.describe_failure(int(new.argmax()))}"
        )
    final = np.ascontiguousarray(out.slot(STATE))
    sums = {slot: out.slot(slot).reshape(paths, *nodes.shape).copy() for slot, nodes in problem.outputs.items()}
    counts = {one.name: np.nan_to_num(out.slot(one.count.name)[:, 0]).astype(np.int64) for one in problem.triggers}
    return Result(
        final=final,
        t=times,
        x=final[:, None] if save_at is None else out.saved,
        seed=problem.seed.reported,
        first_path=problem.first_path,
        steps_taken=out.steps_taken,
        failed=failed,
        stopped=out.stop_index >= 0,
        stop_time=out.stop_time,
        stop_index=out.stop_index,
        integrals={name: sums[_slot_for(name)] for name in integrals or ()},
        _leg=next_leg(x0),
        event_counts=counts,
        event_times={name: EventTimes(records, number, counts[name]) for number, name in enumerate(counts)},
        pushed=out.slot(PUSHED).copy() if problem.walls else np.empty((paths, 0)),
        _event_states={one.name: _state_of(one, out) for one in problem.triggers},
    )


def _state_of(trigger: Trigger, out: Outcome) -> Array:
    return np.nan_to_num(out.slot(trigger.clock.name)[:, 0]) if isinstance(trigger, WhenTrigger) else np.zeros(1)


def _slot_for(integral: str) -> str:
    return f"integrals[{integral!r}]"


def _output_bytes(problem: Problem, paths: int, steps: int, save_at: ArrayLike | None) -> int:
    saves = 0
    if save_at is not None:
        saves = steps + 1 if isinstance(save_at, str) else np.size(save_at)
    integrals = sum(nodes.size for nodes in problem.outputs.values())
    own = 2 * integrals + 6 * (len(problem.triggers) + len(problem.walls) + 1)
    return 8 * (paths * ((saves + 1) * problem.dynamics.dim + own) + 3 * saves)
