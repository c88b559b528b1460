"""`expectation`: E[payoff(T, X_T) + the integral of running(t, X_t) dt], up to any stop."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from emsde._estimators.call import Call, Span
from emsde._estimators.curve import Curve
from emsde._estimators.estimand import Estimand
from emsde._estimators.estimate import Estimate
from emsde._estimators.gradients.directions import START
from emsde._estimators.valuation import payoff_functions
from emsde._messages import warn
from emsde._model.model import Model
from emsde._model.parameters import by_name
from emsde._problem.arguments import SeedLike, read_span, read_times
from emsde._problem.events import NamedEvents, Walls
from emsde._problem.options import Conditions, StateFunction
from emsde._run.executors import Executor
from emsde._schemes.scheme import Scheme
from emsde._types import Array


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
    save_at: ArrayLike | Literal["steps"] | None = None,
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
        save_at: Increasing times, on or off the grid. `mean[k]` is then what the call would give if it ended at
            `save_at[k]`, and so are the gradients. With given steps it may be "steps".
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
        >>> estimate = emsde.expectation(
        ...     emsde.Model(0, 1), 0, 2, payoff=square, steps=1, paths=10**5, seed=1
        ... )
        >>> abs(estimate.mean - 2) < 3 * estimate.stderr
        True
        >>> bang_bang = emsde.Model(lambda t, x: -np.sign(x), 1)
        >>> estimate = emsde.expectation(bang_bang, 0, 1, payoff=square, tol=1e-3, seed=1)
        >>> print(estimate.converged, estimate.scheme, round(estimate.mean, 2))
        True Bridged() 0.33
        >>> estimate = emsde.expectation(
        ...     bang_bang, 0.3, 1, payoff=lambda t, x: x + x**2, tol=1e-3, wrt=["x0"], seed=1
        ... )
        >>> round(estimate.gradient["x0"], 2)
        0.37
    """
    call = Call("expectation", dict(locals()))
    outputs, is_plain = payoff_functions(payoff, running), call.estimator.steps is not None and wrt is None
    baseline = None if relative_to is None else by_name(relative_to, "relative_to")
    if baseline and START in baseline and START not in {*model.params, *by_name(params)}:
        raise ValueError(
            'relative_to takes only parameters; for another start, run twice with one seed, or use wrt="x0"'
        )

    def estimand_over(span: Span) -> Estimand:
        return replace(call.estimand(span, outputs, is_plain), relative_to=baseline)

    if save_at is None:
        times, estimand = None, estimand_over(call.finite_span(estimand_over))
    else:
        times, span = _read_curve(save_at, t_span, call)
        valued = partial(Curve, times=tuple(np.clip(times, *span).tolist()))
        estimand = replace(estimand_over(span), valued=valued)
    value = estimand.valuations()
    estimate = call.answer(estimand, value if is_plain else call.on_best_scheme(value))
    warn(*estimate.cautions)
    value[-1].problem.warn_of_idle_parameters()
    return replace(estimate, t=times)


def _read_curve(save_at: object, t_span: Span, call: Call) -> tuple[Array, tuple[float, float]]:
    """The times, and the span to run. Where the call chooses its steps, that ends at the last time."""
    start, end = read_span(t_span) if call.endless_start is None else (call.endless_start, np.inf)
    times = read_times(save_at, start, end, call.estimator.steps)
    if call.estimator.steps is None and times[-1] > start:
        end = min(end, float(times[-1]))
    return times, (start, end)
