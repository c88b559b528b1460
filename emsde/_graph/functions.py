"""Shorthand for the expressions that have no Python operator."""

from collections.abc import Iterable
from functools import partial, reduce

from emsde._graph.nodes import ZERO, Node, Term, apply, constant


def select(condition: Term, yes: Term, no: Term) -> Node:
    return apply("select", condition, yes, no)


def equal(a: Term, b: Term) -> Node:
    return apply("equal", a, b)


def sqrt(x: Term) -> Node:
    return apply("sqrt", x)


def floor(x: Term) -> Node:
    return apply("floor", x)


def maximum(*terms: Term) -> Node:
    return constant(reduce(partial(apply, "maximum"), terms))


def minimum(*terms: Term) -> Node:
    return constant(reduce(partial(apply, "minimum"), terms))


def total(terms: Iterable[Term]) -> Node:
    return reduce(Node.__add__, terms, ZERO)


def dot(a: Iterable[Node], b: Iterable[Node]) -> Node:
    return total(u * v for u, v in zip(a, b, strict=True))


def any_of(conditions: Iterable[Node]) -> Node:
    return reduce(Node.__or__, conditions, ZERO)


def as_condition(node: Node) -> Node:
    """Whether the node is true in Python's sense, that is, not zero."""
    return node if node.is_boolean else ~equal(node, 0)


def hold(node: Node) -> Node:
    """The same value, which derivatives treat as a constant."""
    return apply("hold", node)


def approximately(node: Node) -> Node:
    """The same value, where no tie or edge of a domain depends on its rounding. Its sums and products may be fused."""
    return apply("approximately", node)
