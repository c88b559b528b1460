"""Makes a problem from the arguments that `simulate` and the estimators have in common."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from emsde._model.model import Model, variants_of
from emsde._model.parameters import read_overrides, reject_unknown
from emsde._model.variants import Variants, verified_traces
from emsde._problem.arguments import DEFAULT_NOISE, read_noise, read_seed, read_span, read_x0
from emsde._problem.call_tracer import CallTracer, listed
from emsde._problem.event_reading import read_events, read_walls
from emsde._problem.fitting import with_scheme
from emsde._problem.problem import Problem
from emsde._problem.timing import warn_of_time_equalities
from emsde._schemes.euler import EULER, Euler
from emsde._schemes.scheme import Scheme
from emsde._tracing import shapes
from emsde._tracing.arguments import Arguments
from emsde._tracing.callbacks import BlackBox
from emsde._tracing.verification import RunRegion
from emsde._validation import as_count

StateFunction = Callable[..., Any] | BlackBox
Conditions = StateFunction | Sequence[StateFunction] | None

EXACT = "reference"


def read_problem(
    model: Model,
    x0: object,
    t_span: float | Sequence[float],
    *,
    paths: int | None,
    scheme: Scheme = EULER,
    seed: object = 0,
    noise: object = DEFAULT_NOISE,
    params: object = None,
    stop: Conditions = None,
    after_step: StateFunction | None = None,
    events: object = None,
    reflect: object = None,
    first_path: int = 0,
    outputs: Mapping[str, object] | None = None,
    exact_solution: StateFunction | None = None,
    steps: int | None = None,
    has_error_bar: bool = True,
) -> Problem:
    """`outputs` are functions of the time and the state, by name. An exact solution joins them as EXACT.

    With `steps`, a large system may run on arrays. A run that travels to workers leaves it out, so as to be traced.
    """
    variants = variants_of(model)
    dim = model.dim
    starts = read_x0(x0, dim, paths)
    start, end = read_span(t_span)
    seed = read_seed(seed).for_leg(next_leg(x0))
    first_path = as_count("first_path", first_path, least=0, most=2**64 - (paths or 1))
    arguments, shared, varying = read_overrides(model.params, params, paths)
    region = RunRegion(start, end, starts[:: max(len(starts) // 4, 1)], verified_traces(variants.default))
    dynamics = variants.suiting(arguments, region, paths or 1, steps if type(scheme) is Euler else None)

    tracer = CallTracer(dynamics, arguments, region)
    mapped = () if after_step is None else tuple(tracer.trace(after_step, shapes.vector("after_step", dim)))
    triggers = read_events(events, tracer, start, end, is_fresh=not next_leg(x0))
    walls = read_walls(reflect, tracer)
    # A test for equality makes sense after a map, which may set the state to that very value.
    conditions = tuple(tracer.condition(source, "stop", bool(mapped or triggers)) for source in listed(stop))
    traced = {name: tracer.output(source, name) for name, source in (outputs or {}).items()}
    if exact_solution is not None:
        role = shapes.vector(EXACT, dim)._replace(dim=model.noise_dim)
        traced[role.name] = tracer.trace(exact_solution, role, region._replace(x0=np.zeros((1, role.dim))))
    reject_unknown(arguments.values, {*model.params, *tracer.taken})

    problem = Problem(
        dynamics, starts, start, end, paths, first_path, seed, shared, varying, EULER, conditions, mapped,
        tracer.stop_guards, traced, _idle_parameters(variants, arguments, tracer.taken),
        read_noise(noise, has_error_bar), arguments=arguments, settings=frozenset(tracer.settings),
        triggers=triggers, walls=walls,
    )  # fmt: skip
    warn_of_time_equalities(problem)
    return with_scheme(problem, scheme)


def next_leg(x0: object) -> int:
    """0 for a fresh start, and otherwise the number of runs that led to `x0`."""
    return getattr(x0, "_leg", -1) + 1


def _idle_parameters(variants: Variants, arguments: Arguments, taken: set[str]) -> tuple[str, ...]:
    """A default may be meant for a payoff or a stop that another call passes, so one earlier use is enough."""
    variants.ever_taken |= taken
    return tuple(
        name
        for name, default in variants.default.arguments.values.items()
        if name not in (variants.ever_taken if arguments.values[name] is default else taken)
    )
