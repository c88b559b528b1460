"""`Model`: the equation dX = drift(t, X) dt + diffusion(t, X) dW, traced once."""

from __future__ import annotations

import pickle
import warnings
from collections.abc import Callable, Iterable, Mapping
from contextlib import nullcontext, suppress
from functools import partial
from types import MappingProxyType
from typing import Any, Literal, NamedTuple, NoReturn, cast

from numpy.typing import ArrayLike

from emsde._geometry.discontinuities import SwitchAnalysis
from emsde._geometry.surfaces import Surface
from emsde._graph.equation import Equation
from emsde._graph.nodes import GraphTooLarge, bounded_growth, most_nodes
from emsde._graph.traversal import is_opaque
from emsde._messages import brief, warn
from emsde._model.arrays import ArrayEquation, array_equation
from emsde._model.cache import Cache
from emsde._model.coefficients import Coefficients, Definition
from emsde._model.parameters import read_defaults
from emsde._tracing.arguments import Arguments
from emsde._tracing.callbacks import BlackBox
from emsde._tracing.transport import for_workers
from emsde._tracing.verification import RunRegion
from emsde._types import Params
from emsde._validation import as_count

Coefficient = Callable[..., Any] | BlackBox | ArrayLike

MAX_DIM = 100_000


class Model:
    """The equation dX = drift(t, X) dt + diffusion(t, X) dW. It is immutable, and can be pickled for workers.

    Args:
        drift: A constant, or a function `f(t, x, ...)` that gives `dim` numbers.
        diffusion: The same for a `(dim, m)` matrix. A number means that multiple of the identity.
        dim: The length of the state.
        params: Default values for the functions' further arguments: numbers, arrays or settings. It is a mapping, a
            Series, a dataclass or a named tuple.
        surfaces: Where the drift is discontinuous, in place of the surfaces found in it.
        correlation: The `(m, m)` correlation matrix of the Brownian motions, one number for every pair, or a function
            `f(t, x, ...)` that gives either. It may be singular.
        calculus: "ito", or "stratonovich" to have the drift corrected.

    Raises:
        ValueError: If a coefficient has the wrong shape, takes an argument that `params` lacks, or keeps state.
        TypeError: If a function does not take the time and the state.

    Example:
        >>> model = emsde.Model(lambda t, x, k: -k * np.sign(x), 1.0, params={"k": 2.0})
        >>> model.surfaces
        [Hyperplane(normal=(1), offset=0)]
    """

    __slots__ = ("__weakref__", "_cache", "_given_surfaces", "_origin", "_params", "_trace")
    _cache: Cache
    _given_surfaces: tuple[Surface, ...] | None
    _origin: _Origin
    # The default values of the graphs' parameters.
    _params: dict[str, float]
    _trace: _Trace | None

    def __init__(
        self,
        drift: Coefficient,
        diffusion: Coefficient,
        dim: int = 1,
        *,
        params: object = None,
        surfaces: Surface | Iterable[Surface] | None = None,
        correlation: Coefficient | None = None,
        calculus: Literal["ito", "stratonovich"] = "ito",
    ) -> None:
        dim = as_count("dim", dim, most=MAX_DIM)
        if not isinstance(calculus, str) or calculus not in ("ito", "stratonovich"):
            raise ValueError(f'calculus must be "ito" or "stratonovich", but is {brief(calculus)}')
        definition = Definition(drift, diffusion, correlation, calculus, dim)
        arguments, given = Arguments(read_defaults(params)), _read_surfaces(surfaces, dim)
        if found := array_equation(definition, arguments):
            # A large system's trace waits until a call needs it.
            self._fill(_Origin(found[1], arguments, found[0]), given, None)
        else:
            origin = _Origin(definition, arguments)
            self._fill(origin, given, origin.trace())

    def _fill(self, origin: _Origin, surfaces: tuple[Surface, ...] | None, trace: _Trace | None) -> None:
        values = {"_origin": origin, "_params": origin.arguments.numbers, "_given_surfaces": surfaces, "_trace": trace}
        for name, value in {**values, "_cache": Cache()}.items():
            object.__setattr__(self, name, value)

    @property
    def _traced(self) -> _Trace:
        if self._trace is None:
            object.__setattr__(self, "_trace", self._origin.trace())
        return cast(_Trace, self._trace)

    @property
    def _arrays(self) -> ArrayEquation | None:
        return self._origin.arrays

    @property
    def _runs_on_arrays(self) -> bool:
        """Whether the functions are called during the run, because tracing them would not pay."""
        return self._origin.calls_back

    @property
    def _taken(self) -> frozenset[str]:
        """The parameters that the functions take."""
        return (
            frozenset(self._arrays.drift.taken + self._arrays.diffusion.taken) if self._arrays else self._traced.taken
        )

    @property
    def _equation(self) -> Equation:
        return self._traced.equation

    def _traced_again(self, arguments: Arguments, region: RunRegion | None) -> Model:
        origin = self._origin._replace(arguments=arguments)
        # If a function is called back already, the user has been told.
        with warnings.catch_warnings(action="ignore") if is_opaque(self._equation.coefficients) else nullcontext():
            return _assemble(origin, self._given_surfaces, origin.trace(region))

    def _on_arrays(self, arguments: Arguments) -> Model:
        return _assemble(self._origin._replace(arguments=arguments, calls_back=True), self._given_surfaces, None)

    def _is_traced_within(self, nodes: int) -> bool:
        with suppress(GraphTooLarge), bounded_growth(nodes), warnings.catch_warnings(action="ignore"):
            trace = self._origin.trace()
            if not is_opaque(trace.equation.coefficients):
                object.__setattr__(self, "_trace", self._trace or trace)
                return True
        return False

    @property
    def dim(self) -> int:
        """The length of the state."""
        return self._arrays.drift.role.dim if self._arrays else len(self._equation.x)

    @property
    def noise_dim(self) -> int:
        """m, the number of columns of the diffusion."""
        return (self._arrays or self._equation).noise_dim

    @property
    def params(self) -> Mapping[str, Any]:
        """The parameters' default values."""
        return MappingProxyType(self._origin.arguments.values)

    @property
    def surfaces(self) -> list[Surface]:
        """The surfaces on which the drift jumps, at the default parameters. It warns if it leaves one out."""
        surfaces = self._surfaces_at(self._params)
        if self._given_surfaces is None and (left_out := self._analysis(self._params).unexplained()):
            warn(f"model.surfaces leaves out a discontinuity: {left_out}", UserWarning)
        return [surface._bind(self._params) for surface in surfaces]

    def _surfaces_at(self, params: Params) -> list[Surface]:
        if self._given_surfaces is not None:
            return list(self._given_surfaces)
        if is_opaque(self._equation.drift):
            raise ValueError(
                "the drift is a black box, so its discontinuities cannot be found; "
                "pass them as Model(..., surfaces=[...])"
            )
        return self._analysis(params).surfaces

    def _analysis(self, params: Params) -> SwitchAnalysis:
        analyse = partial(SwitchAnalysis, self._equation.drift, self.dim, params, self._given_surfaces)
        return self._cache.get(("drift's switches", *params.items()), analyse)

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError("a Model is immutable; make a new one, or pass params= to the call")

    def __delattr__(self, name: str) -> NoReturn:
        raise AttributeError("a Model is immutable")

    def __reduce__(self) -> tuple[object, ...]:
        trace, definition = self._traced._replace(coefficients=None), None
        if trace.settings:
            # The functions are needed only if a setting changes, so the model can travel without them.
            with suppress(pickle.PicklingError):
                definition = for_workers(self._origin.definition, "the model")
        return _restore, (definition, self._origin.arguments, self._given_surfaces, trace)

    def __repr__(self) -> str:
        params = ", ".join(f"{name!r}: {brief(value)}" for name, value in self.params.items())
        return f"Model(dim={self.dim}, noise_dim={self.noise_dim}, params={{{params}}})"


