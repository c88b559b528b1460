"""Takes a stopping condition apart into comparisons, each with a smooth level where it can be had."""

from emsde._graph.calculus import derivative
from emsde._graph.nodes import ONE, ZERO, Node, Vector, apply, is_zero, select
from emsde._graph.operations import COMPARISONS
from emsde._graph.traversal import is_opaque, substitute, walk


def atoms(conditions: Vector) -> list[Node]:
    """The comparisons that the conditions' logic joins."""
    order = walk(conditions, lambda node: () if node.op in COMPARISONS else node.args)
    return [node for node in order if node.op in COMPARISONS]


def level(atom: Node) -> Node | None:
    """Positive where the comparison holds. None if it can only be tested, point by point."""
    return None if atom.op == "equal" or is_opaque([atom]) else atom.args[1] - atom.args[0]


def tests_equality(atom: Node) -> bool:
    """Of something that moves continuously."""
    if atom.op != "equal":
        return False
    moving = [node for node in walk([atom]) if node.op == "variable" and node.value[0] != "parameter"]
    difference = atom.args[0] - atom.args[1]
    return any(not is_zero(derivative([difference], {leaf: ONE})[0]) for leaf in moving)


def _split(atom: Node) -> Node:
    """abs(x) >= 1 is two barriers, and a path may touch the one that it ends far from."""
    for side, operand in enumerate(atom.args):
        other = atom.args[1 - side]

        def compare(piece: Node, side: int = side, other: Node = other) -> Node:
            return apply(atom.op, other, piece) if side else apply(atom.op, piece, other)

        if other.is_constant and operand.is_boolean:
            return select(operand, compare(ONE), compare(ZERO))
        if other.is_constant and operand.op == "select" and any(arg.is_constant for arg in operand.args):
            return select(operand.args[0], compare(operand.args[1]), compare(operand.args[2]))
        if atom.op != "equal" and operand.op in ("absolute", "maximum", "minimum"):
            a, b = (operand.args[0], -operand.args[0]) if operand.op == "absolute" else operand.args
            either_suffices = (operand.op == "minimum") != bool(side)
            return compare(a) | compare(b) if either_suffices else compare(a) & compare(b)
    return atom


def simplified(conditions: Vector) -> list[Node]:
    conditions = list(conditions)
    while changes := {atom: parts for atom in atoms(conditions) if (parts := _split(atom)) is not atom}:
        conditions = substitute(conditions, changes)
    return conditions
