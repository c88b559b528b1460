"""`distribution`: the law of a number where paths end or stop."""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from emsde._estimators.call import Call, Span
from emsde._estimators.distributions.conditional import Conditional
from emsde._estimators.distributions.counted import Counted
from emsde._estimators.distributions.law import OF, WHERE, Kind, Law, Points, counted_in, number_of
from emsde._estimators.distributions.result import Distribution, distribution_from
from emsde._estimators.distributions.stop_times import StopTimes
from emsde._estimators.distributions.survey import Survey
from emsde._estimators.estimand import Estimand
from emsde._estimators.measured import Estimator
from emsde._estimators.tolerance.estimator import ToTolerance
from emsde._estimators.tolerance.scales import scales_of, stable_steps
from emsde._estimators.valuation import Valuation
from emsde._estimators.values import apply_at, end_function
from emsde._graph.functions import any_of
from emsde._graph.nodes import Node
from emsde._graph.traversal import is_opaque
from emsde._messages import brief, warn
from emsde._model.model import Model
from emsde._problem.arguments import SeedLike
from emsde._problem.call_tracer import PAYOFF
from emsde._problem.events import NamedEvents, Walls
from emsde._problem.options import Conditions, StateFunction
from emsde._problem.pilots import pilot_of
from emsde._problem.problem import Problem
from emsde._run.executors import Executor
from emsde._schemes.scheme import Scheme
from emsde._stages.stage import STATE
from emsde._tracing.callbacks import BlackBox
from emsde._types import Array
from emsde._validation import as_array

_DEFAULT_TOLERANCE = 1e-3
# The points that the call chooses, and those that it adds to given ones for the sake of the quantiles.
_POINTS, _NODES = 101, 41
_PILOT_PATHS, _FEWEST_PILOT_PATHS, _PILOT_COST = 8192, 256, 2**24
_FEWEST_PILOT_STEPS, _MOST_PILOT_STEPS = 32, 2**16
# With fewer pilot paths that count than this, all of them place the points.
_FEWEST_THAT_COUNT = 16
# The density is refined toward this many times the tolerance, as a share of its peak.
_FOR_THE_DENSITY = 10


def distribution(
    model: Model,
    x0: ArrayLike,
    t_span: float | Sequence[float],
    of: StateFunction | None = None,
    where: StateFunction | None = None,
    at: ArrayLike | None = None,
    tol: float | None = None,
    *,
    stop: Conditions = None,
    steps: int | None = None,
    dt: float | None = None,
    paths: int | None = None,
    max_steps: int = 2**20,
    max_cost: float = 1e11,
    max_time: float | None = None,
    wrt: Collection[str] | None = None,
    antithetic: bool = False,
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
) -> Distribution:
    """Estimates the law of the number `of(t, x)` where a path ends or stops.

    Args:
        t_span: With a tolerance and a stop it may end at `np.inf`. Only the paths that stop then count.
        of: `f(t, x, ...)`, one number. The default is `x[0]`, and `lambda t, x: t` gives the time of the stop.
        where: A condition `f(t, x, ...)`. Only the paths that end where it holds count, so the mass may be under 1.
        at: The points. By default the call chooses about a hundred, and the atoms.
        tol: The root-mean-square error of the distribution function at each point, bias included. It is 1e-3 unless
            `paths` and one of `steps` and `dt` are given.
        scheme: None lets the call choose: `Bridged()` if it suits the problem, or else `Euler()`.

    The other arguments mean what they do in `expectation`.

    Returns:
        A `Distribution`. No path is stored.

    Raises:
        PathError: If a path, or its number, turns NaN or infinite.
        TypeError, ValueError: If an argument is wrong. The message names it.

    Example:
        >>> exits, upper = lambda t, x: abs(x[0]) >= 1, lambda t, x: x[0] >= 1
        >>> law = emsde.distribution(
        ...     emsde.Model(1, 1), 0, 5, lambda t, x: t, upper, [0.3, 1], stop=exits, seed=1
        ... )
        >>> law.pdf.mean.round(1)
        array([1.1, 0.4])
    """
    if all(given is None for given in (tol, steps, dt, paths)):
        tol = _DEFAULT_TOLERANCE
    call = Call("distribution", dict(locals()))
    outputs = {name: function for name, function in ((OF, of), (WHERE, where)) if function is not None}
    for name, function in outputs.items():
        if not (callable(function) or isinstance(function, BlackBox)):
            raise TypeError(f"{name} must be one function of the time and the state, but is {brief(function)}")
    given, only_stops, estimator = _read_points(at), call.endless_start is not None, call.estimator

    def stopping_over(span: Span) -> Estimand:
        return replace(call.estimand(span, outputs), valued=_chance_of_a_stop)

    estimand = call.estimand(call.finite_span(stopping_over), outputs)
    problem = _checked(estimand.valuations()[0].problem)
    # An estimator would value one point of the law by this payoff.
    alike = _with_payoff(problem, counted_in(problem, only_stops) & (number_of(problem) <= 0))
    survey, running = _survey(call.bridged_if_sound([alike]) or [alike], problem, only_stops, estimator)
    own = survey.points(_POINTS if given is None else _NODES)
    nodes, at = survey.nodes(own), own if given is None else given
    valued = _valuation_for(problem, Points(np.union1d(nodes, at), survey), only_stops, running, estimator)
    estimand = replace(estimand, valued=valued)
    value = estimand.valuations()
    if isinstance(estimator, ToTolerance):
        _set_wishes(estimator, survey, value[0].shape)
    whole = call.answer(estimand, call.on_best_scheme(value))
    warn(*whole.cautions)
    problem.warn_of_idle_parameters()
    return distribution_from(whole, np.union1d(nodes, at), at, nodes, survey)


