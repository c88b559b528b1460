"""`Model`: the equation dX = drift(t, X) dt + diffusion(t, X) dW, traced once."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from types import MappingProxyType
from typing import Any, NoReturn

from numpy.typing import ArrayLike

from emsde._geometry.discontinuities import SwitchAnalysis
from emsde._geometry.surfaces import Surface
from emsde._graph.equation import Equation
from emsde._graph.traversal import is_opaque
from emsde._messages import brief
from emsde._model.cache import Cache
from emsde._model.parameters import read_defaults
from emsde._tracing import shapes
from emsde._tracing.callbacks import BlackBox
from emsde._tracing.tracer import to_graph
from emsde._types import Params
from emsde._validation import as_count

Coefficient = Callable[..., Any] | BlackBox | ArrayLike

MAX_DIM = 1000


class Model:
    """The equation dX = drift(t, X) dt + diffusion(t, X) dW. It is immutable, and can be pickled for workers.

    Args:
        drift: A constant, or a function `f(t, x, ...)` that gives `dim` numbers.
        diffusion: The same for a `(dim, m)` matrix. A number means that multiple of the identity.
        dim: The length of the state.
        params: Default values, by name, for the functions' further arguments.
        surfaces: Where the drift is discontinuous, in place of the surfaces found in it.

    Raises:
        ValueError: If a coefficient has the wrong shape, takes an argument that `params` lacks, or keeps state.
        TypeError: If a function does not take the time and the state.

    Example:
        >>> model = emsde.Model(lambda t, x, k: -k * np.sign(x), 1.0, params={"k": 2.0})
        >>> model.surfaces
        [Hyperplane(normal=(1), offset=0)]
    """

    __slots__ = ("__weakref__", "_cache", "_equation", "_given_surfaces", "_params")
    _cache: Cache
    _equation: Equation
    _given_surfaces: tuple[Surface, ...] | None
    _params: dict[str, float]

    def __init__(
        self,
        drift: Coefficient,
        diffusion: Coefficient,
        dim: int = 1,
        *,
        params: Mapping[str, float] | None = None,
        surfaces: Surface | Iterable[Surface] | None = None,
    ) -> None:
        dim = as_count("dim", dim, most=MAX_DIM)
        defaults = read_defaults(params)
        given = _read_surfaces(surfaces, dim)
        drift_nodes = to_graph(drift, shapes.vector("drift", dim), defaults)
        diffusion_nodes = to_graph(diffusion, shapes.diffusion_matrix(dim), defaults)
        self._fill(Equation.from_columns(drift_nodes.tolist(), diffusion_nodes.T.tolist()), defaults, given)

    def _fill(self, equation: Equation, params: dict[str, float], surfaces: tuple[Surface, ...] | None) -> None:
        object.__setattr__(self, "_equation", equation)
        object.__setattr__(self, "_params", params)
        object.__setattr__(self, "_given_surfaces", surfaces)
        object.__setattr__(self, "_cache", Cache())

    @property
    def dim(self) -> int:
        """The length of the state."""
        return len(self._equation.x)

    @property
    def noise_dim(self) -> int:
        """m, the number of columns of the diffusion."""
        return self._equation.noise_dim

    @property
    def params(self) -> Mapping[str, float]:
        """The parameters' default values."""
        return MappingProxyType(self._params)

    @property
    def surfaces(self) -> list[Surface]:
        """The hyperplanes, spheres and graphs on which the drift is discontinuous, at the default parameters."""
        return [surface._bind(self._params) for surface in self._surfaces_at(self._params)]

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
        return model_of, (self._equation, self._params, self._given_surfaces)

    def __repr__(self) -> str:
        return f"Model(dim={self.dim}, noise_dim={self.noise_dim}, params={self._params})"


def model_of(equation: Equation, params: dict[str, float], surfaces: tuple[Surface, ...] | None = None) -> Model:
    """A model from an equation that is already traced."""
    model = Model.__new__(Model)
    model._fill(equation, params, surfaces)
    return model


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
            raise TypeError(f"surfaces must hold Hyperplane, Sphere or Graph objects, but holds {brief(surface)}")
        if surface.dim != dim:
            raise ValueError(f"surfaces holds {surface}, of dimension {surface.dim}, but the model has dim={dim}")
        given.append(surface)
    return tuple(given)
