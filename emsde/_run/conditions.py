"""Takes a stopping condition apart into comparisons, each with a smooth level where it can be had."""

from typing import NamedTuple

from emsde._graph.calculus import gradient
from emsde._graph.nodes import ONE, ZERO, Node, Vector, apply, is_zero, select, sqrt, undone
from emsde._graph.operations import COMPARISONS
from emsde._graph.traversal import is_opaque, substitute, walk


def atoms(conditions: Vector) -> list[Node]:
    """The comparisons that the conditions' logic joins."""
    order = walk(conditions, lambda node: () if node.op in COMPARISONS else node.args)
    return [node for node in order if node.op in COMPARISONS]


def level(atom: Node) -> Node | None:
    """Positive where the comparison holds. None if it can only be tested, point by point."""
    return None if atom.op == "equal" or is_opaque([atom]) else atom.args[1] - atom.args[0]


def _moving_leaves(root: Node) -> list[Node]:
    return [node for node in walk([root]) if node.op == "variable" and node.value[0] != "parameter"]


def tests_equality(atom: Node) -> bool:
    """Of something that moves continuously."""
    return atom.op == "equal" and not all(map(is_zero, gradient(atom.args[0] - atom.args[1], _moving_leaves(atom))))


def settled_by(atom: Node, other: Node) -> tuple[Node, Node]:
    """Whether the place where `atom` switches settles `other`, as for two thresholds on one quantity; and to what."""
    for side, operand in enumerate(atom.args):
        edge = atom.args[1 - side]
        if atom is not other and operand in other.args and _moving_leaves(operand):
            other_edge = other.args[1 - other.args.index(operand)]
            if not _moving_leaves(edge) and not _moving_leaves(other_edge):
                return ~apply("equal", edge, other_edge), substitute([other], {operand: edge})[0]
    return ZERO, ZERO


def _is_sum_of_squares(node: Node) -> bool:
    def parts_of(part: Node) -> Vector:
        is_scaled = part.op == "multiply" and part.args[0].is_constant and part.args[0].value > 0
        return part.args if part.op == "add" else part.args[1:] if is_scaled else ()

    return all(part.op == "square" or parts_of(part) for part in walk([node], parts_of))


class _Rewriter(NamedTuple):
    """One comparison, seen as `operand` against `other`. The bridge is right only for a level like a distance."""

    op: str
    is_above: bool  # it holds where the operand is the larger
    operand: Node
    other: Node

    def compare(self, operand: Node, other: Node | None = None, flipped: bool = False) -> Node:
        other = self.other if other is None else other
        return apply(self.op, other, operand) if self.is_above != flipped else apply(self.op, operand, other)

    def split(self) -> Node | None:
        """abs(x) >= 1 is two barriers, and a path may touch the one that it ends far from."""
        operand, args = self.operand, self.operand.args
        if self.other.is_constant and operand.is_boolean:
            return select(operand, self.compare(ONE), self.compare(ZERO))
        if self.other.is_constant and operand.op == "select" and any(arg.is_constant for arg in args):
            return select(args[0], self.compare(args[1]), self.compare(args[2]))
        if self.op != "equal" and operand.op in ("absolute", "maximum", "minimum"):
            a, b = map(self.compare, (args[0], -args[0]) if operand.op == "absolute" else args)
            return a | b if (operand.op == "minimum") != self.is_above else a & b
        return None

    def peel(self) -> Node | None:
        """Moves an outer function to the fixed side."""
        op, args, other = self.operand.op, self.operand.args, self.other
        if self.op == "equal" or _moving_leaves(other) or not _moving_leaves(self.operand):
            return None
        if op in ("add", "subtract") and not _moving_leaves(args[1]):
            return self.compare(args[0], other - args[1] if op == "add" else other + args[1])
        if op in ("add", "subtract") and not _moving_leaves(args[0]):
            return self.compare(args[1], other - args[0] if op == "add" else args[0] - other, op == "subtract")
        if op == "negative" or (op == "multiply" and args[0].is_constant):
            factor = -1 if op == "negative" else args[0].value
            return self.compare(args[-1], other / factor, factor < 0)
        if op == "floor":
            rounds_up = (self.op == "less") != self.is_above
            edge = -apply("floor", -other) if rounds_up else apply("floor", other) + 1
            return args[0] >= edge if self.is_above else args[0] < edge
        if (inner := undone(op, other)) is not None and not (op == "sqrt" and _is_sum_of_squares(args[0])):
            return self.compare(args[0], inner)
        for base in args if op == "multiply" else ():
            if self.operand is base**3:
                return self.compare(base, apply("cbrt", other))
        return self.compare(sqrt(self.operand), sqrt(other)) if _is_sum_of_squares(self.operand) else None


def _rewrite(atom: Node) -> Node:
    a, b = atom.args
    views = [_Rewriter(atom.op, False, a, b), _Rewriter(atom.op, True, b, a)]
    attempts = (attempt() for view in views for attempt in (view.split, view.peel))
    return next((simpler for simpler in attempts if simpler is not None), atom)


def simplified(conditions: Vector) -> list[Node]:
    """The same sets, up to rounding."""
    conditions = list(conditions)
    while changes := {atom: parts for atom in atoms(conditions) if (parts := _rewrite(atom)) is not atom}:
        conditions = substitute(conditions, changes)
    return conditions
