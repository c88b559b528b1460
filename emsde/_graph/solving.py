"""One step of solving left = right: the outermost operation of the left side moves to the right.

Both stopping conditions and surfaces are read this way. For example, log(x) + 1 = b becomes log(x) = b - 1, and then
x = exp(b - 1).
"""

from collections.abc import Callable
from typing import NamedTuple

from emsde._graph.nodes import Node, apply
from emsde._graph.operations import OPERATIONS


class Peeled(NamedTuple):
    """The equation left = right, one operation simpler than before."""

    left: Node
    right: Node
    # An inequality keeps its direction if this is 1, and turns round if it is -1. None means that is not known.
    direction: int | None


def is_increasing(op: str) -> bool:
    """Whether the operation is increasing, and has an inverse."""
    return op in OPERATIONS and OPERATIONS[op].inverse is not None


def peel(left: Node, right: Node, is_known: Callable[[Node], bool]) -> Peeled | None:
    """Moves the outermost operation to the right. Returns None unless it is one-to-one in its only unknown operand."""
    if left.op == "negative":
        return Peeled(left.args[0], -right, -1)
    if left.op in OPERATIONS and (inverse := OPERATIONS[left.op].inverse):
        return Peeled(left.args[0], inverse(apply, right), 1)
    if left.op not in ("add", "subtract", "multiply", "divide"):
        return None
    a, b = left.args
    if left.op in ("add", "multiply") and not is_known(b):
        a, b = b, a
    if left.op == "subtract" and not is_known(b):
        return Peeled(b, a - right, -1) if is_known(a) else None
    if not is_known(b):
        return None
    if left.op == "add":
        return Peeled(a, right - b, 1)
    if left.op == "subtract":
        return Peeled(a, right + b, 1)
    if left.op == "multiply":
        return Peeled(a, right / b, _sign(b))
    return Peeled(a, right * b, None)


def _sign(factor: Node) -> int | None:
    if not factor.is_constant:
        return None
    return -1 if factor.value < 0 else 1
