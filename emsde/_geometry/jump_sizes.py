"""How far graphs jump across one switch, as graphs that can be evaluated on both sides of it.

The difference is carried through sums and products, so that what the two sides have in common cancels in the graph.
"""

import math
from collections import defaultdict
from collections.abc import Mapping

from emsde._graph.calculus import gradient
from emsde._graph.functions import dot, select
from emsde._graph.intervals import enclose
from emsde._graph.linear import difference
from emsde._graph.nodes import INFINITY, ZERO, Node, Term, Vector, apply
from emsde._graph.operations import LOGICAL
from emsde._graph.traversal import dependents, substitute, walk
from emsde._types import Array

_DEFINED_EVERYWHERE = {
    *(
        "constant",
        "variable",
        "table",
        "entries",
        "add",
        "subtract",
        "multiply",
        "negative",
        "square",
        "absolute",
        "floor",
    ),
    *("sin", "cos", "tanh", "arctan", "minimum", "maximum", "select", "search", "take", *LOGICAL),
}
# A branch's formula is used beyond its own side while the jump is at most this many times that between mirror images.
_MOST_GROWTH = 3


def may_be_undefined(roots: Vector, place: Vector) -> bool:
    """Whether the graphs may be NaN or infinite at some ordinary values of the variables `place`."""
    moving = dependents(roots, place)

    suspects = [node for node in moving if node.op not in _DEFINED_EVERYWHERE]
    lows = [bounds.low for bounds in enclose([node.args[-1] for node in suspects], {})]

    def is_at_risk(node: Node, low: Array) -> bool:
        if node.op == "divide":
            return node.args[1] in moving and not low > 0
        return node.op != "sqrt" or not low >= 0

    has_bad_number = any(node.is_constant and not math.isfinite(node.value) for node in walk(roots))
    return has_bad_number or any(map(is_at_risk, suspects, lows))


def finite_or(value: Node, otherwise: Term) -> Node:
    return select(abs(value) < INFINITY, value, otherwise)


def _factors(node: Node) -> Vector:
    """The operands that a jump keeps if they do not change: the jump of c u is c times u's, but c + u loses its c."""
    return node.args[: {"multiply": 2, "divide": 2, "select": 1}.get(node.op, 0)]


class JumpSizes:
    """The jumps of `roots` across any of their switches. `place` holds the time and then the state."""

    def __init__(self, roots: Vector, place: Vector) -> None:
        self._roots, self._place = roots, place
        self._users: dict[Node, list[Node]] = defaultdict(list)
        for node in walk(roots):
            for arg in node.args:
                self._users[arg].append(node)

    def across(
        self, switch: Node, margin: Node, above: Mapping[Node, Node], below: Mapping[Node, Node]
    ) -> dict[int, Node]:
        """The jumps that are not zero, by the roots' indices. `above` and `below` say what to replace on each side."""
        changing = set(walk([switch], lambda node: self._users.get(node, ())))

        def linear_operands(node: Node) -> Vector:
            changed = [arg for arg in node.args if arg in changing]
            is_linear = (
                node.op in ("add", "subtract", "negative")
                or (node.op == "multiply" and len(changed) == 1)
                or (node.op == "divide" and node.args[1] not in changing)
                or (node.op == "select" and node.args[0] not in changing)
            )
            return changed if is_linear else ()

        order = walk([root for root in self._roots if root in changing], linear_operands)
        others = [node for node in order if not linear_operands(node)]
        sides = zip(others, substitute(others, above), substitute(others, below), strict=True)
        sizes = {node: self._difference(high, low, margin) for node, high, low in sides}
        linear = [node for node in order if node not in sizes]
        factors = [factor for node in linear for factor in _factors(node) if factor not in changing]
        settled = dict(zip(factors, substitute(factors, above), strict=True))
        for node in linear:
            count = len(_factors(node))
            operands = [
                sizes.get(arg, settled[arg] if k < count and arg in settled else ZERO)
                for k, arg in enumerate(node.args)
            ]
            sizes[node] = apply(node.op, *operands)
        found = {k: sizes[root] for k, root in enumerate(self._roots) if root in sizes}
        found |= {k: finite_or(size, 0) for k, size in found.items() if may_be_undefined([size], self._place)}
        return {k: size for k, size in found.items() if not size.is_zero}

    def _difference(self, high: Node, low: Node, margin: Node) -> Node:
        """high - low. A branch that is NaN or has a pole beyond its own side is taken at the point's mirror image."""
        if high is low or not may_be_undefined([high, low], self._place):
            return difference(high, low)
        present = set(walk([margin]))
        names = [name for name in self._place[1:] if name in present] or self._place[:1]
        slopes = gradient(margin, names)
        normal = [slope / dot(slopes, slopes) for slope in slopes]

        def on_side(branch: Node, side: int) -> Node:
            shift = side * abs(margin) - margin
            return substitute([branch], {u: u + shift * n for u, n in zip(names, normal, strict=True)})[0]

        mirrored, extended = on_side(high, 1) - on_side(low, -1), high - low
        return select(abs(extended) > _MOST_GROWTH * abs(mirrored), mirrored, finite_or(extended, mirrored))
