"""The model: an SDE, traced once."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping
from types import MappingProxyType
from typing import Any, NoReturn, TypeVar

from emsde._geometry.probing import Params
from emsde._geometry.surfaces import Surface
from emsde._geometry.survey import Survey
from emsde._graph.equation import Equation
from emsde._graph.nodes import Vector
from emsde._graph.traversal import FlatGraph, flatten, is_opaque, unflatten
from emsde._tracing import shapes
from emsde._tracing.tracer import to_graph
from emsde._validation import as_count, as_number, brief

MAX_DIM = 1000
_REMEMBERED = 256

Value = TypeVar("Value")


class Model:
    """The equation dX = drift(t, X) dt + diffusion(t, X) dW.

    Args:
        drift: A constant, or a function `f(t, x, ...)` that gives `dim` numbers.
        diffusion: The same for a `(dim, m)` matrix. A number means that multiple of the identity.
        dim: The length of the state.
        params: Default values, by name, for the functions' further arguments.
        surfaces: Where the drift jumps, in place of the surfaces found in it.
    """

    __slots__ = ("__weakref__", "_entries", "_equation", "_given_surfaces", "_memory", "_params")
    _entries: Vector
    _equation: Equation
    _given_surfaces: tuple[Surface, ...] | None
    _memory: dict[Hashable, Any]
    _params: dict[str, float]

    def __init__(
        self,
        drift: Any,
        diffusion: Any,
        dim: int = 1,
        *,
        params: Mapping[str, float] | None = None,
        surfaces: Surface | Iterable[Surface] | None = None,
    ) -> None:
        dim = as_count("dim", dim, most=MAX_DIM)
        defaults = {name: _read_default(name, value) for name, value in named(params, "params").items()}
        given = _read_surfaces(surfaces, dim)
        drift_nodes = to_graph(drift, shapes.vector("drift", dim), dim, defaults)
        diffusion_nodes = to_graph(diffusion, shapes.diffusion_matrix(dim), dim, defaults)
        self._fill(dim, (*drift_nodes, *diffusion_nodes.T.flat), defaults, given)

    def _fill(self, dim: int, entries: Vector, params: dict[str, float], surfaces: tuple[Surface, ...] | None) -> None:
        fields = {"_entries": entries, "_equation": Equation.from_entries(dim, entries), "_params": params}
        for name, value in (fields | {"_given_surfaces": surfaces, "_memory": {}}).items():
            object.__setattr__(self, name, value)

    @property
    def dim(self) -> int:
        """The length of the state."""
        return len(self._equation.x)

    @property
    def noise_dim(self) -> int:
        """m, the number of columns of the diffusion."""
        return len(self._entries) // self.dim - 1

    @property
    def params(self) -> Mapping[str, float]:
        """The parameters' default values."""
        return MappingProxyType(self._params)

    @property
    def surfaces(self) -> list[Surface]:
        """The hyperplanes, spheres and graphs across which the drift jumps, at the default parameters."""
        return [surface._bind(self._params) for surface in self._surfaces_at(self._params)]

    def _surfaces_at(self, params: Params) -> list[Surface]:
        if self._given_surfaces is not None:
            return list(self._given_surfaces)
        if is_opaque(self._equation.drift):
            raise ValueError(
                "the drift is a black box, so its jumps cannot be found; pass them as Model(..., surfaces=[...])"
            )
        return self._survey(params).surfaces

    def _survey(self, params: Params) -> Survey:
        key = ("survey", *params.items())
        return self._remember(key, lambda: Survey(self._equation.drift, self.dim, params, self._given_surfaces))

    def _remember(self, key: Any, make: Callable[[], Value]) -> Value:
        """Keeps what is slow to derive. Threads that race make it twice, which does no harm."""
        value = self._memory.get(key)
        if value is None:
            value = make()
            if len(self._memory) >= _REMEMBERED:
                self._memory.clear()
            self._memory[key] = value
        return value

    def __setattr__(self, name: str, value: Any) -> NoReturn:
        raise AttributeError("a Model is immutable; make a new one, or pass params= to the call")

    def __delattr__(self, name: str) -> NoReturn:
        raise AttributeError("a Model is immutable")

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (self.dim, flatten(self._entries), self._params, self._given_surfaces)

    def __repr__(self) -> str:
        return f"Model(dim={self.dim}, noise_dim={self.noise_dim}, params={self._params})"


def from_entries(
    dim: int, entries: Vector, params: dict[str, float], surfaces: tuple[Surface, ...] | None = None
) -> Model:
    """`entries` holds the drift, then the diffusion column by column."""
    model = Model.__new__(Model)
    model._fill(dim, entries, params, surfaces)
    return model


def _restore(dim: int, graph: FlatGraph, params: dict[str, float], surfaces: tuple[Surface, ...] | None) -> Model:
    return from_entries(dim, unflatten(graph), params, surfaces)


def as_model(model: Any) -> Model:
    if not isinstance(model, Model):
        fix = "pass its .model" if hasattr(model, "model") else "make one with emsde.Model(drift, diffusion)"
        raise TypeError(f"model must be an emsde.Model, but is {brief(model)}; {fix}")
    return model


def named(mapping: Any, what: str) -> Mapping[str, Any]:
    if mapping is not None and not (isinstance(mapping, Mapping) and all(isinstance(name, str) for name in mapping)):
        raise TypeError(f"{what} must be a dict with names as keys, but is {brief(mapping)}")
    return mapping or {}


def reject_unknown(overrides: Iterable[str], known: Iterable[str]) -> None:
    known = sorted(known)
    for name in overrides:
        if name not in known:
            raise ValueError(
                f"params has the unknown parameter {name!r}; the model's are {known}; declare it in Model(params=...)"
            )


def read_overrides(model: Model, params: Any) -> dict[str, float]:
    """The model's parameters, with one number for each override."""
    overrides = named(params, "params")
    reject_unknown(overrides, model.params)
    return {**model.params, **{name: as_number(f"params[{name!r}]", value) for name, value in overrides.items()}}


def _read_default(name: str, value: Any) -> float:
    try:
        return as_number(f"params[{name!r}]", value)
    except ValueError as error:
        if "one number" in str(error):
            fix = "values for each path go to simulate(params=...), and a function may use any array from outside"
            raise ValueError(f"{error}; {fix}") from None
        raise


def _read_surfaces(surfaces: Any, dim: int) -> tuple[Surface, ...] | None:
    if surfaces is None:
        return None
    given = tuple(surfaces) if isinstance(surfaces, Iterable) else (surfaces,)
    for surface in given:
        if not isinstance(surface, Surface):
            raise TypeError(f"surfaces must hold Hyperplane, Sphere or Graph objects, but holds {brief(surface)}")
        if surface.dim != dim:
            raise ValueError(f"surfaces holds {surface}, of dimension {surface.dim}, but the model has dim={dim}")
    return given
