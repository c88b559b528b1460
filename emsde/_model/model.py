"""`Model`: the equation dX = drift(t, X) dt + diffusion(t, X) dW, traced once."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from types import MappingProxyType
from typing import Any, Literal, NoReturn

from numpy.typing import ArrayLike

from emsde._geometry.surfaces import Surface
from emsde._messages import brief, warn
from emsde._model.arrays import array_equation
from emsde._model.coefficients import Definition
from emsde._model.dynamics import Dynamics
from emsde._model.geometry import drift_analysis, surfaces_of
from emsde._model.parameters import read_defaults, read_overrides, reject_unknown
from emsde._model.variants import Variants
from emsde._tracing.arguments import Arguments
from emsde._tracing.callbacks import BlackBox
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
        calculus: How to read the equation: "ito", "stratonovich", or "flux" for Fick's law.

    Raises:
        ValueError: If a coefficient has the wrong shape, takes an argument that `params` lacks, or keeps state.
        TypeError: If a function does not take the time and the state.

    Example:
        >>> model = emsde.Model(lambda t, x, k: -k * np.sign(x), 1.0, params={"k": 2.0})
        >>> model.surfaces
        [Hyperplane(normal=(1), offset=0)]
    """

    __slots__ = ("__weakref__", "_variants")
    _variants: Variants

    def __init__(
        self,
        drift: Coefficient,
        diffusion: Coefficient,
        dim: int = 1,
        *,
        params: object = None,
        surfaces: Surface | Iterable[Surface] | None = None,
        correlation: Coefficient | None = None,
        calculus: Literal["ito", "stratonovich", "flux"] = "ito",
    ) -> None:
        dim = as_count("dim", dim, most=MAX_DIM)
        if not isinstance(calculus, str) or calculus not in ("ito", "stratonovich", "flux"):
            raise ValueError(f'calculus must be "ito", "stratonovich" or "flux", but is {brief(calculus)}')
        definition = Definition(drift, diffusion, correlation, calculus, dim)
        arguments, given = Arguments(read_defaults(params)), _read_surfaces(surfaces, dim)
        arrays, definition = array_equation(definition, arguments) or (None, definition)
        dynamics = Dynamics(definition, arguments, given)
        # A large system's trace waits until a call needs it.
        if arrays is None:
            dynamics.keep(dynamics.traced(arguments))
        object.__setattr__(self, "_variants", Variants(dynamics, arrays))

    @property
    def dim(self) -> int:
        """The length of the state."""
        return self._variants.default.dim

    @property
    def noise_dim(self) -> int:
        """m, the number of columns of the diffusion."""
        return (self._variants.on_arrays or self._variants.default).noise_dim

    @property
    def params(self) -> Mapping[str, Any]:
        """The parameters' default values."""
        return MappingProxyType(self._variants.default.arguments.values)

    @property
    def surfaces(self) -> list[Surface]:
        """The surfaces on which the drift jumps, at the default parameters. It warns if it leaves one out."""
        dynamics = self._variants.default
        surfaces = surfaces_of(dynamics, dynamics.defaults)
        if dynamics.given_surfaces is None and (left_out := drift_analysis(dynamics, dynamics.defaults).unexplained()):
            warn(f"model.surfaces leaves out a discontinuity: {left_out}", category=UserWarning)
        return [surface._bind(dynamics.defaults) for surface in surfaces]

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError("a Model is immutable; make a new one, or pass params= to the call")

    def __delattr__(self, name: str) -> NoReturn:
        raise AttributeError("a Model is immutable")

    def __reduce__(self) -> tuple[object, ...]:
        return _restore, (self._variants,)

    def __repr__(self) -> str:
        params = ", ".join(f"{name!r}: {brief(value)}" for name, value in self.params.items())
        return f"Model(dim={self.dim}, noise_dim={self.noise_dim}, params={{{params}}})"


def _restore(variants: Variants) -> Model:
    model = Model.__new__(Model)
    object.__setattr__(model, "_variants", variants)
    return model


def variants_of(model: object) -> Variants:
    if not isinstance(model, Model):
        fix = "pass its .model" if hasattr(model, "model") else "make one with emsde.Model(drift, diffusion)"
        raise TypeError(f"model must be an emsde.Model, but is {brief(model)}; {fix}")
    return model._variants


def with_overrides(model: object, params: object) -> tuple[Dynamics, dict[str, float]]:
    """For a call with no paths: the dynamics that suit the overrides, and the values of their graphs' parameters."""
    variants = variants_of(model)
    defaults = variants.default.arguments.values
    arguments, shared, _ = read_overrides(defaults, params, paths=None)
    reject_unknown(arguments.values, defaults)
    return variants.suiting(arguments), shared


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
