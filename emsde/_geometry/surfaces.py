"""What every surface offers, and the two with a projection in closed form.

A surface is defined by graph nodes, so that one found in a drift can move with the model's parameters. The public
methods call the core's routines. A step needs derivatives too, so `_foot` gives the closest point as graphs.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from emsde import _core
from emsde._geometry.probing import Probe, at_time, ball, directions
from emsde._graph.functions import dot, sqrt
from emsde._graph.nodes import ONE, Node, Vector, constant, state
from emsde._graph.traversal import FlatGraph, bind, flatten, is_opaque, unflatten
from emsde._interrupts import timed_parts
from emsde._messages import brief, show
from emsde._program.procedure import Procedure
from emsde._tracing import shapes
from emsde._tracing.arguments import Arguments
from emsde._tracing.branches import Untraceable
from emsde._tracing.tracer import trace_fully
from emsde._types import Array, Floats, Params
from emsde._validation import as_array, as_number, as_points

REGION_POINTS = 512

# What defines a surface besides its nodes, such as the axis of a graph.
Options = tuple[float | None, ...]


class Foot(NamedTuple):
    """The closest point of a surface, as a differentiable function of x."""

    point: Vector
    distance: Node
    normal: Vector
    converged: Node = ONE


class _Located(NamedTuple):
    feet: Array
    distances: Array
    normals: Array
    outcomes: NDArray[np.str_]


class Surface(ABC):
    """The base class of `Hyperplane`, `Sphere`, `Graph` and `LevelSet`, which are the only kinds.

    Each method takes one point or an `(n, dim)` array, and answers in kind.

    Example:
        >>> isinstance(emsde.Sphere([0, 0], 1), emsde.Surface)
        True
    """

    # Whether the closest point has to be searched for, because there is no formula for it.
    _searches = False

    def __init__(self, dim: int, nodes: Vector, options: Options = ()) -> None:
        self._dim, self._nodes, self._options = dim, tuple(nodes), options

    @classmethod
    def _from_nodes(cls, dim: int, nodes: Vector, options: Options = ()) -> Self:
        surface = cls.__new__(cls)
        Surface.__init__(surface, dim, nodes, options)
        return surface

    @property
    def dim(self) -> int:
        """The dimension of the space that the surface lies in."""
        return self._dim

    @property
    @abstractmethod
    def reach(self) -> float:
        """The distance within which every point has one closest point."""

    def project(self, x: ArrayLike) -> Array:
        """Finds the closest point of the surface.

        Returns:
            An array shaped like `x`.

        Raises:
            ValueError: If `x` has the wrong shape, or a point has no unique closest point.

        Example:
            >>> emsde.Sphere([0, 0], 1).project([3, 4])
            array([0.6, 0.8])
        """
        located, chosen = self._locate(x, must_be_unique=True)
        return located.feet[chosen]

    def signed_distance(self, x: ArrayLike) -> Floats:
        """Measures the distance to the surface. It is positive along the normal, outside a sphere and above a graph.

        Returns:
            A number for one point, or an `(n,)` array.

        Raises:
            ValueError: If `x` has the wrong shape, or no closest point is found.

        Example:
            >>> emsde.Sphere([0, 0], 1).signed_distance([[3, 4], [0, 0]])
            array([ 4., -1.])
        """
        located, chosen = self._locate(x, must_be_unique=False)
        return located.distances[chosen]

    def normal(self, x: ArrayLike) -> Array:
        """Finds the unit normal at the closest point. It points to the positive side.

        Returns:
            An array shaped like `x`.

        Raises:
            ValueError: If `x` has the wrong shape, or a point has no unique closest point.

        Example:
            >>> emsde.Sphere([0, 0], 2).normal([0, 0.5])
            array([0., 1.])
        """
        located, chosen = self._locate(x, must_be_unique=True)
        return located.normals[chosen]

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    def __reduce__(self) -> tuple[object, ...]:
        return _restore, (type(self), self._dim, flatten(self._nodes), self._options)

    @property
    def _identity(self) -> tuple[object, ...]:
        return self._dim, tuple(node.value if node.is_constant else node for node in self._nodes), self._options

    def _bind(self, params: Params) -> Self:
        nodes = tuple(bind(self._nodes, params))
        return self if nodes == self._nodes else self._from_nodes(self._dim, nodes, self._options)

    @abstractmethod
    def _margin(self, x: Vector) -> Node:
        """A cheap function with the sign of the signed distance."""

    @abstractmethod
    def _foot(self, code: Procedure, x: Vector) -> Foot:
        """Writes the code that finds the closest point, with its derivatives. It is right within the reach."""

    def _may_be_within(self, x: Vector, distance: Node, bend: Node) -> Node:
        """A cheap test that holds at every point within `distance` of the surface, and maybe at some others."""
        return abs(self._foot(Procedure(), x).distance) < distance

    @property
    def _bend(self) -> float:
        """A bound on the surface's second derivatives, which `_may_be_within` takes as `bend`."""
        return 0.0

    def _dropped(self, x: Vector) -> tuple[Vector, Vector]:
        """Some point of the surface near x, and the normal there."""
        foot = self._foot(Procedure(), x)
        return foot.point, foot.normal

    @cached_property
    def _dropper(self) -> Probe:
        point, normal = self._dropped(state(self._dim))
        return Probe([*point, *normal], self._dim, {})

    def _drop(self, samples: Array) -> tuple[Array, Array]:
        """The samples moved onto the surface, and the normals there, leaving out those that fail."""
        values = self._dropper(samples)
        kept = np.isfinite(values).all(axis=1)
        return at_time(samples[kept, 0], values[kept, : self._dim]), values[kept, self._dim :]

    def _default_region(self) -> Array:
        """Points near the part of the surface that is used when nothing says where paths go."""
        anchor, _ = self._drop(np.zeros((1, 1 + self._dim)))
        return anchor[:, 1:].sum(axis=0) + ball(REGION_POINTS, self._dim)

    @property
    @abstractmethod
    def _locator(self) -> _core.Locator: ...

    def _locate_all(self, points: Array) -> _Located:
        feet, distances, normals = np.empty_like(points), np.empty(len(points)), np.empty_like(points)
        found = np.empty(len(points), np.int64)
        for part in timed_parts(len(points), first_size=1 if self._searches else 4096):
            self._locator(points[part], feet[part], distances[part], normals[part], found[part])
        return _Located(feet, distances, normals, np.array(_core.OUTCOMES)[found])

    def _locate(self, x: ArrayLike, must_be_unique: bool) -> tuple[_Located, int | slice]:
        """The answers for all points, and the index that gives them the shape in which x came."""
        points, is_single = as_points("x", x, self._dim)
        located = self._locate_all(points)
        lost, ambiguous = points[located.outcomes == "lost"], points[located.outcomes == "ambiguous"]
        if len(lost):
            raise ValueError(
                f"found no closest point to {show(lost[0])} on {self}; the surface must be smooth and defined near it"
            )
        if must_be_unique and len(ambiguous):
            raise ValueError(
                f"{show(ambiguous[0])} has no unique closest point on {self}; "
                f"use points within the reach, {self.reach:.6g}"
            )
        return located, 0 if is_single else slice(None)


