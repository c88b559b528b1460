"""Walks over graphs. None of them recurses, since a graph may be far deeper than Python's stack."""

import operator
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence

from emsde._graph.nodes import Node, Term, Vector, apply, constant, make, parameter, table_of
from emsde._graph.operations import OPERATIONS
from emsde._types import Params

# Each node's operation, the places of its operands and its value; then the places of the roots.
FlatGraph = tuple[list[tuple[str, tuple[int, ...], object]], list[int]]

_ARGS = operator.attrgetter("args")


def walk(roots: Iterable[Node], children: Callable[[Node], Sequence[Node]] = _ARGS) -> list[Node]:
    """Each node once, after its children."""
    order: list[Node] = []
    seen: set[Node] = set()
    # Each entry is a node, and those of its siblings that are yet to be looked at.
    stack: list[tuple[Node, Iterator[Node]]] = []
    waiting = iter(roots)
    while True:
        for node in waiting:
            if node not in seen:
                seen.add(node)
                if below := children(node):
                    stack.append((node, waiting))
                    waiting = iter(below)
                    break
                order.append(node)
        else:
            if not stack:
                return order
            node, waiting = stack.pop()
            order.append(node)


def dependents(roots: Iterable[Node], leaves: Collection[Node]) -> set[Node]:
    """The leaves, and the nodes under `roots` that depend on one."""
    found = set(leaves)
    for node in walk(roots):
        if not found.isdisjoint(node.args):
            found.add(node)
    return found


def depends(roots: Iterable[Node], leaves: Collection[Node]) -> bool:
    return not set(leaves).isdisjoint(walk(roots))


def is_opaque(roots: Iterable[Node]) -> bool:
    """Whether a callback hides part of the expression."""
    return any(node.op == "call" for node in walk(roots))


def substitute(roots: Vector, replacements: Mapping[Node, Term]) -> list[Node]:
    """The graphs with all the replacements made at once, and simplified again."""
    new = {old: constant(replacement) for old, replacement in replacements.items()}
    for node in walk(roots, lambda node: () if node in replacements else node.args):
        if node not in new:
            args = tuple([new[arg] for arg in node.args])
            if args == node.args:
                new[node] = node
            elif node.op == "entries":
                new[node] = table_of(args)
            else:
                new[node] = apply(node.op, *args) if node.op in OPERATIONS else make(node.op, args, node.value)
    return [new[root] for root in roots]


def bind(roots: Vector, params: Params) -> list[Node]:
    """The graphs with numbers in place of the given parameters."""
    return substitute(roots, {parameter(name): value for name, value in params.items()})


def flatten(roots: Vector) -> FlatGraph:
    """The graphs as plain lists, which pickle at any depth."""
    places = {node: place for place, node in enumerate(walk(roots))}
    table = [(node.op, tuple(places[arg] for arg in node.args), node.value) for node in places]
    return table, [places[root] for root in roots]


def unflatten(graph: FlatGraph) -> list[Node]:
    nodes: list[Node] = []
    for op, args, value in graph[0]:
        nodes.append(make(op, tuple(nodes[place] for place in args), value))
    return [nodes[place] for place in graph[1]]
