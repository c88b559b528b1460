"""Traces a call's own functions, such as its stop and its payoff."""

from collections.abc import Callable, Mapping, Sequence
from typing import cast

from emsde._geometry.conditions import as_one_comparison, atoms, simplified, tests_equality
from emsde._graph.equation import Guard
from emsde._graph.functions import as_condition
from emsde._graph.nodes import TIME, Node, Nodes
from emsde._graph.traversal import depends, is_opaque
from emsde._messages import brief, warn
from emsde._model.arrays import ArrayDynamics
from emsde._model.dynamics import Dynamics
from emsde._tracing import shapes
from emsde._tracing.arguments import Arguments
from emsde._tracing.branches import Field
from emsde._tracing.marks import takes_marks, trace_with_marks
from emsde._tracing.shapes import Role
from emsde._tracing.tracer import Traced, to_graph
from emsde._tracing.verification import RunRegion
from emsde._types import Array

PAYOFF = "payoff"


def listed(given: object) -> Sequence[object]:
    if given is None:
        return []
    return given if isinstance(given, list | tuple) else [given]


class CallTracer:
    """Notes which parameters the functions take, since those may include some that the model does not have."""

    def __init__(self, dynamics: Dynamics, arguments: Arguments, region: RunRegion) -> None:
        self.dim, self._arguments, self._region = dynamics.dim, arguments, region
        self.dynamics = dynamics
        self.taken, self.settings = set(dynamics.visible.taken), set(dynamics.visible.settings)
        self.stop_guards: tuple[Guard, ...] = ()
        self.fields: tuple[Field, ...] = ()

    def allow(self, per_point: Mapping[str, Array]) -> None:
        """Lets the functions that follow take these arrays too, always as symbols."""
        if per_point:
            values, per_path = self._arguments
            self._arguments = Arguments({**values, **per_point}, per_path.union(per_point))

    def trace(self, source: object, role: Role, region: RunRegion | None = None, calls_back: bool = False) -> Nodes:
        traced = self._noted(to_graph(source, role, self._arguments, region or self._region, calls_back))
        if not role.is_condition:
            return traced.nodes_or_nan
        self.stop_guards += traced.guards
        self.fields += traced.fields
        return traced.nodes

    def map_of_event(self, source: object, role: Role) -> Traced:
        if takes_marks(source):
            function = cast(Callable[..., object], source)
            return self._noted(trace_with_marks(function, role, self._arguments, self._region))
        return self._noted(to_graph(source, role, self._arguments, self._region))

    def _noted(self, traced: Traced) -> Traced:
        self.taken |= traced.taken
        self.settings |= traced.settings
        return traced

    def output(self, source: object, name: str) -> Nodes:
        """A number or an array at each point. Where dim is 1, `x` counts as a number.

        A large system that runs on arrays calls its integrands on arrays too.
        """
        calls_back = isinstance(self.dynamics, ArrayDynamics) and name != PAYOFF
        nodes = self.trace(source, shapes.any_shape(name, self.dim), calls_back=calls_back)
        return nodes.reshape(()) if self.dim == 1 and nodes.shape == (1,) else nodes

    def warn_if_stepped_over(self, condition: Node, name: str) -> None:
        """An equality is sound only for a quantity that nothing but events can change, such as a flag."""
        moving = self.dynamics.equation.moving
        if any(tests_equality(atom) and depends([atom], [TIME, *moving]) for atom in atoms(simplified([condition]))):
            warn(
                f"{name} tests for equality, which a path steps over; write <= or >=, or use at=", category=UserWarning
            )

    def condition(self, source: object, name: str, may_be_equality: bool) -> Node:
        node: Node = self.trace(source, shapes.condition(name, self.dim)).item()
        if is_opaque([node]):
            warn(
                f"{name} is a black box, so it is tested only at grid times, and the bias is of order sqrt(h). "
                "It never sees a touch of a wall",
                category=UserWarning,
            )
            return as_condition(node)
        if not node.is_boolean:
            raise TypeError(
                f"{name} must give a condition, as in `lambda t, x: x[0] <= 0`, but {brief(source)} gives a number; "
                "compare it with something"
            )
        node = as_one_comparison(node)
        if not may_be_equality and any(map(tests_equality, atoms(simplified([node])))):
            warn(
                f"{name} tests for equality, which a path steps over; write <= or >= to catch the crossing",
                category=UserWarning,
            )
        return node
