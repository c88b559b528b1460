"""`Transform`: the map G and the equation of Z = G(X), evaluated at points for users to look at."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from emsde import _core
from emsde._geometry.probing import Probe, at_time
from emsde._geometry.surfaces import Foot
from emsde._geometry.tubes import FAULTS, alpha
from emsde._graph.calculus import gradient
from emsde._graph.equation import Equation
from emsde._graph.nodes import TIME, ZERO, Vector, state
from emsde._graph.traversal import bind
from emsde._interrupts import timed_parts
from emsde._messages import show, warn
from emsde._model.geometry import geometry_of
from emsde._model.model import Model, with_overrides
from emsde._program.procedure import Procedure
from emsde._schemes.euler import ito_columns, ito_drift
from emsde._schemes.fitted import FitContext
from emsde._schemes.tube_width import fit_tubes
from emsde._tape.function import Function
from emsde._types import Array, Integers
from emsde._validation import as_number, as_points

Reading = Callable[[Equation, Vector], Vector]


class Transform:
    """G(x) = x + D |D| phi(|D| / c) alpha(p(x)). Every method takes one point or an `(n, dim)` array.

    Args:
        model: A model whose drift jumps across smooth surfaces that do not meet.
        c: The half-width of the tubes. The default is near 1 / (6 sup |alpha|), and well inside the reach.
        params: Overrides of the model's parameters, one number each.
        near: Points that span the region in which G is to be used. The default is the whole of a bounded surface,
            and the part of another surface within distance 1 of its point beside the origin.

    Raises:
        ValueError: If the method does not cover the model, or `c` is too large. The methods raise it too, at a point
            where G is not invertible.

    Example:
        >>> g = emsde.Transform(emsde.Model(lambda t, x: -np.sign(x), 1), c=0.5)
        >>> print(g(0.25), g(2.0))
        [0.26977539] [2.]
    """

    def __init__(
        self,
        model: Model,
        c: float | None = None,
        *,
        params: object = None,
        near: ArrayLike | None = None,
    ) -> None:
        self._model = model
        self._dynamics, self._params = with_overrides(model, params)
        context = FitContext(self._dynamics, [self._params], [])
        if near is not None:
            # Each point stands for a path with one time.
            paths = at_time(0, as_points("near", near, model.dim)[0])[:, None]
            context = context._replace(pilot_paths=lambda params: paths, pilot_key=paths.tobytes())
        width = None if c is None else as_number("c", c, positive=True)
        self._fitted = fit_tubes(context, width)
        warn(*context.cautions)
        self._probes: dict[Reading, Probe] = {}

    @property
    def c(self) -> float:
        """The half-width of the tubes."""
        return self._fitted.c

    def __call__(self, x: ArrayLike) -> Array:
        """Returns G(x), shaped like `x`."""
        return self._map(x, backwards=False)

    def inverse(self, z: ArrayLike) -> Array:
        """Solves G(x) = z.

        Returns:
            x, shaped like `z`.

        Example:
            >>> g = emsde.Transform(emsde.Model(lambda t, x: -np.sign(x), 1), c=0.5)
            >>> g.inverse(g(0.25))
            array([0.25])
        """
        return self._map(z, backwards=True)

    def jacobian(self, x: ArrayLike) -> Array:
        """Differentiates G.

        Returns:
            A `(dim, dim)` matrix for each point, whose entry `[i, j]` is the derivative of G_i in x_j.

        Example:
            >>> g = emsde.Transform(emsde.Model(lambda t, x: -np.sign(x), 1), c=0.5)
            >>> g.jacobian(0.0)
            array([[1.]])
        """
        return self._evaluate(_jacobian, x, 0.0, (self._model.dim, self._model.dim))

    def drift(self, z: ArrayLike, t: float = 0.0) -> Array:
        """Evaluates the drift of Z = G(X), which is continuous.

        Returns:
            An array shaped like `z`.

        Example:
            >>> g = emsde.Transform(emsde.Model(lambda t, x: -np.sign(x), 1), c=0.5)
            >>> np.allclose(g.drift(-1e-12), g.drift(1e-12))
            True
        """
        return self._evaluate(ito_drift, z, as_number("t", t), (self._model.dim,))

    def diffusion(self, z: ArrayLike, t: float = 0.0) -> Array:
        """Evaluates the diffusion of Z = G(X).

        Returns:
            A `(dim, m)` matrix for each point.

        Example:
            >>> g = emsde.Transform(emsde.Model(lambda t, x: -np.sign(x), 1), c=0.5)
            >>> g.diffusion(3.0)
            array([[1.]])
        """
        return self._evaluate(_diffusion, z, as_number("t", t), (self._model.dim, self._model.noise_dim))

    def alpha(self, x: ArrayLike) -> Array:
        """Evaluates (drift below - drift above) / (2 |sigma' n|^2) at the closest point of the closest surface.

        Returns:
            An array shaped like `x`. It is zero if the model has no surface.

        Example:
            >>> g = emsde.Transform(emsde.Model(lambda t, x: -np.sign(x), 1), c=0.5)
            >>> g.alpha(0.1)
            array([1.])
        """
        points, is_single = as_points("x", x, self._model.dim)
        samplers = list(geometry_of(self._dynamics, self._params).samplers.values())
        result = np.zeros_like(points)
        distances = [np.abs(sampler.surface.signed_distance(points)) for sampler in samplers]
        closest = np.argmin(distances, axis=0) if samplers else None
        for k, sampler in enumerate(samplers):
            result[closest == k] = sampler.alpha(at_time(0, sampler.surface.project(points[closest == k])))
        return result[0] if is_single else result

    def __repr__(self) -> str:
        return f"Transform({self._model}, c={self.c:.6g})"

    @cached_property
    def _in_core(self) -> _core.TubeMap:
        dim, discontinuities = self._model.dim, self._fitted.tubes.discontinuities
        point_and_normal = state(2 * dim)
        foot = Foot(point_and_normal[:dim], ZERO, point_and_normal[dim:])
        alphas = (bind(alpha(self._dynamics.equation, one, ZERO, foot), self._params) for one in discontinuities)
        locators = tuple(one.surface._bind(self._params)._locator for one in discontinuities)
        return _core.TubeMap(dim, self.c, locators, tuple(Function(point_and_normal, one).compiled for one in alphas))

    def _map(self, given: ArrayLike, backwards: bool) -> Array:
        points, is_single = as_points("the point", given, self._model.dim)
        results, faults = np.empty_like(points), np.empty(len(points), np.int64)
        for part in timed_parts(len(points), first_size=16):
            self._in_core(backwards, points[part], results[part], faults[part])
        _raise_for(faults, points)
        return results[0] if is_single else results

    @property
    def _all_params(self) -> dict[str, float]:
        return {**self._params, **self._fitted.params}

    def _evaluate(self, reading: Reading, given: ArrayLike, t: float, shape: tuple[int, ...]) -> Array:
        points, is_single = as_points("the point", given, self._model.dim)
        if reading not in self._probes:
            tubes, code = self._fitted.tubes, Procedure()
            *point, fault = code.declare([*self._dynamics.equation.x, 0])
            # The coefficients of Z take its own value, from which x has to be found first.
            if reading is not _jacobian:
                tubes.invert(code, TIME, point, fault)
            nodes = [*tubes.observe(code, TIME, point, fault, reading), fault]
            self._probes[reading] = Probe(nodes, self._model.dim, self._all_params, code)
        results = self._probes[reading](at_time(t, points))
        _raise_for(results[:, -1].astype(np.int64), points)
        values = np.ascontiguousarray(results[:, :-1]).reshape(len(points), *shape)
        return values[0] if is_single else values


def _jacobian(equation: Equation, g: Vector) -> Vector:
    return [entry for part in g for entry in gradient(part, equation.x)]


def _diffusion(equation: Equation, g: Vector) -> Vector:
    columns = ito_columns(equation, g)
    return [columns.get(j, {}).get(i, ZERO) for i in range(len(g)) for j in range(equation.noise_dim)]


def _raise_for(faults: Integers, points: Array) -> None:
    if faults.any():
        first = np.flatnonzero(faults)[0]
        raise ValueError(f"at {show(points[first])}, {FAULTS[faults[first]]}")