def _restore(kind: type[Surface], dim: int, graph: FlatGraph, options: Options) -> Surface:
    return kind._from_nodes(dim, unflatten(graph), options)


def _as_vector(name: str, value: ArrayLike) -> Array:
    vector = np.atleast_1d(as_array(name, value))
    if vector.ndim != 1 or not vector.size:
        raise ValueError(f"{name} must be a vector of length dim, but has shape {vector.shape}")
    return vector


def as_reach(reach: float | None) -> float | None:
    return reach if reach is None or reach == math.inf else as_number("reach", reach, positive=True)


def traced_function(kind: str, f: Callable[[Array], ArrayLike], used: list[int], dim: int, example: str) -> Node:
    """The graph of a user's function of some of the coordinates."""
    if not callable(f):
        raise TypeError(f"f must be a function of {example}, but is {brief(f)}")
    try:
        traced = trace_fully(lambda t, x: f(x[used]), shapes.number("f", dim), Arguments({}), region=None)
    except Untraceable as error:
        raise TypeError(f"a {kind} needs the derivatives of f, but f cannot be traced: {error}") from None
    node: Node = traced.nodes_or_nan.item()
    if is_opaque([node]):
        raise TypeError(f"a {kind} needs the derivatives of f, but f cannot be traced")
    return node


