"""Makes a problem from the arguments that `simulate` and the estimators have in common."""

from collections.abc import Mapping, Sequence

import numpy as np

from emsde._model.model import Model, variants_of
from emsde._model.parameters import read_overrides, reject_unknown, rows_of_overrides
from emsde._model.variants import Variants, verified_traces
from emsde._problem.arguments import read_noise, read_seed, read_span, read_x0, rows_of_x0
from emsde._problem.boundaries import read_walls, with_boundaries
from emsde._problem.call_tracer import CallTracer, listed
from emsde._problem.event_reading import read_events
from emsde._problem.fitting import with_scheme
from emsde._problem.options import Conditions, Options, StateFunction
from emsde._problem.problem import Problem
from emsde._problem.timing import warn_of_time_equalities
from emsde._schemes.euler import Euler
from emsde._tracing import shapes
from emsde._tracing.arguments import Arguments
from emsde._tracing.verification import RunRegion
from emsde._types import Array
from emsde._validation import as_count

EXACT = "reference"


def read_problem(
    model: Model,
    x0: object,
    t_span: float | Sequence[float],
    options: Options,
    *,
    paths: int | None,
    outputs: Mapping[str, object] | None = None,
    exact_solution: StateFunction | None = None,
    steps: int | None = None,
    has_error_bar: bool = True,
    target: Conditions = None,
    per_point: Mapping[str, Array] | None = None,
) -> Problem:
    """`outputs` are functions of the time and the state, by name. An exact solution joins them as EXACT.

    A call gives `steps` if it needs only the paths on that one grid. A large system may then run on arrays.
    The conditions of a `target` stop a path too, and come before the others.
    The outputs may also take the arrays that `per_point` names and has examples of.
    """
    variants = variants_of(model)
    dim = model.dim
    starts = read_x0(x0, dim, paths)
    start, end = read_span(t_span)
    seed = read_seed(options.seed).for_leg(next_leg(x0))
    first_path = as_count("first_path", options.first_path, least=0, most=2**64 - (paths or 1))
    arguments, shared, varying = read_overrides(model.params, options.params, paths)
    region = RunRegion(start, end, starts[:: max(len(starts) // 4, 1)], verified_traces(variants.default))
    # A run that travels to workers has to be traced.
    may_use_arrays = type(options.scheme) is Euler and options.executor is None
    dynamics = variants.suiting(arguments, region, paths or 1, steps if may_use_arrays else None)

    tracer = CallTracer(dynamics, arguments, region)
    mapped = (
        () if options.after_step is None else tuple(tracer.trace(options.after_step, shapes.vector("after_step", dim)))
    )
    triggers, of_events = read_events(options.events, tracer, (start, end), shared, getattr(x0, "_event_states", {}))
    walls = read_walls(options.reflect, tracer)
    # A test for equality makes sense after a map, which may set the state to that very value.
    named = [*[(one, "target") for one in listed(target)], *[(one, "stop") for one in listed(options.stop)]]
    conditions = tuple(tracer.condition(source, name, bool(mapped or triggers)) for source, name in named)
    tracer.allow(per_point or {})
    traced = {name: tracer.output(source, name) for name, source in (outputs or {}).items()}
    if exact_solution is not None:
        role = shapes.vector(EXACT, dim)._replace(dim=model.noise_dim)
        traced[role.name] = tracer.trace(exact_solution, role, region._replace(x0=np.zeros((1, role.dim))))
    reject_unknown(arguments.values, {*model.params, *tracer.taken})

    noise = read_noise(options.noise, has_error_bar, has_tolerance=paths is None)
    problem = Problem(
        dynamics, starts, start, end, paths, first_path, seed, noise, shared, varying | of_events,
        conditions=conditions, after_step=mapped, guards=tracer.stop_guards, triggers=triggers, walls=walls,
        outputs=traced, arguments=arguments, settings=frozenset(tracer.settings),
        idle=_idle_parameters(variants, arguments, tracer.taken),
    )  # fmt: skip
    warn_of_time_equalities(problem)
    return with_scheme(with_boundaries(problem, tracer.fields), options.scheme)


def paths_implied(model: Model, x0: object, params: object) -> int | None:
    """The number of rows, if the start or some parameter has a row for each path."""
    defaults = variants_of(model).default.arguments.values
    counts = [rows_of_x0(x0, model.dim), *rows_of_overrides(defaults, params)]
    return next((count for count in counts if count > 1), None)


def next_leg(x0: object) -> int:
    """0 for a fresh start, and otherwise the number of runs that led to `x0`."""
    return getattr(x0, "_leg", -1) + 1


def _idle_parameters(variants: Variants, arguments: Arguments, taken: set[str]) -> tuple[str, ...]:
    """The parameters that no function takes. A default may be meant for another call's payoff, so any use counts."""
    variants.ever_taken |= taken
    return tuple(
        name
        for name, default in variants.default.arguments.values.items()
        if name not in (variants.ever_taken if arguments.values[name] is default else taken)
    )
