"""`expectation`: plain Monte Carlo for E[payoff(T, X_T) + the integral of running(t, X_t) dt], up to any stop."""

from collections.abc import Mapping, Sequence

from numpy.typing import ArrayLike

from emsde._estimators.estimate import Estimate, shaped
from emsde._estimators.sampling import Sampling, gather
from emsde._estimators.valuation import Combination, payoff_functions, running_stages, valuation_of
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
from emsde._validation import as_count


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
    paths: int,
    antithetic: bool = False,
    relative_to: Mapping[str, ArrayLike] | None = None,
    scheme: Scheme = EULER,
    seed: SeedLike = None,
    noise: str = DEFAULT_NOISE,
    params: object = None,
    after_step: StateFunction | None = None,
    first_path: int = 0,
    threads: int | None = None,
    executor: Executor = None,
    progress: bool | None = None,
) -> Estimate:
    """Estimates the mean of `payoff` where a path ends or stops, plus the integral of `running` up to there.

    Args:
        payoff: `f(t, x, ...)`, a number or an array.
        running: The same, per unit of time.
        antithetic: Whether to run the paths in pairs, on W and -W. `paths` counts both, and must be even.
        relative_to: Other values of some parameters. The result is then the gain over those, on the same noise.

    The other arguments are those of `simulate`.

    Returns:
        An `Estimate`. No path is stored.

    Raises:
        PathError: If a path, or the payoff on it, turns NaN or infinite.
        TypeError, ValueError: If an argument is wrong. The message names it.

    Example:
        >>> square = lambda t, x: x[0] ** 2
        >>> estimate = emsde.expectation(emsde.Model(0, 1), 0, 2, payoff=square, steps=1, paths=10**5, seed=1)
        >>> abs(estimate.mean - 2) < 3 * estimate.stderr
        True
    """
    paths = as_count("paths", paths, least=4 if antithetic else 2, most=MAX_PATHS)
    if antithetic and paths % 2:
        raise ValueError(f"antithetic paths come in pairs, but paths={paths} is odd; use {paths + 1}")
    scheduler = Scheduler(threads, executor, progress)
    steps = read_steps(steps, dt, *read_span(t_span))

    def read(seed: SeedLike, params: object) -> Problem:
        return read_problem(
            model, x0, t_span, paths=paths, scheme=scheme, seed=seed, params=params, stop=stop, after_step=after_step,
            first_path=first_path, noise=noise, outputs=payoff_functions(payoff, running),
            steps=None if executor else steps,
        )  # fmt: skip

    problem = read(seed, params)
    seed = problem.seed.reported
    terms = [(problem, 1.0)]
    if relative_to is not None:
        terms.append((read(seed, {**by_name(params), **by_name(relative_to, "relative_to")}), -1.0))
    jobs, valuations, weights = [], [], []
    for term, sign in terms:
        valuation, parts = valuation_of(term), term.antithetic_halves() if antithetic else (term,)
        for part in parts:
            jobs.append(path_job(part, steps, running_stages(term)))
            valuations.append(valuation)
            weights.append(sign / len(parts))
        warn_if_unstable(parts[-1], jobs[-1])
    moments = gather(Sampling(tuple(jobs), Combination(valuations, [weights])), scheduler)
    terms[-1][0].warn_of_idle_parameters()
    return Estimate(shaped(moments.mean, valuation.shape), shaped(moments.stderr, valuation.shape), paths, seed)
