"""Writes the code that follows a straight line until it enters a set, whatever the set's shape.

A condition can change only at an edge, where one of its switches does: a comparison, or the cell that an array is read
at. So a ray goes from edge to edge, and tests the condition just beyond each. The next edge is foreseen from each
margin's first two derivatives along the ray, which is exact for planes, spheres and bilinear cells. If some switch
turns out to change sooner, the stride is halved. So no thin part of the set is stepped over.

Far from the set, a ray passes over as many cells of data at once as `clearance.py` allows.

A place is a time followed by a state, and a way is a direction in which to move a place.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from emsde._geometry.clearance import Clearance
from emsde._geometry.jump_sizes import finite_or
from emsde._geometry.jumps import with_plain_switches
from emsde._graph.calculus import along, gradient, is_piecewise_constant
from emsde._graph.functions import any_of, floor, maximum, minimum, picked, select, select_each, sqrt, total
from emsde._graph.nodes import INFINITY, TIME, ZERO, Node, Term, Vector, apply, state, table, variables
from emsde._graph.operations import COMPARISONS
from emsde._graph.traversal import dependents, depends, substitute, walk
from emsde._program.procedure import Procedure

MOST_EDGES = 100_000
# An edge is crossed by this share of the ray's length, and further if rounding calls for it.
_NUDGE, _ROUNDING = 1e-12, 2e-15


# Two derivatives foresee nothing of a bump from its flat tail. So a function that can make one gets stairs in its
# argument, and a stride passes one stair at most: an eighth of a wave, or a change by a factor of about 1.6.
_STAIRS: dict[str, Callable[..., Node]] = {
    "floor": lambda x: x,
    **dict.fromkeys(("sin", "cos", "tan"), lambda x: x * (4 / math.pi)),
    **dict.fromkeys(("exp", "expm1", "tanh", "arctan", "erf", "erfc", "cosh"), lambda x: 2 * apply("arcsinh", x)),
    "divide": lambda a, b: 2 * apply("log", abs(b)),
    "power": lambda a, b: 2 * (apply("arcsinh", b) if a.is_constant else apply("log", abs(a))),
}


class Hit(NamedTuple):
    """Where a ray ends. The two places are on either side of the set's edge, or both at the end of a clear ray."""

    is_hit: Node
    # The multiple of the way that was covered.
    length: Node
    before: Vector
    beyond: Vector
    # The gradient of the edge that was hit, in the time and the state, with either sign.
    slopes: Vector
    # Whether the ray was given up after `MOST_EDGES`.
    is_lost: Node


class _Edge(NamedTuple):
    """A switch changes where `quantity` reaches `low` from above or `high` from below. A comparison has no `high`."""

    quantity: Node
    low: Node = ZERO
    high: Node | None = None
    is_skipped: Node = ZERO


