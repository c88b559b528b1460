"""Exact derivatives, by forward mode. A switch is held on its present side."""

from collections.abc import Mapping

from emsde._graph.nodes import ONE, ZERO, Node, Vector, apply, is_zero, select, total, variables
from emsde._graph.operations import OPERATIONS
from emsde._graph.traversal import substitute, walk

_STEEP_AT_ZERO = ("sqrt", "cbrt", "power")


def _tangent(node: Node, tangents: list[Node]) -> Node:
    if node.op == "select":
        return select(node.args[0], tangents[1], tangents[2])
    if node.op in ("minimum", "maximum"):
        a, b = node.args
        return select(b < a if node.op == "minimum" else a < b, tangents[1], tangents[0])
    if node.op not in OPERATIONS:
        raise TypeError("a callback has no derivative")
    slopes = OPERATIONS[node.op].slopes
    if slopes is None:
        return ZERO
    result = total(tangent * slope for tangent, slope in zip(tangents, slopes(apply, node, *node.args), strict=True))
    if node.op in _STEEP_AT_ZERO:
        # Where sqrt(max(x, 0)) is flat, its derivative is 0 and not 0 / 0.
        return select(apply("equal", node.args[0], 0) & apply("equal", tangents[0], 0), 0, result)
    return result


def derivative(roots: Vector, direction: Mapping[Node, Node]) -> list[Node]:
    """The rate of change of each root as each variable in `direction` moves at the given rate."""
    tangents = dict(direction)
    for node in walk(roots):
        inner = [tangents.get(arg, ZERO) for arg in node.args]
        if not all(map(is_zero, inner)):
            tangents[node] = _tangent(node, inner)
    return [tangents.get(root, ZERO) for root in roots]


def along(roots: Vector, x: Vector, direction: Vector) -> list[Node]:
    return derivative(roots, dict(zip(x, direction, strict=True)))


def second_along(roots: Vector, x: Vector, direction: Vector) -> list[Node]:
    """v' f'' v, with the direction v held still even where it depends on x."""
    held = [v if v.is_constant else stand_in for v, stand_in in zip(direction, variables("held", len(x)), strict=True)]
    return substitute(along(along(roots, x, held), x, held), dict(zip(held, direction, strict=True)))


def gradient(root: Node, x: Vector) -> list[Node]:
    present = set(walk([root]))
    return [derivative([root], {coordinate: ONE})[0] if coordinate in present else ZERO for coordinate in x]