class _Trace(NamedTuple):
    """`settings` are the parameters whose values are built into the equation. Pickles leave `coefficients` out."""

    equation: Equation
    taken: frozenset[str] = frozenset()
    settings: frozenset[str] = frozenset()
    coefficients: Coefficients | None = None


class _Origin(NamedTuple):
    """All that is needed to trace a model."""

    definition: Definition | None
    arguments: Arguments
    arrays: ArrayEquation | None = None
    calls_back: bool = False

    def trace(self, region: RunRegion | None = None) -> _Trace:
        if self.definition is None:
            raise ValueError(
                "a changed setting needs the model's functions, which could not be pickled with it; "
                "run `pip install cloudpickle`, or make the Model in this process"
            )
        # This leaves room for a fall-back, after a function's own trace has reached its limit.
        with bounded_growth(3 * most_nodes(self.definition.dim)):
            found = Coefficients(self.definition, self.arguments, region, self.calls_back)
        return _Trace(found.equation, found.taken, found.settings, found)


def _assemble(origin: _Origin, surfaces: tuple[Surface, ...] | None, trace: _Trace | None) -> Model:
    model = Model.__new__(Model)
    model._fill(origin, surfaces, trace)
    return model


def _restore(
    definition: Definition | None, arguments: Arguments, surfaces: tuple[Surface, ...] | None, trace: _Trace
) -> Model:
    return _assemble(_Origin(definition, arguments), surfaces, trace)


def model_of(equation: Equation) -> Model:
    """A model from an equation that is already traced, and has no parameters."""
    return _restore(None, Arguments({}), None, _Trace(equation))


def as_model(model: object) -> Model:
    if not isinstance(model, Model):
        fix = "pass its .model" if hasattr(model, "model") else "make one with emsde.Model(drift, diffusion)"
        raise TypeError(f"model must be an emsde.Model, but is {brief(model)}; {fix}")
    return model


def _read_surfaces(surfaces: object, dim: int) -> tuple[Surface, ...] | None:
    if surfaces is None:
        return None
    given = []
    for surface in surfaces if isinstance(surfaces, Iterable) else [surfaces]:
        if not isinstance(surface, Surface):
            raise TypeError(
                f"surfaces must hold Hyperplane, Sphere, Graph or LevelSet objects, but holds {brief(surface)}"
            )
        if surface.dim != dim:
            raise ValueError(f"surfaces holds {surface}, of dimension {surface.dim}, but the model has dim={dim}")
        given.append(surface)
    return tuple(given)
