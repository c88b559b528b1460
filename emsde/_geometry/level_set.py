"""The surface f(x) = 0.

With g and H the gradient and the Hessian of f at p, n = g / |g| and P = I - n n', the closest point to x is a zero of
r(p) = P (p - x) + n f(p) / |g|. There its Jacobian is I + D P H / |g|, where D is the signed distance.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from emsde import _core
from emsde._geometry.newton import NEWTON_STEPS, Matrix, SearchedSurface, solve_downhill
from emsde._geometry.probing import Probe, at_time, ball, directions, lengths, samples_for
from emsde._geometry.reach import estimated_reach
from emsde._geometry.surfaces import REGION_POINTS, Foot, as_reach, traced_function
from emsde._graph.functions import dot, hold, select, select_each, sqrt
from emsde._graph.nodes import INFINITY, NAN, Node, Vector, state
from emsde._graph.traversal import depends, substitute
from emsde._program.procedure import Procedure
from emsde._tape.function import Function
from emsde._types import Array
from emsde._validation import as_count

_DROP_STEPS = 200
# An unbounded surface is examined out to this multiple of its distance from the origin, and at least this far.
_RANGE = 100.0
_FAR = 1e14


class _Linearised(NamedTuple):
    """The Jacobian of r, as a symmetric matrix and what a move along the normal adds to the rest."""

    matrix: Matrix
    normal: Vector
    coupling: Vector

    def solve(self, residual: Vector) -> list[Node]:
        across = dot(self.normal, residual)
        return solve_downhill(self.matrix, [r - across * c for r, c in zip(residual, self.coupling, strict=True)])


class LevelSet(SearchedSurface):
    """The points with `f(x) = 0`. The positive side is where `f(x) > 0`.

    Args:
        f: A smooth, traceable function of a vector of length `dim`. Its gradient must not vanish on the surface.
        dim: The dimension of the space.
        reach: The reach, if known. The default is estimated from the curvature, and from how close two parts come.

    Raises:
        TypeError: If `f` cannot be traced.
        ValueError: If `f` does not give one number, or no point is found where it is 0.

    Example:
        >>> ellipse = emsde.LevelSet(lambda x: x[0] ** 2 + 4 * x[1] ** 2 - 1, dim=2)
        >>> print(ellipse.project([0, 2]).round(9) + 0, round(ellipse.reach, 4))
        [0.  0.5] 0.25
    """

    def __init__(self, f: Callable[[Array], ArrayLike], dim: int, *, reach: float | None = None) -> None:
        dim = as_count("dim", dim)
        margin = traced_function("LevelSet", f, list(range(dim)), dim, "x, as in `lambda x: x @ x - 1`")
        super().__init__(dim, [margin], (as_reach(reach),))
        if not len(self._points):
            raise ValueError("found no point where f is 0 and its gradient is not; f must change sign on the surface")

    @cached_property
    def reach(self) -> float:
        return float(self._options[0] or estimated_reach(self, self._range, self._derivatives[1:]))

    def __repr__(self) -> str:
        return f"LevelSet(f, dim={self._dim})"

    @cached_property
    def _locator(self) -> _core.Locator:
        f = Function(state(self._dim), self._derivatives).compiled
        return _core.Locator("level set", self._dim, self.reach, (), 0, 0, f)

    def _margin(self, x: Vector) -> Node:
        return substitute(self._nodes, dict(zip(state(self._dim), x, strict=True)))[0]

    def _frame(self, x: Vector) -> tuple[Node, list[Node], Node]:
        """The distance to first order, the unit normal, and 1 / |g|."""
        margin, *slope = substitute(self._derivatives[: 1 + self._dim], dict(zip(state(self._dim), x, strict=True)))
        scale = 1 / sqrt(dot(slope, slope))
        return margin * scale, [entry * scale for entry in slope], scale

    def _dropped(self, x: Vector) -> tuple[Vector, Vector]:
        """One Newton step is enough for an x that is on the surface already."""
        height, normal, _ = self._frame(x)
        point = [u - height * n for u, n in zip(x, normal, strict=True)]
        return point, self._frame(point)[1]

    @cached_property
    def _dropper(self) -> Probe:
        code, x = Procedure(), state(self._dim)
        *point, damping, running = code.declare([*x, 1, 1])
        height, normal, _ = self._frame(point)
        is_far = abs(height) > 1e-10 * (sqrt(dot(point, point)) + 1e-6 * sqrt(dot(x, x)))
        with code.loop(running, _DROP_STEPS):
            trial = [u - damping * height * n for u, n in zip(point, normal, strict=True)]
            accepted = abs(self._margin(trial)) < abs(self._margin(point))
            moved = select_each(accepted, trial, point)
            code.assign([*point, damping, running], [*moved, select(accepted, 1, damping / 4), is_far])
        results = [select(abs(height) < INFINITY, select(running, NAN, entry), NAN) for entry in (*point, *normal)]
        return Probe(results, self._dim, {}, code)

    def _residual(self, x: Vector, point: Vector) -> list[Node]:
        height, normal, _ = self._frame(point)
        arm = [a - b for a, b in zip(point, x, strict=True)]
        return [entry + (height - dot(normal, arm)) * n for entry, n in zip(arm, normal, strict=True)]

    def _linearised(self, x: Vector, point: Vector) -> _Linearised:
        (_, n, scale), hessian = self._frame(point), self._expand(point)[2]
        weight, indices = self._distance(x, point) * scale, range(self._dim)
        bent = [dot(row, n) for row in hessian]
        across = dot(bent, n)
        tangential = [entry - across * part for entry, part in zip(bent, n, strict=True)]
        matrix = [
            [float(i == j) + weight * (hessian[i][j] - n[i] * bent[j] - tangential[i] * n[j]) for j in indices]
            for i in indices
        ]
        return _Linearised(matrix, n, [weight * entry for entry in tangential])

    def _distance(self, x: Vector, point: Vector) -> Node:
        return dot(self._frame(point)[1], [a - b for a, b in zip(x, point, strict=True)])

    def _foot(self, code: Procedure, x: Vector) -> Foot:
        """Where Newton's method fails, the distance is NaN."""
        *point, damping, running = code.declare([*x, 1, 1])
        residual = self._residual(x, point)
        size, arm = dot(residual, residual), [a - b for a, b in zip(point, x, strict=True)]
        with code.loop(running, NEWTON_STEPS):
            trial = [a - damping * b for a, b in zip(point, self._linearised(x, point).solve(residual), strict=True)]
            remaining = self._residual(x, trial)
            accepted = dot(remaining, remaining) <= size
            moved = select_each(accepted, trial, point)
            goes_on = ~(size <= 1e-22 * (dot(point, point) + dot(arm, arm)))
            code.assign([*point, damping, running], [*moved, select(accepted, 1, damping / 4), goes_on])
        # The loop's result has no derivatives. Two more steps from it, with the Jacobian held constant, give the same
        # point with its exact first and second derivatives in x.
        matrix, *vectors = self._linearised(x, point)
        normal, coupling, *rows = ([hold(entry) for entry in code.let(row)] for row in (*vectors, *matrix))
        point = [hold(entry) for entry in point]
        for _ in range(2):
            step = _Linearised(rows, normal, coupling).solve(self._residual(x, point))
            point = [a - b for a, b in zip(point, step, strict=True)]
        return Foot(point, select(hold(running), NAN, self._distance(x, point)), self._frame(point)[1], ~running)

    def _may_be_within(self, x: Vector, distance: Node, bend: Node) -> Node:
        return self._excess(x, distance) < distance**2 * bend

    def _excess(self, x: Vector, distance: Node) -> Node:
        """How far |f| is above what its slope accounts for over the distance, with some to spare."""
        margin, slope, _ = self._expand(x)
        return abs(margin) - 1.5 * distance * sqrt(dot(slope, slope))

    @cached_property
    def _bend(self) -> float:
        """Twice the least bend that makes `_may_be_within` hold at samples within the reach."""
        (samples, normals), (*x, distance) = self._drop(self._range), state(self._dim + 1)
        distances = (self.reach if self.reach < math.inf else _RANGE) * np.resize(
            [0.03, -0.1, 0.3, -0.6, 0.95, -0.03, 0.1, -0.3, 0.6, -0.95], len(samples)
        )
        shifted = np.column_stack([samples + at_time(0, distances[:, None] * normals), np.abs(distances)])
        needed = Probe([self._excess(x, distance) / distance**2], self._dim + 1, {})(shifted)
        return 2 * float(needed[np.isfinite(needed)].max(initial=0))

    @cached_property
    def _points(self) -> Array:
        """Points of the surface, from samples of all scales."""
        return self._drop(samples_for(self._nodes, self._dim, {}))[0][:, 1:]

    @cached_property
    def _anchor(self) -> Array:
        return self._points[np.argmin(lengths(self._points))]

    @cached_property
    def _whole(self) -> Array | None:
        """Points all over the surface, if it is bounded in the coordinates that f depends on."""
        is_used = np.array([depends(self._nodes, [coordinate]) for coordinate in state(self._dim)])
        from_afar = self._drop(at_time(0, _FAR * directions(64, self._dim)))[0][:, 1:]
        extent, far_extent = (
            lengths((one - self._anchor)[:, is_used]).max(initial=0) for one in (self._points, from_afar)
        )
        # A bounded surface looks the same from any distance. If f overflows far away, it has to be a small one.
        if far_extent > 4 * extent if len(from_afar) else extent > 10 * _RANGE:
            return None
        return np.where(is_used, self._points, ball(len(self._points), self._dim))

    @cached_property
    def _range(self) -> Array:
        near = self._points[lengths(self._points - self._anchor) < _RANGE * max(math.hypot(*self._anchor), 1)]
        return at_time(0, near if self._whole is None else self._whole)

    def _default_region(self) -> Array:
        if self._whole is None:
            return self._anchor + ball(REGION_POINTS, self._dim)
        return self._whole[:: math.ceil(len(self._whole) / REGION_POINTS)]
