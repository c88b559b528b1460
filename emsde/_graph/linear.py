"""Reads a graph as a sum of terms with constant factors."""

from collections import defaultdict
from collections.abc import Collection

from emsde._graph.functions import total
from emsde._graph.nodes import ZERO, Node
from emsde._graph.traversal import walk


def linear_parts(root: Node, moving: Collection[Node]) -> tuple[dict[Node, float], Node]:
    """The factor of each term that is among the nodes `moving`, and the sum of the other terms."""

    def parts_of(node: Node) -> list[tuple[Node, float]]:
        a, b = (*node.args, ZERO, ZERO)[:2]
        if node not in moving:
            return []
        if node.op in ("add", "subtract"):
            return [(a, 1), (b, 1 if node.op == "add" else -1)]
        if node.op == "multiply" and a.is_constant:
            return [(b, a.value)]
        if node.op == "divide" and b.is_constant and b.value:
            return [(a, 1 / b.value)]
        return [(a, -1)] if node.op == "negative" else []

    factors = defaultdict(float, {root: 1.0})
    for node in reversed(walk([root], lambda node: [part for part, _ in parts_of(node)])):
        if parts := parts_of(node):
            factor = factors.pop(node)
            for part, weight in parts:
                factors[part] += factor * weight
    terms = {node: factor for node, factor in factors.items() if node in moving and factor}
    return terms, total(factor * node for node, factor in factors.items() if node not in moving)


def difference(a: Node, b: Node) -> Node:
    """a - b without the terms that the two have in common."""
    terms, rest = linear_parts(a - b, {node for node in walk([a - b]) if node.args})
    return total(factor * term for term, factor in terms.items()) + rest


def is_plus_or_minus(node: Node, others: Collection[Node]) -> bool:
    """Whether the graph is one of the others, or its negative, with the terms in any order."""
    return any(difference(node, sign * other).is_zero for other in others for sign in (1, -1))
