"""`Dynamics`: a model as one call runs it. Everything below the public calls sees this, and not the `Model`."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Hashable
from contextlib import suppress
from functools import wraps
from typing import Concatenate, ParamSpec, TypeVar, cast

from emsde._geometry.surfaces import Surface
from emsde._graph.equation import Equation
from emsde._graph.nodes import bounded_growth, most_nodes
from emsde._model.coefficients import Definition, Trace, trace_model
from emsde._tracing.arguments import Arguments
from emsde._tracing.transport import for_workers
from emsde._tracing.verification import RunRegion

Inputs = ParamSpec("Inputs")
Derived = TypeVar("Derived")

_MOST_CACHED = 256


class Dynamics:
    """The coefficients for one choice of the model's settings. Without a given trace, one is made when needed."""

    _calls_back = False

    def __init__(
        self,
        definition: Definition | None,
        arguments: Arguments,
        given_surfaces: tuple[Surface, ...] | None = None,
        trace: Trace | None = None,
        calculus: str = "ito",
    ) -> None:
        self.definition, self.arguments, self.given_surfaces = definition, arguments, given_surfaces
        self._trace = trace
        self.calculus = definition.calculus if definition else calculus
        self.dim = definition.dim if definition else len(self.equation.x)
        # The default values of the graphs' parameters.
        self.defaults = arguments.numbers
        self.cache: dict[Hashable, object] = {}
        # The traces of calls' own functions that need not be verified again.
        self.verified: set[Hashable] = set()

    @property
    def trace(self) -> Trace:
        return self._trace or self.keep(self.traced(self.arguments))

    def keep(self, trace: Trace) -> Trace:
        """Takes the trace as its own, unless it has one already."""
        self._trace = self._trace or trace
        return self._trace

    @property
    def equation(self) -> Equation:
        return self.trace.equation

    @property
    def noise_dim(self) -> int:
        return self.equation.noise_dim

    @property
    def visible(self) -> Trace:
        """What can be read of the coefficients without calling them. Checks and warnings look only at this."""
        return self.trace

    def traced(self, arguments: Arguments, region: RunRegion | None = None) -> Trace:
        if self.definition is None:
            raise ValueError(
                "a changed setting needs the model's functions, which could not be pickled with it; "
                "run `pip install cloudpickle`, or make the Model in this process"
            )
        # This leaves room for a fall-back, after a function's own trace has reached its limit.
        with bounded_growth(3 * most_nodes(self.dim)):
            return trace_model(self.definition, arguments, region, self._calls_back)

    def __reduce__(self) -> tuple[object, ...]:
        trace, definition = self.trace._replace(parts=()), None
        if trace.settings:
            # The functions are needed only if a setting changes, so the model can travel without them.
            with suppress(pickle.PicklingError):
                definition = for_workers(self.definition, "the model")
        return Dynamics, (definition, self.arguments, self.given_surfaces, trace, self.calculus)


def cached(make: Callable[Concatenate[Dynamics, Inputs], Derived]) -> Callable[Concatenate[Dynamics, Inputs], Derived]:
    """Keeps a slow function's results with the dynamics that are its first argument, and so frees them together.

    The other positional arguments are the key. Keyword arguments only help to make a result, and are no part of it.
    Threads that race may both make a result, which does no harm. A full cache starts again empty.
    """

    @wraps(make)
    def look_up(dynamics: Dynamics, /, *inputs: Inputs.args, **helpers: Inputs.kwargs) -> Derived:
        key = make, *[tuple(given.items()) if isinstance(given, dict) else given for given in inputs]
        with suppress(KeyError):
            return cast(Derived, dynamics.cache[key])
        result = make(dynamics, *inputs, **helpers)
        if len(dynamics.cache) >= _MOST_CACHED:
            dynamics.cache.clear()
        dynamics.cache[key] = result
        return result

    return look_up
