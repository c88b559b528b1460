"""What a scheme's `step` sees of the model, and the tracing of that method."""

from collections.abc import Callable

import numpy as np

from emsde._graph.calculus import along, require_derivatives
from emsde._graph.equation import Equation
from emsde._graph.evaluation import evaluate
from emsde._graph.nodes import ZERO, Node, Nodes, Vector, parameter, variables
from emsde._graph.traversal import substitute
from emsde._model.dynamics import Dynamics
from emsde._model.variants import verified_traces
from emsde._tracing import shapes
from emsde._tracing.arguments import Arguments
from emsde._tracing.branches import Untraceable, explore
from emsde._tracing.shapes import ShapeError
from emsde._tracing.symbols import Scalar, to_nodes, to_symbols
from emsde._tracing.tracer import trace_fully
from emsde._tracing.verification import RunRegion
from emsde._types import Floats, Params

# A function of the time and the state that gives an array.
Field = Callable[[Floats, Floats], Floats]


class Sde:
    """The coefficients, on the numbers or the symbols that `step` is called with."""

    def __init__(self, equation: Equation, numbers: Params | None) -> None:
        """`numbers` holds the values of the parameters, or is None while the step is traced."""
        self._equation, self._numbers = equation, numbers
        self.dim, self.noise_dim = len(equation.x), equation.noise_dim
        # The number of derivatives that are being taken now, one inside another.
        self._depth = 0

    def drift(self, t: object, x: object) -> Floats:
        """The drift, of shape (dim,)."""
        return self._presented(np.array(self._at(self._equation.drift, t, x)))

    def diffusion(self, t: object, x: object) -> Floats:
        """The diffusion, of shape (dim, noise_dim)."""
        equation, matrix = self._equation, np.full((self.dim, self.noise_dim), ZERO)
        places = [(i, j) for j, column in equation.columns.items() for i in column]
        for place, entry in zip(places, self._at(equation.noise_entries, t, x), strict=True):
            matrix[place] = entry
        return self._presented(matrix)

    def derivative(self, f: Field, t: object, x: object, direction: object) -> Floats:
        """The exact derivative of f(t, x) as x moves along the direction. A switch stays on the side that it is on."""
        point = self._vector("x", x)
        names = variables(f"point {self._depth}", self.dim)
        self._depth += 1
        try:
            found = explore(lambda: to_nodes(f(t, to_symbols(np.array(names)))), is_last_resort=True)
        finally:
            self._depth -= 1
        if found is None or found.guards:
            raise ShapeError("sde.derivative needs a function that gives a result everywhere, and the same each time")
        values = found.nodes
        require_derivatives("sde.derivative", "function", list(values.flat))
        slopes = along(list(values.flat), names, self._vector("direction", direction))
        moved = substitute(slopes, dict(zip(names, point, strict=True)))
        return self._presented(np.array(moved).reshape(values.shape))

    def _vector(self, name: str, value: object) -> list[Node]:
        nodes = to_nodes(value)
        if nodes.size != self.dim:
            raise ShapeError(f"a scheme's step gave sde {name} of shape {nodes.shape}, but dim={self.dim}")
        return list(nodes.flat)

    def _at(self, nodes: Vector, t: object, x: object) -> list[Node]:
        return self._equation.moved(nodes, to_nodes(t).item(), self._vector("x", x))

    def _presented(self, nodes: Nodes) -> Floats:
        if self._numbers is None or self._depth:
            return to_symbols(nodes)
        values = evaluate(nodes.flat, {parameter(name): value for name, value in self._numbers.items()}, 1)
        return np.reshape([values[node].item() for node in nodes.flat], nodes.shape)


def traced_step(step: Callable[..., object], dynamics: Dynamics, params: Params) -> list[Node]:
    """The graphs of the state after the step. Their coordinates are the state, the step's length, and then dW."""
    dim, equation = dynamics.dim, dynamics.equation

    def on_one_vector(t: Floats, z: Floats, /, **given: Floats) -> object:
        method = given.pop("the step")
        sde = Sde(equation, None if isinstance(t, Scalar) else given)
        return method(sde, t, z[:dim], z[dim], z[dim + 1 :])

    role = shapes.vector("the scheme's step", dim)._replace(dim=dim + 1 + equation.noise_dim)
    region = RunRegion.unknown(role.dim)._replace(verified=verified_traces(dynamics))
    try:
        return list(trace_fully(on_one_vector, role, Arguments({**params, "the step": step}), region).nodes_or_nan)
    except Untraceable as obstacle:
        raise ValueError(f"a scheme's step has to be traced, but {obstacle}") from obstacle