class Region:
    """The set where a condition holds."""

    def __init__(self, condition: Node, dim: int, clearances: Sequence[Clearance], has_noise: bool = True) -> None:
        self._has_noise = has_noise
        self._condition, self._here, self._way = condition, (TIME, *state(dim)), variables("way", 1 + dim)
        clearances = [one for one in clearances if depends([condition], [one.field.value])]
        self._cells = minimum(*[one.cells for one in clearances] or [ZERO])
        self._indices = [index for one in clearances for index in one.field.indices]
        plain, *data = with_plain_switches([condition, *[one.field.value for one in clearances], *self._indices])
        moving = dependents([plain], self._here)
        nodes = [node for node in walk([plain]) if node in moving]
        ordinary = set(walk([plain], lambda node: () if node in data else node.args)) - dependents([plain], data)
        switches = [node for node in nodes if node.op in (*COMPARISONS, "floor", "search")]
        self._switches = [condition, *[node for node in switches if node in ordinary]]
        self._switches_of_data = [node for node in switches if node not in ordinary]
        edges = dict.fromkeys(_edge_of(node, ZERO if node in ordinary else self._cells) for node in nodes)
        self._edges = [edge for edge in edges if edge and not is_piecewise_constant([edge.quantity], self._here)]
        rates = along([edge.quantity for edge in self._edges], self._here, self._way)
        self._lengths = list(map(_length_to, self._edges, rates, along(rates, self._here, self._way)))
        # The indices of the coordinates that the condition reads.
        self.coordinates = [i for i, x in enumerate(self._here[1:]) if x in nodes]

    def holds(self, place: Vector) -> Node:
        return self._at([self._condition], place)[0]

    def may_meet(self, start: Vector, way: Vector) -> Node:
        """A quick test, which fails only if the whole way is clear."""
        end = [u + entry for u, entry in zip(start, way, strict=True)]
        is_near = any_of(length <= 1 for length in self._at(self._lengths, start, way))
        return is_near | self._differs(start, end) | self.holds(start)

    def follow(self, code: Procedure, start: Vector, way: Vector, longest: Term) -> Hit:
        """Follows up to `longest` times the way."""
        sizes = [total(abs(vector[1 + i]) for i in self.coordinates) for vector in (start, way)]
        (least,) = code.let([_NUDGE * longest + finite_or(_ROUNDING * sizes[0] / sizes[1], 0)])
        length, limit, nudge, edge, is_hit, running = code.declare([0, INFINITY, least, 0, 0, 1])
        before, beyond = code.declare(start), code.declare(start)
        with code.loop(running, MOST_EDGES):
            nearest, index = INFINITY, ZERO
            for k, candidate in enumerate(self._at(self._lengths, beyond, way)):
                nearest, index = select_each(candidate < nearest, [candidate, k], [nearest, index])
            stride, index = code.let([minimum(nearest, limit, longest - length), index])
            lengths = code.let([length + maximum(stride - nudge, 0), minimum(length + stride + nudge, longest)])
            short, far = (code.let(u + s * entry for u, entry in zip(start, way, strict=True)) for s in lengths)
            short = code.let(select_each(stride > nudge, short, beyond))
            far = far if self._has_noise else code.let(self._round_a_corner(short, far))
            is_early, is_inside = code.let([(stride > nudge) & self._differs(beyond, short), self.holds(far)])
            # Rounding can hide an edge that is this close, so the nudge grows until the ray gets over it.
            grown = select(is_early | (stride <= nudge), 4 * nudge, maximum(nudge / 2, least))
            kept = [length, is_hit, *before, *beyond]
            taken = [lengths[1], is_inside, *select_each(is_inside, short, far), *far]
            goes_on = is_early | (~is_inside & (lengths[1] < longest))
            code.assign(kept, select_each(is_early, kept, taken))
            code.assign([limit, nudge, edge, running], [select(is_early, stride / 2, INFINITY), grown, index, goes_on])
        slopes = gradient(picked(self._way[0], [one.quantity for one in self._edges] or [ZERO]), self._here)
        return Hit(is_hit, length, before, beyond, self._at(substitute(slopes, {self._way[0]: edge}), before), running)

    def _round_a_corner(self, short: Vector, far: Vector) -> Vector:
        """With no noise a ray may cross two edges at once, and would slip between cells that share only a corner."""
        for i in self.coordinates:
            beside = [*short[: 1 + i], far[1 + i], *short[2 + i :]]
            far = select_each(self.holds(beside) & ~self.holds(far), beside, far)
        return far

    def _differs(self, one: Vector, other: Vector) -> Node:
        """Whether an edge that matters lies between the two places."""

        def changes(nodes: Vector, by: Term = 0) -> Node:
            return any_of(abs(a - b) > by for a, b in zip(self._at(nodes, one), self._at(nodes, other), strict=True))

        (cells,) = self._at([self._cells], one)
        return changes(self._switches) | select(
            cells > 0, changes(self._indices, cells), changes(self._switches_of_data)
        )

    def _at(self, nodes: Vector, place: Vector, way: Vector = ()) -> list[Node]:
        return substitute(nodes, dict(zip([*self._here, *self._way], [*place, *way], strict=False)))


def _edge_of(node: Node, clear_cells: Node) -> _Edge | None:
    """A kink counts too, since the derivatives change there. So does each stair of `_STAIRS`."""
    spare = maximum(clear_cells - 1, 0)
    if node.op in (*COMPARISONS, "minimum", "maximum", "absolute"):
        return _Edge(node.args[0] - (*node.args, ZERO)[1], is_skipped=clear_cells > 0)
    if node.op in _STAIRS:
        quantity = _STAIRS[node.op](*node.args)
        return _Edge(quantity, floor(quantity) - spare, floor(quantity) + 1 + spare)
    if node.op == "search":
        knots = table(np.r_[-np.inf, np.frombuffer(node.args[1].value)[1:], np.inf])
        return _Edge(node.args[0], apply("take", node - spare, knots), apply("take", node + 1 + spare, knots))
    return None


def _length_to(edge: _Edge, rate: Node, bend: Node) -> Node:
    """The least s >= 0 at which quantity + rate s + bend s^2 / 2 reaches the edge, or infinity."""
    if edge.high is None and not bend.is_zero:
        approach = select(edge.quantity < 0, rate, -rate)
        length = 2 * abs(edge.quantity) / (approach + sqrt(rate**2 - 2 * bend * edge.quantity))
    else:
        target = edge.low if edge.high is None else select(rate > 0, edge.high, edge.low)
        length = (target - edge.quantity) / rate
    return select((length >= 0) & ~edge.is_skipped, length, INFINITY)
