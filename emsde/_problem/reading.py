"""Makes a problem from the arguments that `simulate` and the estimators have in common."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from numpy.typing import ArrayLike

from emsde._graph.functions import as_condition
from emsde._graph.nodes import Node, Nodes
from emsde._graph.traversal import is_opaque
from emsde._messages import brief, warn
from emsde._model.model import Model, as_model
from emsde._model.parameters import reject_unknown
from emsde._problem.arguments import read_params, read_seed, read_span, read_x0
from emsde._problem.fitting import with_scheme
from emsde._problem.problem import Problem, params_of_path
from emsde._problem.timing import warn_of_time_equalities
from emsde._schemes.euler import EULER
from emsde._schemes.scheme import Scheme
from emsde._stages.conditions import atoms, simplified, tests_equality
from emsde._tracing import shapes
from emsde._tracing.callbacks import BlackBox
from emsde._tracing.shapes import Role
from emsde._tracing.tracer import to_graph, wanted_parameters
from emsde._types import Params
from emsde._validation import as_count

StateFunction = Callable[..., Any] | BlackBox
Conditions = StateFunction | Sequence[StateFunction] | None

EXACT = "reference"


def read_problem(
    model: Model,
    x0: ArrayLike,
    t_span: float | Sequence[float],
    *,
    paths: int | None,
    scheme: Scheme = EULER,
    seed: object = 0,
    params: object = None,
    stop: Conditions = None,
    after_step: StateFunction | None = None,
    first_path: int = 0,
    outputs: Mapping[str, object] | None = None,
    exact_solution: StateFunction | None = None,
) -> Problem:
    """`outputs` are functions of the time and the state, by name. An exact solution joins them as EXACT."""
    dim = as_model(model).dim
    starts = read_x0(x0, dim, paths)
    start, end = read_span(t_span)
    seed = read_seed(seed)
    first_path = as_count("first_path", first_path, least=0, most=2**64 - (paths or 1))
    shared, varying = read_params(model.params, params, paths)

    tracer = _CallTracer(model, params_of_path(shared, varying, 0))
    mapped = () if after_step is None else tuple(tracer.trace(after_step, shapes.vector("after_step", dim)))
    conditions = tuple(tracer.condition(source, follows_map=bool(mapped)) for source in _listed(stop))
    traced = {name: tracer.output(source, name) for name, source in (outputs or {}).items()}
    if exact_solution is not None:
        role = shapes.vector(EXACT, dim)._replace(dim=model.noise_dim)
        traced[role.name] = tracer.trace(exact_solution, role)
    reject_unknown([*shared, *varying], tracer.known_names)

    problem = Problem(
        model, starts, start, end, paths, first_path, seed, shared, varying, EULER, conditions, mapped, traced
    )
    warn_of_time_equalities(problem)
    return with_scheme(problem, scheme)


def _listed(stop: Conditions) -> Sequence[object]:
    if stop is None:
        return []
    return stop if isinstance(stop, list | tuple) else [stop]


class _CallTracer:
    """Traces a call's own functions. They may take parameters that the model does not have."""

    def __init__(self, model: Model, params: Params) -> None:
        self._dim, self._params = model.dim, params
        self.known_names = set(model.params)

    def trace(self, source: object, role: Role) -> Nodes:
        nodes = to_graph(source, role, self._params)
        function = source.function if isinstance(source, BlackBox) else source
        if callable(function) and not self.known_names.issuperset(self._params):
            self.known_names.update(wanted_parameters(function, role.name, self._params))
        return nodes

    def output(self, source: object, name: str) -> Nodes:
        """A number or an array at each point. Where dim is 1, `x` counts as a number."""
        nodes = self.trace(source, shapes.any_shape(name, self._dim))
        return nodes.reshape(()) if self._dim == 1 and nodes.shape == (1,) else nodes

    def condition(self, source: object, follows_map: bool) -> Node:
        node: Node = self.trace(source, shapes.number("stop", self._dim)).item()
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
