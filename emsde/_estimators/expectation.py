"""`expectation`: E[payoff(T, X_T) + the integral of running(t, X_t) dt], up to any stop."""

from collections.abc import Mapping, Sequence
from typing import cast

from numpy.typing import ArrayLike

from emsde import _core
from emsde._estimators.estimate import Estimate, shaped
from emsde._estimators.sampling import Sampling, gather
from emsde._estimators.tolerance.levels import Levels
from emsde._estimators.tolerance.method import levels_of_best_scheme
from emsde._estimators.tolerance.result import estimate_to
from emsde._estimators.valuation import (
    Combination,
    Terms,
    payoff_functions,
    running_stages,
    valuation_of,
    with_usual_stops,
    with_weighted_stops,
)
from emsde._model.model import Model
from emsde._model.parameters import by_name
from emsde._problem.arguments import DEFAULT_NOISE, MAX_PATHS, SeedLike, read_span, read_steps
from emsde._problem.jobs import path_job
from emsde._problem.problem import Problem
from emsde._problem.reading import Conditions, StateFunction, read_problem
from emsde._problem.stability import warn_if_unstable
from emsde._run.executors import Executor
from emsde._run.scheduler import Scheduler
from emsde._schemes.euler import EULER
from emsde._schemes.scheme import Scheme
from emsde._validation import as_count, as_number


def expectation(
    model: Model,
    x0: ArrayLike,
    t_span: float | Sequence[float],
    *,
    payoff: StateFunction | None = None,
    running: StateFunction | None = None,
    stop: Conditions = None,
    steps: int | None = None,
    dt: float | None = None,
    paths: int | None = None,
    tol: float | None = None,
    max_steps: int = 2**20,
    max_cost: float = 1e11,
    antithetic: bool = False,
    relative_to: Mapping[str, ArrayLike] | None = None,
    scheme: Scheme = EULER,
    seed: SeedLike = None,
    noise: str | None = None,
    params: object = None,
    after_step: StateFunction | None = None,
    first_path: int = 0,
    threads: int | None = None,
    executor: Executor = None,
    progress: bool | None = None,
) -> Estimate:
    """Estimates the mean of `payoff` where a path ends or stops, plus the integral of `running` up to there.

    Give `tol`, or else `paths` and one of `steps` and `dt`.

    Args:
        payoff: `f(t, x, ...)`, a number or an array.
        running: The same, per unit of time.
        tol: The root-mean-square error to reach, bias included. For an array it holds for each entry. The call then
            chooses the steps and the paths, and the scheme and the noise unless they are given.
        max_steps, max_cost: With `tol`, the limits that `multilevel` has.
        scheme, noise: Without `tol`, the defaults are `Euler()` and "philox".
        antithetic: Whether to run the paths in pairs, on W and -W. `paths` counts both, and must be even.
        relative_to: Other values of some parameters. The result is then the gain over those, on the same noise.

    The other arguments are those of `simulate`.

    Returns:
        An `Estimate`, which with `tol` is a `MultilevelEstimate`. No path is stored.

    Raises:
        PathError: If a path, or the payoff on it, turns NaN or infinite.
        TypeError, ValueError: If an argument is wrong. The message names it.

    Example:
        >>> square = lambda t, x: x[0] ** 2
        >>> estimate = emsde.expectation(emsde.Model(0, 1), 0, 2, payoff=square, steps=1, paths=10**5, seed=1)
        >>> abs(estimate.mean - 2) < 3 * estimate.stderr
        True
        >>> bang_bang = emsde.Model(lambda t, x: -np.sign(x), 1)
        >>> estimate = emsde.expectation(bang_bang, 0, 1, payoff=square, tol=1e-3, seed=1)
        >>> print(estimate.converged, estimate.scheme, round(estimate.mean, 2))
        True Bridged() 0.33
    """
    scheduler = Scheduler(threads, executor, progress)
    if tol is None:
        paths, steps = _read_paths(paths, antithetic), read_steps(steps, dt, *read_span(t_span))
    elif not (steps is None and dt is None and paths is None):
        raise ValueError("tol chooses the steps and the paths; give either tol, or paths with steps or dt")
    if noise is None:
        noise = DEFAULT_NOISE if tol is None else "sobol"

    def read(seed: SeedLike, params: object) -> Problem:
        return read_problem(
            model, x0, t_span, paths=paths, scheme=scheme, seed=seed, params=params,
            stop=stop, after_step=after_step, first_path=first_path, noise=noise,
            outputs=payoff_functions(payoff, running), steps=None if executor else steps,
        )  # fmt: skip

    terms = [(read(seed, params), 1.0)]
    if relative_to is not None:
        other = {**by_name(params), **by_name(relative_to, "relative_to")}
        terms.append((read(terms[0][0].seed.reported, other), -1.0))
    if antithetic:
        terms = [(half, weight / 2) for problem, weight in terms for half in problem.antithetic_halves()]
    if tol is None:
        return _sample(
            [(with_usual_stops(term), weight) for term, weight in terms], cast(int, steps), cast(int, paths), scheduler
        )

    tol, max_cost = as_number("tol", tol, positive=True), as_number("max_cost", max_cost, positive=True)
    max_steps = as_count("max_steps", max_steps, least=8, most=_core.MAX_STEPS)
    # A scheme that the caller gives is never this very object.
    if scheme is EULER:
        levels, scheme = levels_of_best_scheme(terms, scheduler, tol, max_cost)
    else:
        levels = Levels([(with_weighted_stops(term), weight) for term, weight in terms], scheduler, max_cost)
    return estimate_to(tol, levels, max_steps, None, scheme, noise, "expectation")


def _read_paths(paths: int | None, antithetic: bool) -> int:
    if paths is None:
        raise TypeError("give tol, as in tol=1e-3, or else paths and steps, as in paths=10_000, steps=512")
    paths = as_count("paths", paths, least=4 if antithetic else 2, most=MAX_PATHS)
    if antithetic and paths % 2:
        raise ValueError(f"antithetic paths come in pairs, but paths={paths} is odd; use {paths + 1}")
    return paths


def _sample(terms: Terms, steps: int, paths: int, scheduler: Scheduler) -> Estimate:
    jobs = [path_job(problem, steps, running_stages(problem)) for problem, _ in terms]
    for (problem, _), job in zip(terms, jobs, strict=True):
        if not problem.mirrored:
            warn_if_unstable(problem, job)
    valuations = [valuation_of(problem) for problem, _ in terms]
    moments = gather(Sampling(tuple(jobs), Combination(valuations, [[weight for _, weight in terms]])), scheduler)
    terms[-1][0].warn_of_idle_parameters()
    mean, stderr = (shaped(values, valuations[0].shape) for values in (moments.mean, moments.stderr))
    return Estimate(mean, stderr, paths, terms[0][0].seed.reported, degrees_of_freedom=moments.degrees_of_freedom)
