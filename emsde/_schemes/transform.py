"""The map G, for users to look at."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from emsde import _core
from emsde._geometry.probing import Probe, at_time, show
from emsde._geometry.tubes import FAULTS
from emsde._graph.calculus import gradient
from emsde._graph.equation import Equation
from emsde._graph.nodes import TIME, ZERO, Node, Vector, parameter
from emsde._model import Model, as_model, read_overrides
from emsde._schemes.design import design, geometry_of
from emsde._schemes.euler import ito_columns, ito_drift
from emsde._schemes.scheme import Setting
from emsde._tape.function import Array, Function
from emsde._tape.procedure import Procedure
from emsde._validation import as_number, as_points

Reading = Callable[[Equation, Vector], Vector]


class Transform:
    """G(x) = x + D |D| phi(|D| / c) alpha(p(x)). Every method takes one point or an `(n, dim)` array.

    Args:
        model: A model whose drift jumps across hyperplanes, spheres or graphs that do not meet.
        c: The half-width of the tubes. The default is near 1 / (6 sup |alpha|), and well inside the reach.
        params: Overrides of the model's parameters, one number each.
        near: Points that span the region in which G is to be used. The default is the whole of a sphere,
            and the part of another surface within distance 1 of its point beside the origin.
    """

    def __init__(
        self,
        model: Model,
        c: float | None = None,
        *,
        params: Mapping[str, float] | None = None,
        near: ArrayLike | None = None,
    ) -> None:
        self._model, self._params = as_model(model), read_overrides(model, params)
        setting = Setting(model, [self._params])
        if near is not None:
            samples = at_time(0, as_points("near", near, model.dim)[0])[:, None]
            setting = setting._replace(visit=lambda _: samples, origin=samples.tobytes())
        self._design = design(setting, None if c is None else as_number("c", c, positive=True))
        self._probes: dict[str, Probe] = {}

    @property
    def c(self) -> float:
        """The half-width of the tubes."""
        return self._design.c

    def __call__(self, x: ArrayLike) -> Array:
        return self._evaluate("forward", x, 0.0, (-1,))

    def inverse(self, z: ArrayLike) -> Array:
        """The x with G(x) = z."""
        return self._evaluate("inverse", z, 0.0, (-1,))

    def jacobian(self, x: ArrayLike) -> Array:
        """G', with `[i, j]` the derivative of G_i in x_j."""
        return self._evaluate("jacobian", x, 0.0, (self._model.dim, -1))

    def drift(self, z: ArrayLike, t: float = 0.0) -> Array:
        """The drift of Z = G(X), which is continuous."""
        return self._evaluate("drift", z, as_number("t", t), (-1,))

    def diffusion(self, z: ArrayLike, t: float = 0.0) -> Array:
        """The `(dim, m)` diffusion of Z = G(X)."""
        return self._evaluate("diffusion", z, as_number("t", t), (self._model.dim, -1))

    def alpha(self, x: ArrayLike) -> Array:
        """(drift below - drift above) / (2 |sigma' n|^2) at the closest point of the closest surface."""
        points, is_single = as_points("x", x, self._model.dim)
        gauges = list(geometry_of(self._model, self._params).gauges.values())
        result = np.zeros_like(points)
        closest = (
            np.argmin([np.abs(gauge.surface.signed_distance(points)) for gauge in gauges], axis=0) if gauges else None
        )
        for k, gauge in enumerate(gauges):
            result[closest == k] = gauge.alpha(at_time(0, gauge.surface.project(points[closest == k])))
        return result[0] if is_single else result

    def __repr__(self) -> str:
        return f"Transform({self._model}, c={self.c:.6g})"

    def _write(self, name: str) -> tuple[Procedure, list[Node]]:
        """Code that gives the values and then the fault, from the time and a point."""
        transformation, code = self._design.transformation, Procedure()
        *point, fault = code.declare([*self._model._equation.x, 0])
        if name in ("inverse", "drift", "diffusion"):
            transformation.invert(code, TIME, point, fault)
        return code, [*transformation.observe(code, TIME, point, fault, self._reading(name)), fault]

    def _plain_function(self, name: str) -> _core.Function:
        """Of the point alone, for the C API."""
        (code, values), start = self._write(name), Procedure()
        start.assign([TIME, *map(parameter, self._all_params)], [0, *self._all_params.values()])
        code.statements[:0] = start.statements
        return Function(self._model._equation.x, values[:-1], code).compiled

    @property
    def _all_params(self) -> dict[str, float]:
        return {**self._params, **self._design.params}

    def _reading(self, name: str) -> Reading:
        def diffusion(equation: Equation, g: Vector) -> Vector:
            columns = ito_columns(equation, g)
            return [
                columns[j][i] if j in columns else ZERO for i in range(len(g)) for j in range(self._model.noise_dim)
            ]

        readings: dict[str, Reading] = {
            "forward": lambda equation, g: g,
            "inverse": lambda equation, g: equation.x,
            "jacobian": lambda equation, g: [entry for part in g for entry in gradient(part, equation.x)],
            "drift": ito_drift,
            "diffusion": diffusion,
        }
        return readings[name]

    def _evaluate(self, name: str, given: Any, t: float, shape: tuple[int, ...]) -> Array:
        points, is_single = as_points("the point", given, self._model.dim)
        if name not in self._probes:
            code, nodes = self._write(name)
            self._probes[name] = Probe(nodes, self._model.dim, self._all_params, code)
        results = self._probes[name](at_time(t, points))
        if results[:, -1].any():
            first = np.flatnonzero(results[:, -1])[0]
            raise ValueError(f"at {show(points[first])}, {FAULTS[int(results[first, -1])]}")
        values = np.ascontiguousarray(results[:, :-1]).reshape(
            len(points), *np.empty(results.shape[1] - 1).reshape(shape).shape
        )
        return values[0] if is_single else values
