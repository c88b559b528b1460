"""Makes a problem from the arguments that `simulate` and the estimators have in common."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from emsde._geometry.conditions import atoms, simplified, tests_equality
from emsde._graph.equation import Guard
from emsde._graph.functions import as_condition
from emsde._graph.nodes import Node, Nodes
from emsde._graph.traversal import is_opaque
from emsde._messages import brief, warn
from emsde._model.model import Model, as_model
from emsde._model.parameters import read_overrides, reject_unknown
from emsde._model.variants import model_for
from emsde._problem.arguments import DEFAULT_NOISE, read_noise, read_seed, read_span, read_x0
from emsde._problem.fitting import with_scheme
from emsde._problem.problem import Problem
from emsde._problem.timing import warn_of_time_equalities
from emsde._schemes.euler import EULER, Euler
from emsde._schemes.scheme import Scheme
from emsde._stages.guards import unless_guarded
from emsde._tracing import shapes
from emsde._tracing.arguments import Arguments
from emsde._tracing.callbacks import BlackBox
from emsde._tracing.shapes import Role
from emsde._tracing.tracer import to_graph
from emsde._tracing.verification import Whereabouts
from emsde._validation import as_count

StateFunction = Callable[..., Any] | BlackBox
Conditions = StateFunction | Sequence[StateFunction] | None

EXACT = "reference"
_MOST_VERIFIED_TRACES = 64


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
    first_path: int = 0,
    outputs: Mapping[str, object] | None = None,
    exact_solution: StateFunction | None = None,
    steps: int | None = None,
    has_error_bar: bool = True,
) -> Problem:
    """`outputs` are functions of the time and the state, by name. An exact solution joins them as EXACT.

    With `steps`, a large system may run on arrays. A run that travels to workers leaves it out, so as to be traced.
    """
    dim = as_model(model).dim
    starts = read_x0(x0, dim, paths)
    start, end = read_span(t_span)
    seed = read_seed(seed).for_leg(next_leg(x0))
    first_path = as_count("first_path", first_path, least=0, most=2**64 - (paths or 1))
    arguments, shared, varying = read_overrides(model.params, params, paths)
    where = Whereabouts(start, end, starts[:: max(len(starts) // 4, 1)], _verified_traces(model))
    given, model = model, model_for(model, arguments, where, paths or 1, steps if type(scheme) is Euler else None)

    tracer = _CallTracer(model, arguments, where)
    mapped = () if after_step is None else tuple(tracer.trace(after_step, shapes.vector("after_step", dim)))
    conditions = tuple(tracer.condition(source, follows_map=bool(mapped)) for source in _listed(stop))
    traced = {name: tracer.output(source, name) for name, source in (outputs or {}).items()}
    if exact_solution is not None:
        role = shapes.vector(EXACT, dim)._replace(dim=model.noise_dim)
        traced[role.name] = tracer.trace(exact_solution, role, where._replace(x0=np.zeros((1, role.dim))))
    reject_unknown(arguments.values, {*model.params, *tracer.taken})

    problem = Problem(
        model, starts, start, end, paths, first_path, seed, shared, varying, EULER, conditions, mapped,
        tracer.stop_guards, traced, _idle_parameters(given, arguments, tracer.taken), read_noise(noise, has_error_bar),
        arguments=arguments, settings=frozenset(tracer.settings),
    )  # fmt: skip
    warn_of_time_equalities(problem)
    return with_scheme(problem, scheme)


def _listed(stop: Conditions) -> Sequence[object]:
    if stop is None:
        return []
    return stop if isinstance(stop, list | tuple) else [stop]


def next_leg(x0: object) -> int:
    """0 for a fresh start, and otherwise the number of runs that led to `x0`."""
    return getattr(x0, "_leg", -1) + 1


def _verified_traces(model: Model) -> set[Hashable]:
    verified = model._cache.get("verified traces", set[Hashable])
    if len(verified) > _MOST_VERIFIED_TRACES:
        verified.clear()
    return verified


def _idle_parameters(model: Model, arguments: Arguments, taken: set[str]) -> tuple[str, ...]:
    """A default may be meant for a payoff or a stop that another call passes, so one earlier use is enough."""
    ever_taken = model._cache.get("taken", set[str])
    ever_taken |= taken
    is_overridden = {name: arguments.values[name] is not default for name, default in model.params.items()}
    return tuple(name for name in model.params if name not in (taken if is_overridden[name] else ever_taken))


class _CallTracer:
    """Traces a call's own functions. They may take parameters that the model does not have."""

    def __init__(self, model: Model, arguments: Arguments, where: Whereabouts) -> None:
        self._dim, self._arguments, self._where = model.dim, arguments, where
        self.taken = set(model._taken)
        self.settings = set() if model._runs_on_arrays else set(model._traced.settings)
        self.stop_guards: tuple[Guard, ...] = ()

    def trace(self, source: object, role: Role, where: Whereabouts | None = None) -> Nodes:
        traced = to_graph(source, role, self._arguments, where or self._where)
        self.taken |= traced.taken
        self.settings |= traced.settings
        if role.is_condition:
            self.stop_guards += traced.guards
        elif traced.guards:
            return np.array(unless_guarded(traced.nodes.flat, traced.guards)).reshape(traced.nodes.shape)
        return traced.nodes

    def output(self, source: object, name: str) -> Nodes:
        """A number or an array at each point. Where dim is 1, `x` counts as a number."""
        nodes = self.trace(source, shapes.any_shape(name, self._dim))
        return nodes.reshape(()) if self._dim == 1 and nodes.shape == (1,) else nodes

    def condition(self, source: object, follows_map: bool) -> Node:
        node: Node = self.trace(source, shapes.condition("stop", self._dim)).item()
        if is_opaque([node]):
            warn(
                "stop is a black box, so it is tested only at grid times, and the bias is of order sqrt(h)", UserWarning
            )
            return as_condition(node)
        if not node.is_boolean:
            raise TypeError(
                f"stop must give a condition, as in `lambda t, x: x[0] <= 0`, but {brief(source)} gives a number"
            )
        # A test for equality makes sense after a map, which may set the state to that very value.
        if not follows_map and any(map(tests_equality, atoms(simplified([node])))):
            warn("stop tests for equality, which a path steps over; write <= or >= to catch the crossing", UserWarning)
        return node
