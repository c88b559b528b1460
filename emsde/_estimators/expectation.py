"""`expectation`: E[payoff(T, X_T) + the integral of running(t, X_t) dt], up to any stop."""

import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from emsde import _core
from emsde._estimators.estimand import Estimand
from emsde._estimators.estimate import Estimate
from emsde._estimators.fixed import OnFixedGrid
from emsde._estimators.gradients.directions import read_wrt
from emsde._estimators.gradients.gradient import with_gradient
from emsde._estimators.mixture import Mixture
from emsde._estimators.tolerance.estimator import Tolerance, ToTolerance, read_budget
from emsde._estimators.tolerance.horizon import HorizonSearch
from emsde._estimators.tolerance.method import bridged_if_sound, is_sooner
from emsde._estimators.tolerance.refinement import COST_WITHOUT_HOPE, Limits
from emsde._estimators.valuation import Sum, payoff_functions
from emsde._messages import warn
from emsde._model.model import Model
from emsde._model.parameters import by_name
from emsde._problem.arguments import (
    DEFAULT_NOISE,
    MAX_PATHS,
    SeedLike,
    read_seed,
    read_span,
    read_steps,
    start_if_endless,
)
from emsde._problem.events import NamedEvents, Walls
from emsde._problem.options import Conditions, Options, StateFunction
from emsde._problem.reading import paths_implied, read_problem
from emsde._run.executors import Executor
from emsde._schemes.adaptive import Adaptive
from emsde._schemes.bridged import Bridged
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
    paths: int | None = None,
    tol: float | None = None,
    rtol: float | None = None,
    max_steps: int = 2**20,
    max_cost: float = 1e11,
    max_time: float | None = None,
    wrt: Collection[str] | None = None,
    antithetic: bool = False,
    relative_to: Mapping[str, ArrayLike] | None = None,
    scheme: Scheme | None = None,
    seed: SeedLike = None,
    noise: str | None = None,
    params: object = None,
    after_step: StateFunction | None = None,
    events: NamedEvents = None,
    reflect: Walls = None,
    first_path: int = 0,
    threads: int | None = None,
    executor: Executor = None,
    progress: bool | None = None,
) -> Estimate:
    """Estimates the mean of `payoff` where a path ends or stops, plus the integral of `running` up to there.

    Give a tolerance, as `tol`, `rtol` or both. Or else give `paths` and one of `steps` and `dt`.

    Args:
        t_span: With a tolerance it may end at `np.inf`, if a stop or a discount makes the tail vanish.
        payoff: `f(t, x, ...)`, a number or an array.
        running: The same, per unit of time.
        tol: The root-mean-square error to reach, bias included. For an array it holds for each entry. The call then
            chooses the steps and the paths, and the scheme and the noise unless they are given.
        rtol: With or in place of `tol`. Each entry may have the larger of `tol` and `rtol` times its size as its error.
        max_steps, max_cost, max_time: With a tolerance, the limits that `multilevel` has.
        wrt: The parameters in which to differentiate too, by name. "x0" is the start. `tol` bounds only the value.
        scheme: None lets the call choose: `Bridged()` with `tol` or `wrt` if it suits the problem, or else `Euler()`.
        noise: With `tol` the default is "sobol", and otherwise "philox".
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
        >>> estimate = emsde.expectation(bang_bang, 0.3, 1, payoff=lambda t, x: x + x**2, tol=1e-3, wrt=["x0"], seed=1)
        >>> round(estimate.gradient["x0"], 2)
        0.37
    """
    options = Options.among(locals())
    scheduler = options.scheduler()
    has_tolerance = tol is not None or rtol is not None
    # Every problem of the call must have the same seed.
    options = replace(options, seed=read_seed(seed).reported, scheme=EULER if scheme is None else scheme)
    if noise is None:
        options = replace(options, noise="sobol" if has_tolerance else DEFAULT_NOISE)
    estimator: OnFixedGrid | ToTolerance
    if not has_tolerance:
        if max_time is not None:
            raise ValueError("max_time limits a call with a tolerance; give tol or rtol in place of paths and steps")
        paths = _read_paths(paths_implied(model, x0, params) if paths is None else paths, antithetic)
        estimator = OnFixedGrid(options, scheduler, read_steps(steps, dt, *read_span(t_span)), paths)
    elif steps is None and dt is None and paths is None:
        limits = Limits(as_count("max_steps", max_steps, least=8, most=_core.MAX_STEPS), may_grow=True)
        estimator = ToTolerance(
            options, scheduler, read_budget(max_cost, max_time), Tolerance.read(tol, rtol), limits, "expectation"
        )
    else:
        raise ValueError("tol chooses the steps and the paths; give either tol or rtol, or paths with steps or dt")

    is_plain, outputs = not has_tolerance and wrt is None, payoff_functions(payoff, running)
    baseline = None if relative_to is None else by_name(relative_to, "relative_to")

    def estimand_over(span: float | Sequence[float]) -> Estimand:
        fixed = estimator.steps if is_plain else None
        read = partial(read_problem, model, x0, span, paths=paths, outputs=outputs, steps=fixed)
        return Estimand(read, options, baseline, antithetic, is_plain)

    if isinstance(estimator, ToTolerance) and (start := start_if_endless(t_span)) is not None:
        t_span = _with_horizon(start, estimand_over, estimator, may_choose_scheme=scheme is None, has_slopes=bool(wrt))
    estimand = estimand_over(t_span)
    value = estimand.valuations()
    wanted = None if wrt is None else read_wrt(wrt, value[0].problem, x0)
    bridged = bridged_if_sound(value) if scheme is None and not is_plain else None
    if bridged and (wanted or isinstance(estimator, OnFixedGrid) or is_sooner(bridged, value, estimator)):
        value, estimator.options = bridged, replace(options, scheme=Bridged())

    if wanted and wanted.directions:
        estimate = with_gradient(estimator, replace(estimand, options=estimator.options), value, wanted)
    else:
        estimate, _ = estimator.estimate(Mixture(value))
    warn(*estimate.cautions)
    value[-1].problem.warn_of_idle_parameters()
    return estimate


def _with_horizon(
    start: float,
    estimand_over: Callable[[Sequence[float]], Estimand],
    estimator: ToTolerance,
    may_choose_scheme: bool,
    has_slopes: bool,
) -> tuple[float, float]:
    """A finite span in place of an endless one. The estimator is told what that leaves out."""

    def over(length: float) -> Sum:
        # The run itself gives each warning once.
        with warnings.catch_warnings(action="ignore"):
            value = estimand_over((start, start + length)).valuations()
        return (may_choose_scheme and bridged_if_sound(value)) or value

    if isinstance(estimator.options.scheme, Adaptive):
        raise ValueError("t_span=np.inf cannot take Adaptive; leave the scheme out, or give a finite span")
    length, estimator.tail = HorizonSearch(over, estimator.tolerance, estimator.budget, estimator.scheduler).find()
    if np.isinf(estimator.tail).any():
        estimator.budget = estimator.budget.part(COST_WITHOUT_HOPE)
    # A derivative's tail may fall more slowly than the value's, as that in the rate of a discount does.
    return start, start + length * (2 if has_slopes else 1)


def _read_paths(paths: int | None, antithetic: bool) -> int:
    if paths is None:
        raise TypeError("give tol, as in tol=1e-3, or else paths and steps, as in paths=10_000, steps=512")
    paths = as_count("paths", paths, least=4 if antithetic else 2, most=MAX_PATHS)
    if antithetic and paths % 2:
        raise ValueError(f"antithetic paths come in pairs, but paths={paths} is odd; use {paths + 1}")
    return paths
