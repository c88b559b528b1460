"""Shorthand for the expressions that have no Python operator."""

import math
from collections.abc import Iterable, Sequence
from functools import partial, reduce

from emsde._graph.nodes import INFINITY, ZERO, Node, Term, apply, constant


def select(condition: Term, yes: Term, no: Term) -> Node:
    return apply("select", condition, yes, no)


def select_each(condition: Term, yes: Iterable[Term], no: Iterable[Term]) -> list[Node]:
    return [select(condition, a, b) for a, b in zip(yes, no, strict=True)]


def picked(choice: Node, options: Sequence[Node]) -> Node:
    """options[choice], or the nearer end of them if the choice is out of range."""

    def among(first: int, last: int) -> Node:
        middle = (first + last) // 2
        return (
            options[first] if middle == first else select(choice >= middle, among(middle, last), among(first, middle))
        )

    return among(0, len(options))


def equal(a: Term, b: Term) -> Node:
    return apply("equal", a, b)


def sqrt(x: Term) -> Node:
    return apply("sqrt", x)


def normal_tail(z: Node) -> Node:
    """The chance that a standard normal exceeds z."""
    return 0.5 * apply("erfc", z * math.sqrt(0.5))


def normal_density(z: Node) -> Node:
    """The standard normal density. Taking it for 0 far out spares the slow arithmetic of subnormal numbers."""
    return select(abs(z) < 30, apply("exp", minimum(z**2, 900) * -0.5) * (1 / math.sqrt(2 * math.pi)), 0)


def floor(x: Term) -> Node:
    return apply("floor", x)


def maximum(*terms: Term) -> Node:
    return constant(reduce(partial(apply, "maximum"), terms))


def minimum(*terms: Term) -> Node:
    return constant(reduce(partial(apply, "minimum"), terms))


def total(terms: Iterable[Term]) -> Node:
    return reduce(Node.__add__, [term for term in terms if term is not ZERO], ZERO)


def dot(a: Iterable[Node], b: Iterable[Node]) -> Node:
    return total(u * v for u, v in zip(a, b, strict=True) if u is not ZERO and v is not ZERO)


def any_of(conditions: Iterable[Node]) -> Node:
    return reduce(Node.__or__, conditions, ZERO)


def as_condition(node: Node) -> Node:
    """Whether the node is true in Python's sense, that is, not zero."""
    return node if node.is_boolean else ~equal(node, 0)


def are_finite(values: Iterable[Node]) -> Node:
    """Whether no value is NaN or infinite. The small factor keeps a sum of large ones from overflowing."""
    return abs(total(2**-30 * value for value in values)) < INFINITY


def hold(node: Node) -> Node:
    """Marks a value that derivatives are to treat as a constant."""
    return apply("hold", node)


def approximately(node: Node) -> Node:
    """Marks a value on whose rounding no tie or edge of a domain depends, so its sums and products may be fused."""
    return apply("approximately", node)