class Hyperplane(Surface):
    """The points with `normal . x = offset`.

    Args:
        normal: A vector of length `dim`, which points to the positive side. It need not have length 1.
        offset: The right-hand side.

    Raises:
        ValueError: If the normal is zero, or a number is not finite.

    Example:
        >>> emsde.Hyperplane([0, 2], 1)
        Hyperplane(normal=(0, 1), offset=0.5)
    """

    def __init__(self, normal: ArrayLike, offset: float = 0.0) -> None:
        vector = _as_vector("normal", normal)
        length = math.hypot(*vector)
        if length == 0:
            raise ValueError("normal is zero, which defines no hyperplane; give it a direction")
        super().__init__(len(vector), [constant(value / length) for value in (*vector, as_number("offset", offset))])

    @property
    def unit_normal(self) -> Array:
        """The normal, scaled to length 1."""
        return self._normal.copy()

    @cached_property
    def _normal(self) -> Array:
        return np.array([node.value + 0 for node in self._nodes[:-1]])

    @property
    def offset(self) -> float:
        """The offset that goes with `unit_normal`."""
        return float(self._nodes[-1].value)

    @property
    def reach(self) -> float:
        return math.inf

    def __repr__(self) -> str:
        return f"Hyperplane(normal={show(self.unit_normal)}, offset={self.offset + 0:.6g})"

    @cached_property
    def _locator(self) -> _core.Locator:
        return _core.Locator("hyperplane", self._dim, math.inf, self.unit_normal.tolist(), self.offset, 0, None)

    def _margin(self, x: Vector) -> Node:
        return dot(self._nodes[:-1], x) - self._nodes[-1]

    def _foot(self, code: Procedure, x: Vector) -> Foot:
        *normal, offset = self._nodes
        height = dot(normal, x)
        # With the terms in this order, a threshold in one coordinate is hit without rounding.
        return Foot([u - height * n + offset * n for u, n in zip(x, normal, strict=True)], height - offset, normal)


class Sphere(Surface):
    """The points at distance `radius` from `center`. The positive side is outside.

    Raises:
        ValueError: If the radius is not positive, or a number is not finite.

    Example:
        >>> emsde.Sphere([1, 0], 2).reach
        2.0
    """

    def __init__(self, center: ArrayLike, radius: float) -> None:
        numbers = [*_as_vector("center", center), as_number("radius", radius, positive=True)]
        super().__init__(len(numbers) - 1, [constant(value) for value in numbers])

    @property
    def center(self) -> Array:
        return np.array([node.value + 0 for node in self._nodes[:-1]])

    @property
    def radius(self) -> float:
        return float(self._nodes[-1].value)

    @property
    def reach(self) -> float:
        return self.radius

    def __repr__(self) -> str:
        return f"Sphere(center={show(self.center)}, radius={self.radius:.6g})"

    @cached_property
    def _locator(self) -> _core.Locator:
        return _core.Locator("sphere", self._dim, self.radius, self.center.tolist(), 0, 0, None)

    def _arm(self, x: Vector) -> list[Node]:
        return [u - centre for u, centre in zip(x, self._nodes, strict=False)]

    def _margin(self, x: Vector) -> Node:
        return dot(self._arm(x), self._arm(x)) - self._nodes[-1] ** 2

    def _foot(self, code: Procedure, x: Vector) -> Foot:
        *center, radius = self._nodes
        length = sqrt(dot(self._arm(x), self._arm(x)))
        normal = [u * (1 / length) for u in self._arm(x)]
        return Foot([centre + radius * n for centre, n in zip(center, normal, strict=True)], length - radius, normal)

    def _may_be_within(self, x: Vector, distance: Node, bend: Node) -> Node:
        """Tests (r - d)^2 < |x - center|^2 < (r + d)^2, which is exact for d < r and needs no square root."""
        radius = self._nodes[-1]
        return abs(dot(self._arm(x), self._arm(x)) - (radius**2 + distance**2)) < 2 * radius * distance

    def _default_region(self) -> Array:
        return self.center + self.radius * directions(REGION_POINTS, self._dim)