def _read_points(at: object) -> Array | None:
    if at is None:
        return None
    points = np.array(as_array("at", at), ndmin=1)
    if points.ndim != 1 or not points.size:
        raise ValueError(f"at has shape {points.shape}; it must be a flat list of at least one point")
    return points


def _checked(problem: Problem) -> Problem:
    for name, nodes in problem.outputs.items():
        if nodes.size != 1:
            raise ValueError(f"{name} has shape {nodes.shape}, but must give one value, as x[0] does")
        if name == WHERE and not (nodes.item().is_boolean or is_opaque(nodes.flat)):
            raise TypeError("where must give a condition, as in `lambda t, x: x[0] >= 1`, but gives a number")
    return problem


def _with_payoff(problem: Problem, payoff: Node, factor: float = 1.0) -> Valuation:
    return Valuation(replace(problem, outputs={PAYOFF: np.array(payoff)}), factor)


def _chance_of_a_stop(problem: Problem, factor: float) -> Valuation:
    if not problem.conditions:
        raise ValueError("a law needs a stop if t_span has no end; for a stationary law, give a long finite span")
    return _with_payoff(problem, any_of(problem.conditions), factor)


def _survey(
    value: Sequence[Valuation], problem: Problem, only_stops: bool, estimator: Estimator
) -> tuple[Survey, Array]:
    """The survey, and the time and the state at the end of each pilot path that has not stopped."""
    budget, steps = estimator.budget, estimator.steps
    if steps is None:
        steps = stable_steps(value[0], budget, _FEWEST_PILOT_STEPS, _MOST_PILOT_STEPS) or _FEWEST_PILOT_STEPS
        needed = min(
            scales_of(value[0], budget, steps).steps, _MOST_PILOT_STEPS, budget.for_pilots().left / _FEWEST_PILOT_PATHS
        )
        steps = max(steps, math.ceil(needed))
    paths = int(np.clip(min(_PILOT_COST, budget.for_pilots().left) // steps, _FEWEST_PILOT_PATHS, _PILOT_PATHS))
    job = pilot_of(value[0].job(steps), paths)
    outcome = job.run()
    budget.spend(outcome.steps_taken.sum())
    at_end = end_function(problem, [number_of(problem), counted_in(problem, only_stops)], problem.equation.x)
    values, counts = apply_at(at_end, outcome.stop_time, outcome.slot(STATE), job.varying).T
    # If paths fail, the run itself will tell why.
    is_finite = np.isfinite(values) & ~outcome.failed
    is_kept = is_finite & (counts > 0) if counts[is_finite].sum() >= _FEWEST_THAT_COUNT else is_finite
    survey = Survey(np.sort(values[is_kept]) if is_kept.any() else np.zeros(1), max(counts.mean(), 1 / paths))
    return survey, np.column_stack([outcome.stop_time, outcome.slot(STATE)])[is_finite & (outcome.stop_index < 0)]


def _valuation_for(
    problem: Problem, points: Points, only_stops: bool, running: Array, estimator: Estimator
) -> Callable[[Problem, float], Law]:
    for kind in (StopTimes, Conditional):
        if kind(problem, points=points, only_stops=only_stops).suits(running):
            return partial(kind, points=points, only_stops=only_stops)
    paths = (2 * estimator.tolerance.absolute) ** -2 if isinstance(estimator, ToTolerance) else estimator.paths or 1
    return partial(Counted, points=points, only_stops=only_stops, paths=paths * points.survey.mass)


def _set_wishes(estimator: ToTolerance, survey: Survey, shape: tuple[int, ...]) -> None:
    """The tolerance binds the chances. Each of the other kinds has its own unit, and so has its share of a tail."""
    wishes, units = np.full(shape, np.inf), np.zeros(shape)
    wishes[:, : Kind.DENSITY] = 0
    wishes[:, Kind.DENSITY] = _FOR_THE_DENSITY * estimator.tolerance.absolute * survey.height / math.sqrt(survey.mass)
    units[:, : len(Kind)] = 1, 1, survey.height, np.ptp(survey.values)
    estimator.tolerance = estimator.tolerance._replace(wishes=wishes.ravel())
    if estimator.tail is not None:
        estimator.tail = np.where(units > 0, estimator.tail, 0).ravel() * np.maximum(units, 1e-300).ravel()
