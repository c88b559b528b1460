"""`log_likelihood`: how well a model explains a time series."""

import math
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from emsde import _core
from emsde._estimators.estimand import Estimand
from emsde._estimators.gradients.directions import START, read_wrt
from emsde._estimators.likelihoods.filtering import Filtering, Runs
from emsde._estimators.likelihoods.method import Method, Sample, Setting
from emsde._estimators.likelihoods.result import LogLikelihood
from emsde._estimators.likelihoods.series import Series, read_series
from emsde._estimators.likelihoods.slopes import add_slopes, slopes_of
from emsde._estimators.likelihoods.whole_state import WholeState
from emsde._estimators.tolerance.estimator import read_budget
from emsde._estimators.tolerance.method import bridged_if_sound
from emsde._estimators.valuation import Valuation
from emsde._graph.nodes import TIME, parameter
from emsde._graph.traversal import bind
from emsde._messages import brief, warn
from emsde._model.model import Model, variants_of
from emsde._model.parameters import by_name
from emsde._problem.arguments import MAX_PATHS, SeedLike, read_seed, rows_of_x0
from emsde._problem.events import NamedEvents, Walls
from emsde._problem.jobs import path_job
from emsde._problem.mishaps import mishaps
from emsde._problem.options import Options, StateFunction
from emsde._problem.problem import Problem
from emsde._problem.reading import read_problem
from emsde._problem.stability import instability
from emsde._run.executors import Executor
from emsde._schemes.adaptive import Adaptive
from emsde._schemes.bridged import Bridged
from emsde._schemes.euler import EULER
from emsde._schemes.scheme import Scheme
from emsde._tape.function import Function
from emsde._tracing.arguments import entry_names
from emsde._tracing.callbacks import BlackBox
from emsde._tracing.signatures import signature_of
from emsde._validation import as_count, as_number

_OBSERVE = "observe"
_TOLERANCE, _TOLERANCE_OF_A_FILTER = 0.1, 0.5


