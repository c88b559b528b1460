"""The surface x[axis] = f(y).

The closest point to x minimises (f(y) - x[axis])^2 + |y - the other coordinates of x|^2, which a damped Newton method
solves.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from emsde import _core
from emsde._geometry.newton import NEWTON_STEPS, Matrix, SearchedSurface, solve_downhill
from emsde._geometry.probing import Probe, at_time, ball, lengths, samples_of_all_scales
from emsde._geometry.surfaces import Foot, as_reach, traced_function
from emsde._geometry.switches import discontinuous_switches, first_witness
from emsde._graph.functions import dot, hold, select, select_each, sqrt, total
from emsde._graph.nodes import ZERO, Node, Vector, state
from emsde._program.procedure import Procedure
from emsde._tape.function import Function
from emsde._types import Array
from emsde._validation import as_count

_CURVATURE_RANGE = 100.0


class Graph(SearchedSurface):
    """The points with `x[axis] = f(y)`, where `y` holds the other coordinates in order.

    Args:
        f: A smooth, traceable function of a vector of length `dim - 1`.
        dim: The dimension of the space.
        axis: The coordinate that `f` gives.
        reach: The reach, if known. The default is the least radius of curvature found for |y| up to about 100.

    Raises:
        TypeError: If `f` cannot be traced.
        ValueError: If `f` does not give one number, or `axis` is out of range.

    Example:
        >>> parabola = emsde.Graph(lambda y: y[0] ** 2, dim=2, axis=1)
        >>> print(parabola.signed_distance([0, -3]), round(parabola.reach, 6))
        -3.0 0.5
    """

    def __init__(self, f: Callable[[Array], ArrayLike], dim: int, axis: int = 0, *, reach: float | None = None) -> None:
        dim = as_count("dim", dim, least=2)
        axis = as_count("axis", axis, least=-dim, most=dim - 1) % dim
        others = [k for k in range(dim) if k != axis]
        height = traced_function("Graph", f, others, dim, "the other coordinates, as in `lambda y: y[0] ** 2`")
        super().__init__(dim, [height], (axis, as_reach(reach)))

    @property
    def axis(self) -> int:
        """The coordinate that `f` gives."""
        return int(self._options[0] or 0)

    @cached_property
    def reach(self) -> float:
        return float(self._options[1] or self._least_radius())

    def __repr__(self) -> str:
        return f"Graph(f, dim={self._dim}, axis={self.axis})"

    def _others(self, x: Vector) -> list[Node]:
        return [*x[: self.axis], *x[self.axis + 1 :]]

    def _with_axis(self, value: Node, others: Vector) -> list[Node]:
        return [*others[: self.axis], value, *others[self.axis :]]

    @property
    def _arguments(self) -> Vector:
        return self._others(state(self._dim))

    @cached_property
    def _locator(self) -> _core.Locator:
        f = Function(self._arguments, self._derivatives).compiled
        return _core.Locator("graph", self._dim, self.reach, (), 0, self.axis, f)

    def _margin(self, x: Vector) -> Node:
        return x[self.axis] - self._expand(self._others(x))[0]

    def _dropped(self, x: Vector) -> tuple[Vector, Vector]:
        height, slope, _ = self._expand(self._others(x))
        scale = 1 / sqrt(1 + dot(slope, slope))
        return self._with_axis(height, self._others(x)), self._with_axis(scale, [-part * scale for part in slope])

    def _squared_distance(self, x: Vector, y: Vector) -> Node:
        height, _, _ = self._expand(y)
        sideways = total((a - b) ** 2 for a, b in zip(y, self._others(x), strict=True))
        return (height - x[self.axis]) ** 2 + sideways

    def _newton_matrix(self, x: Vector, y: Vector) -> Matrix:
        height, slope, hessian = self._expand(y)
        indices = range(len(y))
        return [
            [float(i == j) + slope[i] * slope[j] + (height - x[self.axis]) * hessian[i][j] for j in indices]
            for i in indices
        ]

    def _newton_step(self, x: Vector, y: Vector, matrix: Matrix) -> list[Node]:
        height, slope, _ = self._expand(y)
        uphill = [a - b + (height - x[self.axis]) * part for a, b, part in zip(y, self._others(x), slope, strict=True)]
        return solve_downhill(matrix, uphill)

    def _foot(self, code: Procedure, x: Vector) -> Foot:
        *y, damping, running = code.declare([*self._others(x), 1, 1])
        with code.loop(running, NEWTON_STEPS):
            step = self._newton_step(x, y, self._newton_matrix(x, y))
            trial = [a - damping * b for a, b in zip(y, step, strict=True)]
            squared = self._squared_distance(x, y)
            size, scale = dot(step, step), dot(y, y) + squared
            # Close to the minimum, rounding hides whether the distance falls, so a tiny step is always accepted.
            accepted = (self._squared_distance(x, trial) <= squared) | (size < 1e-14 * scale)
            moved = select_each(accepted, trial, y)
            goes_on = size * damping**2 > 1e-22 * scale + 1e-28 * x[self.axis] ** 2
            code.assign([*y, damping, running], [*moved, select(accepted, 1, damping / 4), goes_on])
        # The loop's result has no derivatives. Two more steps from it, with the matrix held constant, give the same
        # point with its exact first and second derivatives in x.
        matrix = [[hold(entry) for entry in code.let(row)] for row in self._newton_matrix(x, y)]
        y = [hold(entry) for entry in y]
        for _ in range(2):
            y = [a - b for a, b in zip(y, self._newton_step(x, y, matrix), strict=True)]
        point, normal = self._dropped(self._with_axis(ZERO, y))
        return Foot(point, dot(normal, [a - b for a, b in zip(x, point, strict=True)]), normal, ~running)

    def _may_be_within(self, x: Vector, distance: Node, bend: Node) -> Node:
        """Within `distance` of the graph, the height above it is bounded by its slope and bend."""
        _, slope, _ = self._expand(self._others(x))
        return abs(self._margin(x)) < distance * (2 * sqrt(1 + dot(slope, slope)) + distance * bend)

    @cached_property
    def _range(self) -> Array:
        samples = samples_of_all_scales(self._dim, 4096)
        return np.vstack([samples[lengths(samples[:, 1:]) < _CURVATURE_RANGE], np.zeros(1 + self._dim)])

    @cached_property
    def _bend(self) -> float:
        sizes = lengths(Probe(self._derivatives[self._dim :], self._dim, {})(self._range))
        return float(sizes[np.isfinite(sizes)].max(initial=0))

    def _least_radius(self) -> float:
        kinks = discontinuous_switches(self._derivatives[: self._dim], self._dim, {}, self._range)
        if first_witness(kinks) is not None:
            return 0.0
        probe, size = Probe(self._derivatives[1:], self._dim, {}), self._dim - 1

        def radii_at(samples: Array) -> Array:
            values, radii = probe(samples), np.empty(len(samples))
            slope, hessian = values[:, :size], values[:, size:].reshape(-1, size, size)
            with np.errstate(all="ignore"):
                stretch = np.sqrt(1 + lengths(slope) ** 2)[:, None, None]
                root_metric = np.eye(size) - slope[:, :, None] * slope[:, None, :] / (stretch * (1 + stretch))
                _core.radii_of_curvature(np.ascontiguousarray(root_metric @ hessian @ root_metric / stretch), radii)
            return np.where(radii > 0, radii, np.inf)

        # The search zooms in on the eight samples with the smallest radii.
        best = self._range[np.argsort(radii_at(self._range))[:8]]
        for width in 0.5 ** np.arange(24):
            trials = (best[:, None] + width * at_time(0, ball(32, self._dim))).reshape(-1, 1 + self._dim)
            best = trials[radii_at(trials).reshape(len(best), -1).argmin(axis=1) + 32 * np.arange(len(best))]
        return float(radii_at(best).min())