def log_likelihood(
    model: Model,
    times: ArrayLike,
    data: ArrayLike,
    tol: float | None = None,
    *,
    observe: StateFunction | None = None,
    x0: ArrayLike | None = None,
    steps: int | None = None,
    paths: int | None = None,
    max_steps: int = 2**20,
    max_cost: float = 1e10,
    max_time: float | None = None,
    wrt: Collection[str] | None = None,
    scheme: Scheme | None = None,
    seed: SeedLike = None,
    noise: str | None = None,
    params: object = None,
    events: NamedEvents = None,
    reflect: Walls = None,
    threads: int | None = None,
    executor: Executor = None,
    progress: bool | None = None,
) -> LogLikelihood:
    """Estimates the logarithm of the density of a time series under the model.

    Args:
        times: Increasing numbers, at any spacing.
        data: A row for each time: a list, an array, a Series or a data frame. A row of NaN is missing. With no
            `observe`, each row is the whole state, and the first is the start.
        tol: The root-mean-square error to reach, bias included. It is 0.1, or 0.5 with `observe`, unless `steps` and
            `paths` are given.
        observe: `f(t, x, y, ...)`, the log density of the row `y` given the state. A particle filter is then used.
        x0: With `observe`, the state at the first time: one point, or a sample of them.
        steps: The steps in each gap. With `paths` and a `seed`, and no `observe`, the value is continuous in the
            parameters.
        paths: The bridges across each gap, or the particles in all. They are rounded up to a multiple of 16 or of 8.
        max_steps: A bound on the steps in a gap.
        wrt: Names of parameters. It is refused with `observe`.
        noise: By default "sobol" for bridges, and "fast" for a filter.
        events: Only with `observe`.
        reflect: Only with `observe`.

    The other arguments are those of `expectation`.

    Returns:
        A `LogLikelihood`.

    Raises:
        PathError: If a particle, or every bridge across a gap, turns NaN.
        TypeError, ValueError: If an argument is wrong, or the noise is degenerate and there is no `observe`. A message
            about the data names the row.

    Example:
        >>> reverting = emsde.Model(lambda t, x: -x, 1)
        >>> times, data = [0, 1, 3], [0.5, 0.1, -0.4]
        >>> round(emsde.log_likelihood(reverting, times, data, tol=0.01, seed=1).mean, 1)
        -1.2
    """
    series, is_filtered, dim = read_series(times, data), observe is not None, variants_of(model).default.dim
    noise = ("fast" if is_filtered else "sobol") if noise is None else noise
    options = Options(
        EULER if scheme is None else scheme, read_seed(seed).reported, noise, params,
        events=events, reflect=reflect, threads=threads, executor=executor, progress=progress,
    )  # fmt: skip
    scheduler, budget = options.scheduler(), read_budget(max_cost, max_time)
    max_steps = as_count("max_steps", max_steps, 16, _core.MAX_STEPS // len(series.times))
    if isinstance(scheme, Adaptive):
        raise ValueError("log_likelihood cannot take Adaptive, since all paths step together; leave the scheme out")
    if (steps is None) != (paths is None) or (steps is not None and (tol is not None or max_time is not None)):
        raise ValueError("give either tol, or steps with paths, as in steps=8, paths=256; max_time goes with tol")

    starts: object
    if observe is None:
        starts, outputs, given = _whole_states(series, dim, x0, options), {}, {}
    else:
        _refuse_what_cannot_filter(x0, wrt, options)
        name = _name_of_the_row(observe, {**model.params, **by_name(params)})
        starts, outputs, given = x0, {_OBSERVE: observe}, {name: np.nan_to_num(series.data[series.is_seen.argmax()])}
    span = series.times[0], series.times[-1] + (len(series.times) == 1)
    read = partial(read_problem, model, starts, span, paths=rows_of_x0(starts, dim), outputs=outputs, per_point=given)
    problem = read(options)
    if problem.arguments.per_path:
        raise ValueError(f"params[{min(problem.arguments.per_path)!r}] has a value for each row; give it one value")
    if scheme is None and (bridged := bridged_if_sound([Valuation(replace(problem, outputs={}))])):
        problem, options = replace(problem, scheme=bridged[0].problem.scheme), replace(options, scheme=Bridged())
    plain = replace(problem, outputs={})
    longest = np.diff(series.times if is_filtered else series.times[series.is_seen]).max(initial=0) or 1.0
    setting = Setting(plain, replace(plain, end=plain.start + longest), series, scheduler, budget)

    if is_filtered:
        filtering = Filtering(setting, max_steps, _compiled_observe(problem, given))
        runs, result = _answer(filtering, options, _TOLERANCE_OF_A_FILTER if tol is None else tol, steps, paths)
        result = _with_filter(result, runs, series)
    else:
        method, wanted = WholeState(setting, max_steps), read_wrt(() if wrt is None else wrt, problem, None)
        if START in wanted.shapes:
            raise ValueError('wrt has "x0", but the start is the first row of the data; name only parameters')
        if wanted.directions:
            estimand = Estimand(read, options, None, antithetic=False, is_plain=True)
            add_slopes(
                method, wanted.directions, lambda *move: estimand.shifted([Valuation(problem)], *move)[0].problem
            )
        sample, result = _answer(method, options, _TOLERANCE if tol is None else tol, steps, paths)
        if sample and wanted.directions:
            slopes, errors = (wanted.by_name(part[:, None], ()) for part in slopes_of(method, sample))
            result = replace(result, gradient=slopes, gradient_stderr=errors)
    warn(*result.cautions)
    problem.warn_of_idle_parameters()
    return result


def _whole_states(series: Series, dim: int, x0: object, options: Options) -> ArrayLike:
    if x0 is not None:
        raise ValueError("x0 goes with observe; without it, the first row of the data is the start")
    if options.events or options.reflect is not None:
        raise ValueError("bridges cannot take events or walls; give observe and x0, for a particle filter")
    if series.data.shape[1] != dim:
        raise ValueError(
            f"data has {series.data.shape[1]} column(s), but the model has dim={dim}; give a column for each "
            "coordinate, or say with observe and x0 how a row depends on the state"
        )
    if (is_partial := series.is_seen & np.isnan(series.data).any(axis=1)).any():
        raise ValueError(
            f"data has only a part of the state in {series.describe(int(is_partial.argmax()))}; "
            "make the whole row NaN, or give observe and x0"
        )
    if series.is_seen.sum() < 2:
        raise ValueError("data needs two rows that are not missing: the start, and one to predict")
    return series.data[series.is_seen]


def _refuse_what_cannot_filter(x0: object, wrt: Collection[str] | None, options: Options) -> None:
    if x0 is None:
        raise ValueError("observe needs x0, the state at the first time: one point, or a sample of them")
    if wrt is not None and len(wrt):
        raise ValueError(
            "wrt cannot go with observe, since resampling makes the value jump in the parameters; "
            "use a search that needs no gradient"
        )
    if options.noise == "sobol":
        raise ValueError('a particle filter cannot take noise="sobol", as copies need their own noise; leave it out')


def _name_of_the_row(observe: StateFunction, params: Mapping[str, object]) -> str:
    """The row is traced as a parameter, under the name that the function has for its third argument."""
    names = []
    with suppress(TypeError, ValueError):
        names = list(signature_of(observe.function if isinstance(observe, BlackBox) else observe).parameters)
    if len(names) < 3 or names[2] in params:
        raise TypeError(
            f"observe must take the time, the state and a row of data before any parameter, as in "
            f"`lambda t, x, y: -(y[0] - x[0]) ** 2 / 2`, but is {brief(observe)}"
        )
    if names[2] == "x":
        warn(f"observe gets the state as {names[1]} and the row of data as x; write (t, x, y)", category=UserWarning)
    return names[2]


def _compiled_observe(problem: Problem, given: Mapping[str, np.ndarray]) -> Function:
    density = problem.outputs[_OBSERVE]
    if density.size != 1:
        raise ValueError(f"observe has shape {density.shape}, but must give one number; add up its entries")
    row = [parameter(entry) for name, values in given.items() for entry in entry_names(name, values.shape)]
    return Function([TIME, *problem.equation.x, *row], bind([density.item()], problem.shared))


def _answer(
    method: Method[Sample], options: Options, tol: float, steps: int | None, paths: int | None
) -> tuple[Sample | None, LogLikelihood]:
    _, in_a_gap, _, _, budget = method.setting
    if steps is None:
        tol = as_number("tol", tol, positive=True)
        method.choose_first_grid()
        method.reach(tol)
        sample = method.samples[-1] if method.samples else None
        doubt, limit = method.doubt(sample) if sample else None, budget.tighter_limit
        obstacles = *method.flaws, doubt and f"{doubt}, or raise {limit}", method.shortcoming(tol, limit)
        obstacle = next(filter(None, obstacles), None)
        cautions = [f"log_likelihood cannot reach tol={tol:g}: {obstacle}"] if obstacle else []
        bias, converged = math.inf if doubt or method.flaws else method.bias(), obstacle is None
    else:
        steps = as_count("steps", steps, most=_core.MAX_STEPS // len(method.setting.series.times))
        sample = method.run_once(steps, as_count("paths", paths, least=2, most=MAX_PATHS))
        cautions = list(instability(in_a_gap, path_job(in_a_gap, steps)))
        if doubt := method.doubt(sample):
            cautions.append(f"{doubt}, or use more steps and paths")
        bias, converged = math.nan, None
    result = LogLikelihood(
        math.nan, math.inf, 0, options.seed, scheme=options.scheme, noise=options.noise,
        cautions=(*cautions, *mishaps(in_a_gap, budget)), bias=bias, converged=converged,
        terms=np.empty(0), filtered=None, filtered_stderr=None, steps=0,
    )  # fmt: skip
    if sample is None:
        return None, result
    return sample, replace(
        result, mean=sample.value, stderr=sample.error, paths=sample.paths, terms=sample.terms, steps=sample.steps,
        degrees_of_freedom=sample.replicas - 1,
    )  # fmt: skip


def _with_filter(result: LogLikelihood, runs: Runs | None, series: Series) -> LogLikelihood:
    if runs is None:
        return result
    mean, stderr = runs.filtered()
    return replace(result, terms=result.terms[series.is_seen], filtered=mean, filtered_stderr=stderr)
